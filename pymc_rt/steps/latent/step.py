"""What `BandedGibbs` becomes for the latent model."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_rt.arrays import Array
from pymc_rt.models.latent import latent_data_of
from pymc_rt.models.latent_data import PRIORS, LatentData
from pymc_rt.steps.base import (
    ACCEPTANCE,
    LOG_DENSITY,
    KernelStep,
    Seed,
    Variables,
    default_point,
    listed_variables,
)
from pymc_rt.steps.graph.inputs import Evaluator, Point
from pymc_rt.steps.graph.structure import Graph, Unsuitable
from pymc_rt.steps.guard import Guard, disagreement
from pymc_rt.steps.latent.sampler import LatentSampler
from pymc_rt.steps.start import outside_support
from pymc_rt.steps.tuning import Thinning

# Sweeps to a draw. At least two, because tuning is too short to see how slowly a jump moves.
_LEAST_THIN, _MOST_THIN = 2, 16


def own_variables(model: pm.Model, skim: bool) -> dict[str, Variable]:
    """The latent model's free variables by their names, if no other term uses them."""
    data, graph = latent_data_of(model), Graph(model, skim=skim)
    assert data is not None
    names = [*PRIORS, "B", "trend", "seed", "log_infections"]
    names += ["weekday_effect"] * bool(data.week.shape[1]) + ["share_effect"] * bool(
        data.share_effects.shape[1]
    )
    if changed := [name for name in names if model.named_vars.get(name) not in model.free_RVs]:
        raise _refusal(f"needs {changed[0]} to be free, as latent_model has it")
    variables = {name: model[name] for name in names}
    if foreign := [term for term in graph.children(*variables.values()) if term.name not in (*names, "Z")]:
        raise _refusal(f"cannot handle the term {', '.join(repr(term.name) for term in foreign)}")
    if model.named_vars.get("Z") not in model.observed_RVs:
        raise _refusal("needs the reports Z to be observed")
    return variables


def _refusal(reason: str) -> Unsuitable:
    return Unsuitable(f"BandedGibbs {reason}. Use PGdual, which takes any smooth term.")


class LatentStep(KernelStep):
    """It moves all of the latent model's variables, and is checked against the model's own log-density."""

    name = "banded_gibbs"

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        thin: int | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        blocked: bool = True,
    ) -> None:
        if hasattr(self, "data"):
            return  # Made already, by `take_offer`.
        model = pm.modelcontext(model)
        data, variables = latent_data_of(model), own_variables(model, skim=False)
        if vars is not None and set(listed_variables(model, vars)) != set(variables.values()):
            raise _refusal(f"moves {', '.join(variables)} together, and nothing else. Leave out vars")
        assert data is not None
        self.data: LatentData = data
        self.value_names = {name: model.rvs_to_values[variable].name for name, variable in variables.items()}
        own = {*variables.values(), model["Z"]}
        unrelated = [term for term in dict.fromkeys(model.basic_RVs + model.potentials) if term not in own]
        self.unrelated = (
            Evaluator(model, {"logp": model.logp(unrelated)}, compiled=True) if unrelated else None
        )
        self._declare([model.rvs_to_values[variable] for variable in variables.values()], thin, [], rng)
        self._guard(model, default_point(model) if initial_point is None else initial_point)

    def _guard(self, model: pm.Model, point: Point) -> None:
        sampler = LatentSampler(self.data, np.random.default_rng(0))

        def own(moved: Point) -> float:
            sampler.load(self._natural(moved))
            sampler.sweep(0, np.random.default_rng(0))
            return sampler.log_density

        magnitude = float(self.data.count @ np.log1p(self.data.count)) + 1e8 * len(self.data.count)
        if fault := Guard(model).mismatch(own, point, list(self.value_names.values()), magnitude):
            raise _refusal(disagreement(fault))

    def _natural(self, point: Point) -> dict[str, Array]:
        values = {name: np.asarray(point[value], dtype=float) for name, value in self.value_names.items()}
        return values | {name: np.exp(values[name]) for name in PRIORS}

    def _start(self, values: Mapping[str, Array]) -> LatentSampler:
        if wrong := [name for name, value in values.items() if not np.isfinite(value).all()]:
            raise outside_support(f"{wrong[0]} is not finite")
        if not np.isin(values["B"], (0, 1)).all():
            raise outside_support("B must be 0 or 1")
        sampler = LatentSampler(self.data, self.rng)
        # The model's own start holds no choice of the user's, and the sampler's sets the chains apart.
        guess = self.data.rough_trend, np.log(self.data.rough)
        if not all(map(np.allclose, guess, (values["trend"], values["log_infections"]))):
            sampler.load(values)
            sampler.linearise_here()
            if not np.isfinite(sampler.log_density):
                raise outside_support("the log-density is not finite")
        return sampler

    def reset_tuning(self) -> None:
        super().reset_tuning()
        self.chain: LatentSampler | None = None
        self.thinning = Thinning(self.thin, _LEAST_THIN, _MOST_THIN)

    def stop_tuning(self) -> None:
        if self.tune:
            self.thinning.finish()
        self.tune = False

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        if self.chain is None:
            self.chain = self._start(self._natural(point))
        else:
            self.chain.load(self._natural(point))
        chain, record = self.chain, np.empty(self.chain.size)
        chain.sweep(thin := self.thinning.thin, self.rng)
        chain.record(record)
        values = LatentSampler.unpack(self.data, record)
        values |= {name: np.log(values[name]) for name in PRIORS}
        point = point | {
            value: np.asarray(values[name], dtype=point[value].dtype)
            for name, value in self.value_names.items()
        }
        if self.tune:
            self.windows.add(**chain.observe())
            self.thinning.watch(values["trend"][0], np.append(1.0, chain.chain.scalars))
            if self.windows.full:
                chain.adapt(self.windows.close())
                self.thinning.update()
        others = 0.0 if self.unrelated is None else float(self.unrelated(point)["logp"])
        return point, [{ACCEPTANCE: record[-2], LOG_DENSITY: record[-1] + others, "thin": thin}]
