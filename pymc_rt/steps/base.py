"""What every step shares: the contract with `pm.sample` on both PyMC lines."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Protocol, TypeAlias

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_rt.errors import InputError
from pymc_rt.steps import start
from pymc_rt.steps.graph.inputs import Evaluator, Inputs, Point, conjugate_inputs
from pymc_rt.steps.graph.smooth_term import SmoothTerm
from pymc_rt.steps.graph.structure import Structure
from pymc_rt.steps.guard import Guard, disagreement
from pymc_rt.steps.state import ShapeMismatch, State
from pymc_rt.steps.tuning import Thinning, Windows
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import (
    StepMethodState,
    dataclass_state,
    get_random_generator,
    get_value_vars_from_user_vars,
    initial_values,
)

# PyMC renames these two to `acceptance_rate` and `lp`, and stacks them with those of NUTS.
ACCEPTANCE, LOG_DENSITY = "mean_tree_accept", "model_logp"

Seed: TypeAlias = int | Sequence[int] | np.random.Generator | None
Variables: TypeAlias = Variable | Sequence[Variable]


class Sampler(Protocol):
    """A kernel with its tuning parameters, for one chain."""

    state: State
    thinning: Thinning

    def run(self, rng: np.random.Generator) -> dict[str, float]:
        """Make one draw, and return its statistics with the kernel's log-density."""

    def observe(self) -> dict[str, Array]:
        """Learn from a tuning draw, and return what is to be averaged over the window."""

    def adapt(self, means: dict[str, Array]) -> None:
        """Learn from the means of a window."""


@dataclass_state
class KernelStepState(StepMethodState):
    tune: bool
    sampler: Sampler | None
    windows: Windows


class KernelStep(BlockedStep):
    _state_class = KernelStepState
    # What checks each chain's start against the model, and the smooth term if it comes from PyTensor.
    guard: Guard | None = None
    smooth: SmoothTerm | None = None

    def __init__(self, inputs: Inputs, thin: int | None, statistics: list[str], rng: Seed) -> None:
        if inputs.structure.others:
            inputs.compile()
        self.inputs, self.compound = inputs, bool(inputs.structure.others)
        values = [inputs.model.rvs_to_values[variable] for variable in inputs.structure.variables]
        self._declare(values, thin, statistics, rng)

    def _declare(self, values: list[Variable], thin: int | None, statistics: list[str], rng: Seed) -> None:
        if thin is not None and (not isinstance(thin, Integral) or thin < 1):
            raise InputError(f"thin must be a whole number from 1, or None, not {thin!r}.")
        self.vars, self.thin = values, None if thin is None else int(thin)
        dtypes = dict.fromkeys([ACCEPTANCE, *statistics, LOG_DENSITY], np.float64) | {"thin": np.int64}
        self.stats_dtypes = [dtypes]
        self.stats_dtypes_shapes: dict[str, tuple[type, list[int]]] = {
            name: (dtype, []) for name, dtype in dtypes.items()
        }
        self.rng = get_random_generator(rng)
        self.reset_tuning()

    def _new_sampler(self, state: State, point: Point) -> Sampler:
        raise NotImplementedError

    def reset_tuning(self) -> None:
        self.tune, self.windows = True, Windows()
        self.sampler: Sampler | None = None

    def set_rng(self, rng: Seed) -> None:
        # The one hook that every chain calls, in a worker or in a compound step.
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        self.set_rng(rng)

    def stop_tuning(self) -> None:
        if self.tune and self.sampler is not None:
            self.sampler.thinning.finish()
        self.tune = False

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        if self.sampler is None:
            state = State(self.inputs, point)
            start.check_values(state)
            self.sampler = self._new_sampler(state, point)
            self._check(state.store(point))
        else:
            state = self.sampler.state
            if self.compound:
                self._follow(point)
            state.load(point)
        statistics = self.sampler.run(self.rng)
        statistics[LOG_DENSITY] += state.other_log_terms()
        statistics["thin"] = self.sampler.thinning.thin
        point = state.store(point)
        if self.tune:
            self._tune(self.sampler)
        return point, [statistics]

    def _fault(self, point: Point) -> str | None:
        return None if self.guard is None else self.guard.fault(self.inputs, self.smooth, point)

    def _check(self, point: Point) -> None:
        """Again for each chain, since the data may have changed and the first look may have been far out."""
        if fault := self._fault(point):
            raise InputError(
                f"At the start of this chain, {type(self).__name__} {disagreement(fault)}. If the model or "
                "its data have changed, make a new step. Otherwise use pm.NUTS."
            )

    def _follow(self, point: Point) -> None:
        assert self.sampler is not None
        self.sampler.state.follow(self.inputs, point)

    def _tune(self, sampler: Sampler) -> None:
        state, thinning = sampler.state, sampler.thinning
        self.windows.add(**sampler.observe())
        if not self.compound:
            thinning.watch(state.x, state.scales.lam)
        if self.windows.full:
            if self.compound and thinning.automatic:
                # Thinning cannot undo the slowness of other steps, so it is measured with them held still.
                for _ in range(self.windows.length):
                    sampler.run(self.rng)
                    thinning.watch(state.x, state.scales.lam)
            sampler.adapt(self.windows.close())
            thinning.update()

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        columns = [
            TextColumn("{task.fields[accepted]:0.2f}", table_column=Column("Accepted", ratio=1)),
            TextColumn("{task.fields[thin]}", table_column=Column("Thin", ratio=1)),
        ]
        return columns, {"accepted": [0.0] * n_chains, "thin": [0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict[str, float]], dict[str, float]]]:
        return (lambda statistics: {"accepted": statistics[ACCEPTANCE], "thin": statistics["thin"]},)


def listed_variables(model: pm.Model, vars: Variables) -> list[Variable]:
    """The random variables for a `vars` argument."""
    return [model.values_to_rvs[value] for value in dict.fromkeys(get_value_vars_from_user_vars(vars, model))]


def default_point(model: pm.Model) -> Point:
    """The model's initial point, without the compilation that `model.initial_point()` needs."""
    names = [model.rvs_to_values[variable].name for variable in model.free_RVs]
    return Evaluator(model, dict(zip(names, initial_values(model), strict=True)), compiled=False)({})


def checked_inputs(structure: Structure, point: Point | None) -> tuple[Inputs, Point]:
    """The structure as its numbers bear it out: a match on the graph alone cannot see shapes or powers."""
    model = pm.modelcontext(structure.graph.model)
    point = default_point(model) if point is None else point
    inputs = conjugate_inputs(structure, point)
    try:
        state = State(inputs, point)
    except ShapeMismatch:
        return checked_inputs(replace(structure, renewal=None), point)
    start.check_values(state)
    return inputs, point
