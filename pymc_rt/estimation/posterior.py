"""From a method's inputs to ArviZ's groups, by whichever chains suit the options."""

import time
from collections.abc import Mapping
from dataclasses import replace

import loky
import numpy as np
import pymc as pm
import xarray as xr

from pymc_rt import __version__
from pymc_rt.data.fit import FitInputs, OwnChains
from pymc_rt.steps.chains import Budget, SampleOptions, Seed, ThreadedChains, converge
from pymc_rt.steps.pymc_chains import PyMCChains
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import Convergence
from pymc_rt.tools.progress import progress_bar

# A model with no chains of its own gets its budget's sweeps at this many days, and more at fewer. With the
# default budget, another attempt past that would take many minutes.
_DAYS_OF_BUDGET = 10_000


def sample_posterior(
    inputs: FitInputs, budget: Budget, seed: Seed, progressbar: bool, options: SampleOptions
) -> tuple[dict[str, xr.Dataset], Convergence]:
    """Any option but the lengths of the run and `cores` needs `pm.sample` itself."""
    method, watched = inputs.method, inputs.method.watched(inputs)
    days = len(inputs.days[inputs.days.model_rows])
    if (recipe := method.own_chains(inputs)) is None:
        budget = budget_for_days(budget, days)
    elif set(options) <= {"draws", "tune", "chains", "cores"} and budget.tune:
        return _in_threads(
            recipe, watched, budget, seed, progressbar, options.get("cores") or loky.cpu_count()
        )
    return sample_model(method.model(inputs), watched, budget, seed, progressbar, options)


def budget_for_days(budget: Budget, days: int) -> Budget:
    return replace(budget, most_thin=budget.most_thin * _DAYS_OF_BUDGET // days, overtime=1)


def sample_model(
    model: pm.Model, watched: Mapping[str, Array], budget: Budget, seed: Seed, progressbar: bool,
    options: SampleOptions,
) -> tuple[dict[str, xr.Dataset], Convergence]:  # fmt: skip
    chains = PyMCChains(model, watched, budget, seed, progressbar, options)
    convergence = converge(chains, budget)
    return chains.groups, convergence


def _in_threads(
    recipe: OwnChains, watched: Mapping[str, Array], budget: Budget, seed: Seed, progressbar: bool, cores: int
) -> tuple[dict[str, xr.Dataset], Convergence]:
    began, seeds = time.perf_counter(), np.random.default_rng(seed).integers(2**63, size=(budget.chains,))
    rngs = [np.random.default_rng(chain_seed) for chain_seed in seeds]
    positions = np.concatenate([recipe.positions[name][marks] for name, marks in watched.items()])
    # How long it will take is not known.
    with progress_bar("Sampling", None, progressbar):
        run = ThreadedChains(
            list(map(recipe.new, rngs)), rngs, budget.draws, positions, min(cores, len(rngs))
        )
        run.tune(budget.tune)
        convergence = converge(run, budget)
    attrs = {
        "inference_library": "pymc_rt",
        "inference_library_version": __version__,
        "sampling_time": time.perf_counter() - began,
        "tuning_steps": run.tuning_sweeps,
    }
    return _groups(recipe, run, attrs), convergence


def _groups(recipe: OwnChains, run: ThreadedChains, attrs: Mapping[str, object]) -> dict[str, xr.Dataset]:
    (chains, draws, _), run_dims = run.rows.shape, ("chain", "draw")
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    variables = {
        name: ((*run_dims, *dims), values) for name, (dims, values) in recipe.variables(run.rows).items()
    }
    used = {
        dim: index
        for dim, index in recipe.coords.items()
        if any(dim in dims for dims, _ in variables.values())
    }
    thin = np.tile(np.diff(run.sweeps, prepend=2 * run.sweeps[0] - run.sweeps[:2][-1]).clip(1), (chains, 1))
    statistics = {"acceptance_rate": run.rows[..., -2].copy(), "lp": run.rows[..., -1].copy(), "thin": thin}
    return {
        "posterior": xr.Dataset(variables, coords | used, attrs),
        "sample_stats": xr.Dataset(
            {name: (run_dims, values) for name, values in statistics.items()}, coords, attrs
        ),
        "observed_data": xr.Dataset(recipe.observed),
    }
