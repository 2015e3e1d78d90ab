"""What every step shares: the contract with `pm.sample` on both PyMC lines."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_rt.errors import InputError
from pymc_rt.steps.graph.inputs import Inputs, ModelState, check_values
from pymc_rt.steps.graph.smooth_term import SmoothTerm
from pymc_rt.steps.guard import Guard, disagreement
from pymc_rt.steps.state import Point, State
from pymc_rt.steps.tuning import ACCEPTANCE, LOG_DENSITY, Chain, Thinning, Windows
from pymc_rt.tools import compat
from pymc_rt.tools.arrays import Array

Seed: TypeAlias = int | Sequence[int] | np.random.Generator | None
Variables: TypeAlias = Variable | Sequence[Variable]


@compat.dataclass_state
class KernelStepState(compat.StepMethodState):
    tune: bool
    chain: Chain | None
    windows: Windows
    thinning: Thinning | None


class KernelStep(BlockedStep):
    """Runs and tunes a `Chain`. A subclass starts it, and translates between its arrays and PyMC's points.

    The chain's `thin_limits` are the fewest and the most sweeps to a draw, and perhaps the fewest in tuning.
    """

    _state_class = KernelStepState
    # Whether other steps move variables that this one depends on.
    compound = False
    # What checks each chain's start against the model.
    guard: Guard | None = None

    def __init__(self, values: list[Variable], thin: int | None, statistics: list[str], rng: Seed) -> None:
        if thin is not None and (not isinstance(thin, Integral) or thin < 1):
            raise InputError(f"thin must be a whole number from 1, or None, not {thin!r}.")
        self.vars, self.thin = values, None if thin is None else int(thin)
        dtypes = dict.fromkeys([ACCEPTANCE, *statistics, LOG_DENSITY], np.float64) | {"thin": np.int64}
        self.stats_dtypes = [dtypes]
        self.stats_dtypes_shapes: dict[str, tuple[type, list[int]]] = {
            name: (dtype, []) for name, dtype in dtypes.items()
        }
        self.rng = compat.get_random_generator(rng)
        self.reset_tuning()

    def _start(self, point: Point) -> Chain:
        raise NotImplementedError

    def _load(self, point: Point) -> None:
        raise NotImplementedError

    def _store(self, point: Point, log_density: float) -> tuple[Point, float]:
        """The point with the chain's values, and the model's log-density there, from the kernel's."""
        raise NotImplementedError

    def _watched(self) -> tuple[Array, Array]:
        """The vector and the positive scalars whose mixing decides the thinning."""
        raise NotImplementedError

    def reset_tuning(self) -> None:
        self.tune, self.windows = True, Windows()
        # Both are made at the chain's first point.
        self.chain: Any = None
        self.thinning: Any = None

    def set_rng(self, rng: Seed) -> None:
        # The one hook that every chain calls, in a worker or in a compound step.
        self.rng = compat.get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        self.set_rng(rng)

    def stop_tuning(self) -> None:
        if self.tune and self.thinning is not None:
            self.thinning.finish()
        self.tune = False

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        if self.chain is None:
            self.chain = self._start(point)
            self.thinning = Thinning(self.thin, *self.chain.thin_limits)
        else:
            self._load(point)
        statistics = self.chain.step(self.thinning.thin, self.rng)
        statistics["thin"] = self.thinning.thin
        point, statistics[LOG_DENSITY] = self._store(point, statistics[LOG_DENSITY])
        if self.tune:
            self._tune(self.chain, self.thinning)
        return point, [statistics]

    def _tune(self, chain: Chain, thinning: Thinning) -> None:
        chain.learn()
        self.windows.add(**chain.observe())
        if not self.compound:
            thinning.watch(*self._watched())
        if self.windows.full:
            if self.compound and thinning.automatic:
                # Thinning cannot undo the slowness of other steps, so it is measured with them held still.
                for _ in range(self.windows.length):
                    chain.step(thinning.thin, self.rng)
                    thinning.watch(*self._watched())
            chain.adapt(self.windows.close())
            thinning.update()

    def _check_start(self, fault: str | None) -> None:
        """Again for each chain, since the data may have changed and the first look may have been far out."""
        if fault:
            raise InputError(
                f"At the start of this chain, {type(self).__name__} {disagreement(fault)}. If the model or "
                "its data have changed, make a new step. Otherwise use pm.NUTS."
            )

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


class LaplaceStep(KernelStep):
    """A step on a model's Laplace terms. Its chain keeps the variables in a `State`, as `state`."""

    # The smooth term, if it comes from PyTensor.
    smooth: SmoothTerm | None = None

    def __init__(self, inputs: Inputs, thin: int | None, statistics: list[str], rng: Seed) -> None:
        if inputs.structure.others:
            inputs.compile()
        self.inputs, self.compound = inputs, bool(inputs.structure.others)
        values = [inputs.model.rvs_to_values[variable] for variable in inputs.structure.variables]
        super().__init__(values, thin, statistics, rng)

    def _new_chain(self, state: State, point: Point) -> Chain:
        raise NotImplementedError

    def _start(self, point: Point) -> Chain:
        state = ModelState(self.inputs, point)
        check_values(state)
        chain = self._new_chain(state, point)
        if self.guard is not None:
            self._check_start(self.guard.fault(self.inputs, self.smooth, state.store(point)))
        return chain

    def _follow(self, point: Point) -> None:
        self.chain.state.follow(self.inputs, point)

    def _load(self, point: Point) -> None:
        if self.compound:
            self._follow(point)
        self.chain.state.load(point)

    def _store(self, point: Point, log_density: float) -> tuple[Point, float]:
        return self.chain.state.store(point), log_density + self.chain.state.other_log_terms()

    def _watched(self) -> tuple[Array, Array]:
        return self.chain.state.x, self.chain.state.scales.lam[1:]


def listed_variables(model: pm.Model, vars: Variables) -> list[Variable]:
    """The random variables for a `vars` argument."""
    return [
        model.values_to_rvs[value]
        for value in dict.fromkeys(compat.get_value_vars_from_user_vars(vars, model))
    ]
