"""Samples until the chains agree, behind one progress bar: with a method's own chains or `pm.sample`."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import loky
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from rich.console import Console
from rich.progress import Progress

from pymc_rt import __version__
from pymc_rt.arrays import Array
from pymc_rt.compat import Draw, groups_of
from pymc_rt.estimation.chains import Run, growth_needed
from pymc_rt.estimation.fit import Case, OwnChains
from pymc_rt.estimation.settings import SampleOptions, Seed
from pymc_rt.limits import require_room
from pymc_rt.mixing import Convergence
from pymc_rt.steps import BandedGibbs

_DEFAULTS = {"draws": 1000, "tune": 320, "chains": 4, "cores": 1}
# Sweeps times days in a draw, past which another attempt would take many minutes.
_MOST_WORK = 1_000_000


def convergence(posterior: xr.Dataset, watched: Array, scalars: Sequence[str]) -> Convergence:
    """Diagnose the days of R that `watched` marks, and the rates."""
    rates = [posterior[name].values[..., None] for name in scalars if name in posterior]
    draws = np.concatenate([posterior["R"].values[:, :, watched], *rates], axis=-1)
    return Convergence.of(draws)


@contextmanager
def progress_bar(title: str, total: int | None, shown: bool) -> Iterator[Callable[..., None]]:
    with Progress(console=Console(stderr=True), disable=not shown) as progress:
        task = progress.add_task(title, total=total)
        yield lambda steps=1: progress.advance(task, steps)


def sample_case(
    case: Case, seed: Seed, progressbar: bool, options: SampleOptions
) -> tuple[dict[str, xr.Dataset], Convergence]:
    """ArviZ's groups. Any option but the lengths of the run and `cores` needs `pm.sample` itself."""
    method = case.method
    lengths = {name: value for name, value in options.items() if name != "cores" or value is not None}
    sizes = _DEFAULTS | {name: value for name, value in options.items() if value is not None}
    days = len(case.days[method.modelled(case.days)])
    require_room(sizes["chains"], sizes["draws"], days, len(case.all_signals))
    plain = all(
        name in _DEFAULTS and isinstance(value, Integral) and int(value) > 0
        for name, value in lengths.items()
    )
    if (own := method.own_chains(case)) is not None and plain:
        defaults = _DEFAULTS | {"tune": method.tune, "cores": loky.cpu_count()}
        return _run(own, method.most_thin, seed, progressbar, defaults | lengths)
    watched = case.days.estimated[method.modelled(case.days)]
    model, most_work = method.model(case), _MOST_WORK if own is None else method.most_thin * len(watched)
    groups, (diagnosis,) = sample(model, [watched], method.scalars, seed, progressbar, options, most_work)
    return groups, diagnosis


def _run(
    own: OwnChains, most_thin: int, seed: Seed, progressbar: bool, options: SampleOptions
) -> tuple[dict[str, xr.Dataset], Convergence]:
    began, chains, draws = time.perf_counter(), options["chains"], options["draws"]
    rngs = [
        np.random.default_rng(each) for each in np.random.default_rng(seed).integers(2**63, size=(chains,))
    ]
    # How long it will take is not known.
    with progress_bar("Sampling", None, progressbar) as advance:
        run = Run([own.new(rng) for rng in rngs], rngs, draws, advance, min(options["cores"], chains))
        run.tune(options["tune"])
        diagnosis = run.converge(own.watched, most_thin)
    attrs = {
        "inference_library": "pymc_rt",
        "inference_library_version": __version__,
        "sampling_time": time.perf_counter() - began,
        "tuning_steps": options["tune"],
    }
    run_dims, coords = ("chain", "draw"), {"chain": np.arange(chains), "draw": np.arange(draws)}
    variables = {
        name: ((*run_dims, *dims), values) for name, (dims, values) in own.variables(run.rows).items()
    }
    used = {
        dim: index for dim, index in own.coords.items() if any(dim in dims for dims, _ in variables.values())
    }
    thin = np.tile(np.diff(run.sweeps, prepend=2 * run.sweeps[0] - run.sweeps[:2][-1]).clip(1), (chains, 1))
    statistics = {"acceptance_rate": run.rows[..., -2].copy(), "lp": run.rows[..., -1].copy(), "thin": thin}
    groups = {
        "posterior": xr.Dataset(variables, coords | used, attrs),
        "sample_stats": xr.Dataset(
            {name: (run_dims, values) for name, values in statistics.items()}, coords, attrs
        ),
        "observed_data": xr.Dataset(own.observed),
    }
    return groups, diagnosis


def sample(
    model: pm.Model,
    watched: list[Array],
    scalars: Sequence[str],
    seed: Seed,
    progressbar: bool,
    options: SampleOptions,
    most_work: int = _MOST_WORK,
) -> tuple[dict[str, xr.Dataset], list[Convergence]]:
    """Sample, and if the chains disagree, again with more sweeps to a draw. `watched` has a row a region."""
    options, rng, thin = _DEFAULTS | options, np.random.default_rng(seed), None
    while True:
        title = "Sampling longer" if thin else "Sampling"
        idata = _sample_once(model, thin, int(rng.integers(2**31)), title, progressbar, options)
        posterior = groups_of(idata)["posterior"]
        diagnoses = [
            convergence(posterior.isel(region=region, missing_dims="ignore"), days, scalars)
            for region, days in enumerate(watched)
        ]
        growth = max(growth_needed(each, options["chains"], options["draws"]) for each in diagnoses)
        # Unlike a method's own chains, these begin again, so the first attempt's sweeps are made up for.
        thin = math.ceil((1 + growth) * int(idata.sample_stats["thin"].max()))
        if growth == 1 or thin * np.size(watched) > most_work:
            return groups_of(idata), diagnoses


class _Interrupted(BaseException):
    """Gets past `pm.sample`, which takes Ctrl-C to mean the end of one chain."""


def _sample_once(
    model: pm.Model, thin: int | None, seed: int, title: str, progressbar: bool, options: SampleOptions
) -> Any:
    length, done = options["draws"] + options["tune"], np.zeros(options["chains"], dtype=int)

    def count(trace: object, draw: Draw) -> None:
        if options["cores"] == 1 and draw.chain and done[draw.chain - 1] < length:
            raise _Interrupted
        done[draw.chain] += 1
        advance()
        if options.get("callback"):
            options["callback"](trace=trace, draw=draw)

    # PyTensor only copies draws here, which is not worth a compilation.
    with (
        progress_bar(title, length * len(done), progressbar) as advance,
        pytensor.config.change_flags(mode="FAST_COMPILE"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "More chains")
        fixed = {"compute_convergence_checks": False, "progressbar": False, "quiet": True, "callback": count}
        try:
            idata = pm.sample(
                model=model, step=BandedGibbs._unguarded(model, thin), random_seed=seed, **options | fixed
            )
        except _Interrupted:
            raise KeyboardInterrupt from None
        except ValueError as error:
            if "Not enough samples" in str(error) and options["draws"]:
                raise KeyboardInterrupt from None
            raise
    if done.min() < length:
        raise KeyboardInterrupt
    return idata
