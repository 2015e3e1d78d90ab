"""Runs `pm.sample` until the chains agree, behind one progress bar."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.sampling.parallel import Draw
from rich.console import Console
from rich.progress import Progress

from pymc_rt.arrays import Array
from pymc_rt.compat import groups_of
from pymc_rt.estimation.settings import SampleOptions, Seed
from pymc_rt.mixing import LEAST_ESS, Convergence, rhat_and_ess
from pymc_rt.steps import BandedGibbs

_DEFAULTS = {"draws": 1000, "tune": 320, "chains": 4, "cores": 1}
_ATTEMPTS, _LONGER = 3, 4
# Sweeps times days in a draw, past which another attempt would take many minutes.
_MOST_WORK = 1_000_000


def convergence(posterior: xr.Dataset, watched: Array, scalars: Sequence[str]) -> Convergence:
    """Diagnose the days of R that `watched` marks, and the rates."""
    rates = [posterior[name].values[..., None] for name in scalars]
    draws = np.concatenate([posterior["R"].values[:, :, watched], *rates], axis=-1)
    if draws.shape[1] < 8:
        return Convergence(np.inf, 0.0)
    rhat, ess = rhat_and_ess(np.ascontiguousarray(np.moveaxis(draws, -1, 0)))
    return Convergence(float(rhat.max()), float(ess.min()))


@contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    with Progress(console=Console(stderr=True), disable=not shown) as progress:
        task = progress.add_task(title, total=total)
        yield lambda: progress.advance(task)


def sample(
    model: pm.Model,
    watched: list[Array],
    scalars: Sequence[str],
    seed: Seed,
    progressbar: bool,
    options: SampleOptions,
) -> tuple[dict[str, xr.Dataset], list[Convergence]]:
    """Sample, and if the chains disagree, again with more sweeps to a draw. `watched` has a row a region."""
    options, rng, thin = _DEFAULTS | options, np.random.default_rng(seed), None
    for attempt in range(_ATTEMPTS):
        title = "Sampling longer" if attempt else "Sampling"
        idata = _sample_once(model, thin, int(rng.integers(2**31)), title, progressbar, options)
        posterior = groups_of(idata)["posterior"]
        diagnoses = [
            convergence(posterior.isel(region=region, missing_dims="ignore"), days, scalars)
            for region, days in enumerate(watched)
        ]
        thin = _LONGER * int(idata.sample_stats["thin"].max())
        hopeless = options["draws"] * options["chains"] < LEAST_ESS or thin * np.size(watched) > _MOST_WORK
        if hopeless or all(diagnosis.reached for diagnosis in diagnoses):
            break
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
                model=model, step=BandedGibbs(model=model, thin=thin), random_seed=seed, **options | fixed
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
