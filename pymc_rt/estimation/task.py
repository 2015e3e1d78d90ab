"""One place's fit: from its data to its posterior, by whichever chains suit the options."""

import hashlib
import math
import threading
import time
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import loky
import numpy as np
import xarray as xr

from pymc_rt import __version__
from pymc_rt.data import uncertainty
from pymc_rt.data.fit import Fit, FitInputs, Method, OwnChains
from pymc_rt.data.inputs import prepared
from pymc_rt.data.record import Record, Remarks
from pymc_rt.data.settings import RUN_OPTIONS, Settings, Truncation
from pymc_rt.data.signal import Data, records_of, signals_in
from pymc_rt.errors import InputError
from pymc_rt.estimation.methods import method_for
from pymc_rt.estimation.review import awkward_units, moved_shares, reviewed, unclear_effects
from pymc_rt.forecasting.law import shipped_law
from pymc_rt.report.latest import FAILED, NO_ESTIMATE, NOT_CONVERGED, OK
from pymc_rt.steps.chains import Budget, SampleOptions, Seed, ThreadedChains, converge, progress_bar
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import Convergence
from pymc_rt.tools.series import Counts

if TYPE_CHECKING:
    import pymc as pm

# Those that `pm.sample` returns, by their names.
Groups: TypeAlias = dict[str, xr.Dataset]

# A model with no chains of its own gets its budget's sweeps at this many days, and more at fewer. With the
# default budget, another attempt past that would take many minutes.
_DAYS_OF_BUDGET = 10_000
# Of a region's draws: about as many as are independent in a default run.
_DRAWS_KEPT = 1000
# A run of `pm.sample` changes PyTensor's process-wide settings.
_ONE_RUN_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Task:
    """All that one fit depends on."""

    counts: Data
    imported: Counts | None
    method: Method
    settings: Settings
    seed: Seed

    @classmethod
    def of(cls, counts: Data, imported: Counts | None, settings: Settings, seed: Seed) -> Self:
        """With the method that was asked for, or else the one that these data need."""
        delays = settings.delay is not None or settings.truncation is not None
        signals = bool(signals_in(counts)) or settings.covariates is not None
        method = method_for(settings.method, delays, signals, settings.holidays is not None)
        return cls(counts, imported, method, settings, seed)

    @cached_property
    def records(self) -> list[Record]:
        return records_of(self.counts, self.imported, self.settings)

    @property
    def budget(self) -> Budget:
        return self.settings.budget_among(self.method.budgets)

    @property
    def first_signal(self) -> tuple[Counts, Truncation | None]:
        """Its values and its truncation."""
        if not (signals := signals_in(self.counts)):
            return self.counts, self.settings.truncation
        truncation = signals[0].truncation
        return signals[0].values, self.settings.truncation if truncation is None else truncation

    def __call__(self) -> Fit:
        """The fit as a region keeps it."""
        return thinned(self.fitted()[0])

    def fitted(self, progressbar: bool = False) -> tuple[Fit, Groups]:
        method, rng = self.method, np.random.default_rng(self.seed)
        inputs = prepared(self.records, method, self.settings)
        groups, convergence = self._sampled(inputs, rng, progressbar)
        outliers = tuple(
            np.where(shown.days.count < 0, 1.0, method.outlier_probability(shown, groups["posterior"]))
            for shown in map(inputs.showing, range(len(inputs.signals)))
        )
        posterior = method.completed(inputs, groups["posterior"], rng)
        if inputs.doubted_end is not None and (other := self._other_hypothesis(inputs)):
            other_groups, diagnosis = self._sampled(other, rng, progressbar)
            other_posterior = method.completed(other, other_groups["posterior"], rng)
            other_fit = reviewed(other, other_posterior, diagnosis, np.zeros(len(other.days)))
            posterior = uncertainty.with_other_hypothesis(posterior, other_fit, inputs.doubted_end)
            convergence = diagnosis if convergence.reached and not diagnosis.reached else convergence
        notes = [*moved_shares(inputs, posterior), *awkward_units(inputs, posterior)]
        inputs = inputs.with_remarks(Remarks(notes, list(unclear_effects(inputs, posterior))))
        context = inputs.context._replace(seed=int(rng.integers(2**63)), law=shipped_law().name)
        fit = reviewed(replace(inputs, context=context), posterior, convergence, outliers[0])
        return replace(fit, outliers_by_signal=outliers if len(outliers) > 1 else ()), groups

    def _other_hypothesis(self, inputs: FitInputs) -> FitInputs | None:
        """A real change can look just like a fault, so doubted counts are both fitted and left out."""
        assert inputs.doubted_end is not None
        reverse = inputs.doubted_end._replace(left_out=not inputs.left_out)
        # Too little may be left for a fit, and the published method leaves nothing out.
        with suppress(InputError):
            other = prepared(self.records, self.method, self.settings, lambda *_: reverse)
            if not np.array_equal(inputs.days.observation, other.days.observation, equal_nan=True):
                return other
        return None

    def _sampled(
        self, inputs: FitInputs, rng: np.random.Generator, progressbar: bool
    ) -> tuple[Groups, Convergence]:
        """Any option but the lengths of the run and `cores` needs `pm.sample` itself."""
        budget, options, watched = self.budget, self.settings.sample_kwargs, self.method.watched(inputs)
        if (recipe := self.method.own_chains(inputs)) is None:
            budget = budget_for_days(budget, len(inputs.days[inputs.days.model_rows]))
        if recipe is None or not budget.tune or set(options) - set(RUN_OPTIONS):
            return sample_model(self.method.model(inputs), watched, budget, rng, progressbar, options)
        began = time.perf_counter()
        rngs = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=budget.chains)]
        positions = np.concatenate([recipe.positions[name][marks] for name, marks in watched.items()])
        cores = min(options.get("cores") or loky.cpu_count(), budget.chains)
        with progress_bar("Sampling", None, progressbar):
            chains = ThreadedChains(list(map(recipe.new, rngs)), rngs, budget.draws, positions, cores)
            chains.tune(budget.tune)
            convergence = converge(chains, budget)
        return _groups(recipe, chains, time.perf_counter() - began), convergence


