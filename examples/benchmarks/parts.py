"""A model written from parts, examples/admissions_and_deaths.py: a plain `pm.sample()` against nutpie.

It gives CPU seconds on one core, with convergence judged on R and every scalar. PyTensor keeps what it
compiles, so for the times of a first run set PYTENSOR_FLAGS=base_compiledir=<an empty folder>.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
from common import sample, timed
from pytensor.graph.replace import graph_replace
from race import header, nutpie_time, print_cells, stacked, step_time

import pymc_rt as rt
from pymc_rt.steps.kernels.langevin.metric import solve
from pymc_rt.tools.mixing import Convergence

NAMES = ["R", "lockdown", "seed", "fatality", "admissions_alpha", "deaths_alpha"]


def rewritten(model, sampler, square_root):
    """The model in z, where its variables are the sampler's posterior mean plus `square_root` times z."""
    graphs = [model.logp(), *model.replace_rvs_by_values([model[name] for name in NAMES])]
    values = {value.name: value for value in model.value_vars}
    with pm.Model() as result:
        z = pm.Flat("z", shape=len(sampler.state.x))
        x = sampler.stretches.centre + (square_root @ z if square_root.ndim == 2 else square_root * z)
        parts = {values[part.name]: x[part.at].reshape(part.shape) for part in sampler.state.parts}
        density, *named = graph_replace(
            graphs, {old: old.type.filter_variable(new) for old, new in parts.items()}
        )
        pm.Potential("density", density)
        for name, value in zip(NAMES, named, strict=True):
            pm.Deterministic(name, value)
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cap", type=float, default=70, help="seconds for one run of a sampler")
    cap = parser.parse_args().cap
    model = runpy.run_path(Path(__file__).parents[1] / "admissions_and_deaths.py")["model"]
    idata, seconds = timed(sample, None, model=model, chains=None)
    convergence = Convergence.of(stacked(idata.posterior, NAMES))
    print(f"pm.sample() with its compilation: {seconds:.0f} s, {convergence}\n")

    header("Sampler", "To convergence in 4 chains, without compiling", "Over PGdual's")
    step = rt.PGdual(model=model)
    ours = step_time(step, model, NAMES, cap)
    print_cells("PGdual", ours, "")
    # nutpie is given what our tuning learnt, for nothing: the posterior mean, and the metric or its scales.
    sampler = step.chain
    metric = sampler.metric._replace(root=np.where(sampler.metric.root > 0, sampler.metric.root, 0.3))
    root = np.column_stack([solve(metric, 0 * unit, unit) for unit in np.eye(len(metric.root))])
    for label, square_root, adaptation in (
        ("whitened by our metric", root, "diag"),
        ("as written, low rank", np.linalg.norm(root, axis=1), "low_rank"),
    ):
        rival = rewritten(model, sampler, square_root)
        _, compiling = timed(nutpie.compile_pymc_model, rival, jitter_rvs=set())
        theirs = nutpie_time(rival, NAMES, cap, adaptation)
        both = ours.convergence.reached and theirs.convergence.reached
        ratio = f"{theirs.seconds / ours.seconds:.1f}×" if both else ""
        print_cells(f"nutpie, {label}, compiled in {compiling:.0f} s", theirs, ratio)


if __name__ == "__main__":
    main()
