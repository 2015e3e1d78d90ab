"""Chains on any PyMC model, through `pm.sample`, for `chains.converge`."""

import math
import warnings
from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_rt.steps.chains import Budget, SampleOptions, Seed, progress_bar
from pymc_rt.steps.gibbs import BandedGibbs
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import Draw
from pymc_rt.tools.groups import groups_of

# A step also chooses its thinning while it tunes, which takes this many draws.
_TUNE = 320


class _Interrupted(BaseException):
    """Gets past `pm.sample`, which takes Ctrl-C to mean the end of one chain."""


def watched_draws(posterior: xr.Dataset, watched: Mapping[str, Array]) -> Array:
    """`watched` marks the elements of each variable."""
    return np.concatenate([posterior[name].values[:, :, marks] for name, marks in watched.items()], axis=-1)


class PyMCChains:
    """Chains on a PyMC model. `pm.sample` cannot go on from where it stopped, so a longer run begins again.

    `groups` holds ArviZ's groups of the latest run.
    """

    def __init__(
        self, model: pm.Model, watched: Mapping[str, Array], budget: Budget, seed: Seed, progressbar: bool,
        options: SampleOptions,
    ) -> None:  # fmt: skip
        self.model, self.marks, self.progressbar = model, watched, progressbar
        given = {name: value for name, value in options.items() if value is not None}
        defaults = {"draws": budget.draws, "chains": budget.chains, "tune": _TUNE, "cores": 1}
        self.options: SampleOptions = defaults | given
        self.rng, self.length, self.groups = np.random.default_rng(seed), 0, dict[str, xr.Dataset]()

    def watched(self) -> Array:
        return watched_draws(self.groups["posterior"], self.marks)

    def run_to(self, length: int) -> None:
        # A second run is longer still, since a third would cost all its sweeps again.
        thin = math.ceil((length + self.length) / self.options["draws"]) if self.length else None
        self.groups = self._sample(thin, "Sampling longer" if thin else "Sampling")
        self.length = self.options["draws"] * int(self.groups["sample_stats"]["thin"].max())

    def _sample(self, thin: int | None, title: str) -> dict[str, xr.Dataset]:
        options, seed = self.options, int(self.rng.integers(2**31))
        length, done = options["draws"] + options["tune"], np.zeros(options["chains"], dtype=int)

        def count(trace: object, draw: Draw) -> None:
            if options["cores"] == 1 and draw.chain and done[draw.chain - 1] < length:
                raise _Interrupted
            done[draw.chain] += 1
            advance()
            if options.get("callback"):
                options["callback"](trace=trace, draw=draw)

        fixed = {"compute_convergence_checks": False, "progressbar": False, "quiet": True, "callback": count}
        # PyTensor only copies draws here, which is not worth a compilation.
        with (
            progress_bar(title, length * len(done), self.progressbar) as advance,
            pytensor.config.change_flags(mode="FAST_COMPILE"),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "More chains")
            try:
                step = BandedGibbs._unguarded(self.model, thin)
                idata = pm.sample(model=self.model, step=step, random_seed=seed, **options | fixed)
            except _Interrupted:
                raise KeyboardInterrupt from None
            except ValueError as error:
                if "Not enough samples" in str(error):
                    raise KeyboardInterrupt from None
                raise
        if done.min() < length:
            raise KeyboardInterrupt
        return groups_of(idata)