def budget_for_days(budget: Budget, days: int) -> Budget:
    return replace(budget, most_thin=budget.most_thin * _DAYS_OF_BUDGET // days, overtime=1)


def sample_model(
    model: "pm.Model",
    watched: Mapping[str, Array],
    budget: Budget,
    seed: Seed,
    progressbar: bool,
    options: SampleOptions,
) -> tuple[Groups, Convergence]:
    from pymc_rt.steps.pymc_chains import PyMCChains

    with _ONE_RUN_AT_A_TIME:
        chains = PyMCChains(model, watched, budget, seed, progressbar, options)
        convergence = converge(chains, budget)
    return chains.groups, convergence


def _groups(recipe: OwnChains, run: ThreadedChains, seconds: float) -> Groups:
    (chains, draws, _), run_dims = run.rows.shape, ("chain", "draw")
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    attrs = {
        "inference_library": "pymc_rt",
        "inference_library_version": __version__,
        "sampling_time": seconds,
        "tuning_steps": run.tuning_sweeps,
    }
    variables = {
        name: ((*run_dims, *dims), values) for name, (dims, values) in recipe.variables(run.rows).items()
    }
    used = {dim for dims, _ in variables.values() for dim in dims}
    labels = {dim: index for dim, index in recipe.coords.items() if dim in used}
    thin = np.tile(np.diff(run.sweeps, prepend=2 * run.sweeps[0] - run.sweeps[:2][-1]).clip(1), (chains, 1))
    by_draw = {"acceptance_rate": run.rows[..., -2].copy(), "lp": run.rows[..., -1].copy(), "thin": thin}
    statistics = {name: (run_dims, values) for name, values in by_draw.items()}
    return {
        "posterior": xr.Dataset(variables, coords | labels, attrs),
        "sample_stats": xr.Dataset(statistics, coords, attrs),
        "observed_data": xr.Dataset(recipe.observed),
    }


def thinned(fit: Fit) -> Fit:
    """With the variables and draws that a region keeps, rounded to single precision."""
    wanted = [*fit.inputs.method.kept_by_a_region(fit.inputs), *uncertainty.VARIABLES]
    kept = fit.posterior[[name for name in wanted if name in fit.posterior]]
    stride = math.ceil(kept.sizes["chain"] * kept.sizes["draw"] / _DRAWS_KEPT)
    # A model may begin before the first day shown, which is the first that all regions share.
    kept = kept.isel(draw=slice(None, None, stride), date=fit.inputs.days[fit.rows].shown)
    kept = kept.assign_coords(draw=np.arange(kept.sizes["draw"]))
    return replace(fit, posterior=kept.astype("float32", order="C", keep_attrs=False).astype(float))


def seed_of(name: Hashable, seed: Seed) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:8])


class Status(NamedTuple):
    """How a task ended: its row in a table of regions."""

    status: str
    reason: str
    converged: bool = False
    warnings: str = ""
    r_hat: float = np.nan
    ess: float = np.nan

    @classmethod
    def of(cls, outcome: Fit | Exception) -> Self:
        if isinstance(outcome, InputError):
            return cls(NO_ESTIMATE, str(outcome))
        if isinstance(outcome, Exception):
            return cls(FAILED, f"{type(outcome).__name__}: {' '.join(str(outcome).split())}")
        found = outcome.convergence
        status, reason = (OK, "") if found.reached else (NOT_CONVERGED, f"{found}.")
        return cls(status, reason, found.reached, " ".join(outcome.warnings), found.rhat, found.ess)
