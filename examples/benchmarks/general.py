"""CPU seconds to convergence on models that users write, for PGdual and for nutpie.

    OPENBLAS_NUM_THREADS=1 python examples/benchmarks/general.py

`race.py` has the rules. In brackets is the time of the best NUTS that converged, over ours.
"""

import argparse
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from race import header, nutpie_time, row, step_time

import pymc_rt as rt


def negative_binomial(increments):
    counts = rt.simulate("waves", days=96, cases=500, noise=0.15, random_seed=0)["count"]
    z, phi = counts.to_numpy(int)[26:], rt.SerialInterval.gamma(6.6, 3.5).infectiousness(counts)[26:]
    with pm.Model() as model:
        if increments:
            first, bends = pm.Flat("first", shape=2), pm.Laplace("bends", 0, 1, shape=len(z) - 2)
            slopes = pt.cumsum(0.005 * pt.concatenate([first[1:], bends]))
            x = pm.Deterministic("x", 1 + pt.cumsum(pt.concatenate([0.1 * first[:1], slopes])))
        else:
            x = rt.LaplaceTrend("x", b=0.005, positive=True, shape=len(z))
        pm.NegativeBinomial("Z", mu=x * phi, alpha=pm.LogNormal("alpha", 3, 1.5), observed=z)
    return model


def total_variation(increments):
    image = np.pad(np.ones((8, 8)), 4) + np.random.default_rng(0).normal(0, 0.5, (16, 16))
    with pm.Model() as model:
        if increments:
            parts = pm.Flat("first", shape=(16, 1)), 0.2 * pm.Laplace("steps", 0, 1, shape=(16, 15))
            x = pm.Deterministic("x", pt.concatenate(parts, axis=1).cumsum(axis=1))
        else:
            x = rt.LaplaceTrend("x", b=0.2, order=1, shape=(16, 16))
        pm.Potential("columns", -abs(pt.diff(x, axis=0)).sum() / 0.2)
        pm.Normal("y", x, 0.5, observed=image)
    return model


def lasso(size, increments):
    """Its coefficients are their own increments."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, size))
    y = design[:, :5].sum(axis=1) + rng.normal(size=100)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Laplace("x", 0, 0.1, shape=size), 1, observed=y)
    return model


CASES = {
    "negative-binomial": negative_binomial,
    "total-variation": total_variation,
    "lasso-200": partial(lasso, 200),
    "lasso-2000": partial(lasso, 2000),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cap", type=float, default=10, help="CPU seconds for a run")
    options = parser.parse_args()
    header("Model", "PGdual", "nutpie", "nutpie, increments, low rank")
    for case in options.cases:
        model = CASES[case](increments=False)
        names = [variable.name for variable in model.free_RVs]
        rivals = [
            nutpie_time(model, names, options.cap),
            nutpie_time(CASES[case](increments=True), names, options.cap, "low_rank"),
        ]
        row(case, [step_time(rt.PGdual(model=model), model, names, options.cap)], rivals)


if __name__ == "__main__":
    main()
