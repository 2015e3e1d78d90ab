"""The mode of the posterior of one series, from which the samplers start."""

from dataclasses import dataclass

import numpy as np

from pymc_rt.point import interior
from pymc_rt.point.problem import Problem, trend_penalties
from pymc_rt.tools.arrays import Array


@dataclass(frozen=True)
class Mode:
    R: Array
    O: Array
    objective: float
    converged: bool
    iterations: int


def find_mode(
    counts: Array, infectiousness: Array, trend_rate: Array, outlier_rate: Array | None, anchors: Array | None
) -> Mode:
    """Minimise Σ KL(count | RΦ + O) + Σ trend_rate |Δ²R| + Σ outlier_rate |O| over R ≥ 0.

    The arrays hold one value a day, and a count of NaN is unobserved. `anchors` is (R_-1, R_0); without
    it the first two trend rates are ignored. Converged or not, the result is inside the support, provided
    there is one: a day with cases needs infectiousness or outliers.
    """
    penalties = trend_penalties(np.arange(len(counts)), trend_rate, anchors)
    problem = Problem.with_gaps(counts, infectiousness, outlier_rate, penalties)
    R, converged, iterations = interior.solve(problem)
    return Mode(R, problem.best_outliers(R), problem.objective(R), converged, iterations)
