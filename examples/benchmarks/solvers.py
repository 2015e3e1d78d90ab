"""Compare map_estimate with Clarabel, a general interior-point solver, on the reference problems.

    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/solvers.py

It needs the `benchmarks` extra. Our time is the whole call, input checks included, once compiled.
Clarabel's is the solve time that it reports, which leaves out building the problem.
"Without checks" is its counterpart: our default solver on plain arrays.
"""

import argparse
import json
import os
import time
import timeit
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

from pymc_rt import map_estimate
from pymc_rt.models.published_data import PUBLISHED_LAMBDA_O, checked_anchors, renewal_data
from pymc_rt.point.mode import find_mode
from pymc_rt.tools.neighbours import border_pairs

SOLVERS = ("interior-point", "chambolle-pock")


def conic_objective(R, counts, phi, lambda_R, lambda_O, r_init=None):
    """The objective with a column a region, for counts in units of their standard deviation."""
    intensity, penalty = cp.multiply(phi, R), 0
    if lambda_O is not None:
        O = cp.Variable(R.shape)
        intensity, penalty = intensity + O, lambda_O * cp.sum(cp.abs(O))
    path = R if r_init is None else cp.vstack([np.reshape(r_init, (2, 1)), R])
    return cp.sum(cp.kl_div(counts, intensity)) + lambda_R / 4 * cp.sum(cp.abs(cp.diff(path, 2))) + penalty


def run_clarabel(objective, repeats):
    """The minimum and the median solve time."""
    problem, seconds = cp.Problem(cp.Minimize(objective)), []
    for _ in range(repeats):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL, warm_start=False)
        seconds.append(problem.solver_stats.solve_time)
    return problem.value, np.median(seconds)


def compare(name, reference, clarabel, repeats, **arguments):
    """Print a line for Clarabel's (objective, seconds), and one for each of our solvers."""
    results = {"Clarabel": clarabel}
    for solver in SOLVERS:
        seconds = []
        for _ in range(repeats):
            began = time.perf_counter()
            fit = map_estimate(**arguments, solver=solver)
            seconds.append(time.perf_counter() - began)
        results[solver + ("" if fit.converged else " (stopped)")] = fit.objective, np.median(seconds)
    for solver, (objective, seconds) in results.items():
        print(
            f"{name:<26}{solver:<16}{objective:>14.5f}{objective / reference - 1:>+14.1e}"
            f"{1000 * seconds:>12.2f}{clarabel[1] / seconds:>20.2f}"
        )


def compare_series(case, repeats):
    arguments = case["args"]
    scale = np.std(arguments["counts"], ddof=1)
    counts, phi = (np.array(arguments[name])[:, None] / scale for name in ("counts", "infectiousness"))
    R = cp.Variable(counts.shape, nonneg=True)
    rates = arguments["lambda_R"] / scale, arguments.get("lambda_O")
    minimum, seconds = run_clarabel(conic_objective(R, counts, phi, *rates, arguments.get("r_init")), repeats)
    compare(case["name"], case["objective"], (scale * minimum, seconds), repeats, **arguments)
    days = [np.array(arguments[name], dtype=float) for name in ("counts", "infectiousness")]
    trend, outlier = arguments["lambda_R"] / 4, arguments.get("lambda_O")
    days += [None if rate is None else np.full(len(counts), float(rate)) for rate in (trend, outlier)]
    anchors = checked_anchors(arguments.get("r_init"))
    alone = np.median(timeit.repeat(lambda: find_mode(*days, anchors), number=1, repeat=repeats))
    print(f"{case['name']:<26}{'without checks':<44}{1000 * alone:>12.2f}{seconds / alone:>20.2f}")


def compare_regions(folder):
    case = json.loads((folder / "reference/map-spatial.json").read_text())
    table = pd.read_csv(folder / case["counts"], sep=";", dtype={"dep": str}, parse_dates=["jour"])
    frame = table.pivot(index="jour", columns="dep", values="P")
    neighbours = pd.read_csv(folder / case["neighbours"], dtype=str)
    regions = [renewal_data(frame[name], start=case["start"]) for name in frame]
    counts = np.column_stack([region.counts for region in regions])
    phi = np.column_stack([region.infectiousness for region in regions])
    scales = counts.std(axis=0, ddof=1)
    first, second = border_pairs(neighbours, frame.columns).T
    R = cp.Variable(counts.shape, nonneg=True)
    objective = conic_objective(R, counts / scales, phi / scales, 3.5, PUBLISHED_LAMBDA_O)
    objective += case["lambda_space"] * cp.sum(cp.abs(R[:, first] - R[:, second]))
    arguments = {"counts": frame, "neighbours": neighbours} | {k: case[k] for k in ("start", "lambda_space")}
    compare("france-96-departments", case["objective"], run_clarabel(objective, 1), 1, **arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=21, help="runs of each single series")
    parser.add_argument("--skip-regions", action="store_true", help="leave out the slow spatial problem")
    options = parser.parse_args()
    if not os.environ.get("PYMC_RT_REFERENCE"):
        parser.error("set PYMC_RT_REFERENCE to the folder of reference results")
    folder = Path(os.environ["PYMC_RT_REFERENCE"])
    cases = json.loads((folder / "reference/map.json").read_text())
    for solver in SOLVERS:
        map_estimate(**cases[0]["args"], solver=solver)
    print(
        f"{'problem':<26}{'solver':<16}{'objective':>14}{'vs reference':>14}{'ms':>12}{'Clarabel / ours':>20}"
    )
    for case in cases:
        compare_series(case, options.repeats)
    if not options.skip_regions:
        compare_regions(folder)


if __name__ == "__main__":
    main()
