"""What `BandedGibbs` becomes for the latent model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_rt.models.latent.graph import tables_of
from pymc_rt.models.latent.table import Table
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
from pymc_rt.steps.graph.structure import Graph, Unsuitable, require_all_terms
from pymc_rt.steps.guard import Density, Guard, disagreement
from pymc_rt.steps.latent.arrays import TermArrays
from pymc_rt.steps.latent.reading import ModelReader, Transforms, own_variables, refusal
from pymc_rt.steps.latent.sampler import LatentSampler, unpack
from pymc_rt.steps.start import outside_support
from pymc_rt.steps.tuning import Thinning
from pymc_rt.tools.arrays import Array

# Sweeps to a draw. At least two, because tuning is too short to see how slowly a jump moves.
_LEAST_THIN, _MOST_THIN = 2, 16


def latent_claims(model: pm.Model) -> list[list[Variable]]:
    """The variables of each latent model that, at a first look, can have this step."""
    tables, found = tables_of(model), []
    graph = Graph(model, skim=True) if tables else None
    for prefix, table in tables.items():
        try:
            found.append(list(own_variables(graph, prefix, table).values()))  # type: ignore[arg-type]
        except Unsuitable:
            continue
    return found


def listed_tables(model: pm.Model, vars: Any) -> dict[str, Table]:
    """The latent models that a step's `vars` reach into."""
    names = {each.name for each in (model.free_RVs if vars is None else listed_variables(model, vars))}
    tables = tables_of(model).items()
    return {prefix: table for prefix, table in tables if any(prefix + name in names for name in table.dims)}


class LatentStep(KernelStep):
    """It moves all the variables of one latent model."""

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
        if hasattr(self, "reading"):
            return  # Made already, by `take_offer`.
        model = pm.modelcontext(model)
        if initial_point is None:
            require_all_terms(model)
        tables = listed_tables(model, vars)
        if len(tables) != 1:
            raise refusal("moves all the variables of one latent model. Leave it to a plain pm.sample()")
        self.reading = reading = ModelReader(model, *tables.popitem())
        if vars is not None and set(listed_variables(model, vars)) != set(reading.variables.values()):
            raise refusal(f"moves {', '.join(reading.variables)} together, and nothing else. Leave out vars")
        terms = dict.fromkeys(model.basic_RVs + model.potentials)
        unrelated = [term for term in terms if term not in reading.own_terms]
        self.unrelated = (
            Evaluator(model, {"logp": model.logp(unrelated)}, compiled=True) if unrelated else None
        )
        self._declare(
            [model.rvs_to_values[variable] for variable in reading.variables.values()], thin, [], rng
        )
        self.guard = Guard(model)
        point = default_point(model) if initial_point is None else initial_point
        if fault := self.guard.first_look(self._density, list(reading.names.values()), point):
            raise refusal(disagreement(fault))

    def _density(self, point: Point) -> tuple[Density, float]:
        table = self.reading.table()
        sampler, rng = LatentSampler(TermArrays(table), np.random.default_rng(0)), np.random.default_rng(0)
        transforms = Transforms(self.reading.names, table)

        def density(moved: Point) -> float:
            sampler.load(values := transforms.natural(moved))
            sampler.sweep(0, rng)
            return sampler.log_density + transforms.log_jacobian(values)

        counts = np.concatenate(
            [np.zeros(0), *(each.value for each in table.streams if each.censored is None)]
        )
        return density, float(counts @ np.log1p(np.abs(counts))) + 1e8 * len(counts)

    def _fault(self, point: Point) -> str | None:
        assert self.guard is not None
        return self.guard.look(self._density, list(self.reading.names.values()), point)

    def _start(self, point: Point) -> LatentSampler:
        table = self.reading.table()
        self.transforms = Transforms(self.reading.names, table)
        values = self.transforms.natural(point)
        if wrong := [name for name, value in values.items() if not np.isfinite(value).all()]:
            raise outside_support(f"{wrong[0]} is not finite")
        widths = [each.wide.name for each in table.unknowns if each.wide is not None]
        if wrong := [name for name in widths if not np.isin(values[name], (0, 1)).all()]:
            raise outside_support(f"{wrong[0]} must be 0 or 1")
        self._check(point)
        sampler = LatentSampler(TermArrays(table), self.rng)
        # The model's own start holds no choice of the user's, and the sampler's sets the chains apart.
        if not all(
            np.allclose(values[each.name], each.start)
            for each in (*table.unknowns, table.infections)
            if not each.is_plain
        ):
            sampler.load(values)
            sampler.linearise_here()
            if not np.isfinite(sampler.log_density):
                raise outside_support("the log-density is not finite")
        self.offset: float | None = None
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
            self.chain = self._start(point)
        else:
            self.chain.load(self.transforms.natural(point))
        chain, record = self.chain, np.empty(self.chain.size)
        chain.sweep(thin := self.thinning.thin, self.rng)
        chain.record(record)
        values = unpack(chain.terms, record)
        point = self.transforms.stored(values, point)
        if self.tune:
            chain.learn()
            self.windows.add(**chain.observe())
            self.thinning.watch(
                chain.terms.log_R @ chain.chain.theta, np.append(1.0, chain.chain.scalars[chain.terms.free])
            )
            if self.windows.full:
                chain.adapt(self.windows.close())
                self.thinning.update()
        return point, [{ACCEPTANCE: record[-2], LOG_DENSITY: self._log_density(point, values), "thin": thin}]

    def _log_density(self, point: Point, values: Mapping[str, Array]) -> float:
        """The model's. The constants of the user's priors come from one look at its own."""
        assert self.chain is not None and self.guard is not None
        total = self.chain.log_density + self.transforms.log_jacobian(dict(values))
        total += 0.0 if self.unrelated is None else float(self.unrelated(point)["logp"])
        if self.offset is None:
            self.offset = float(self.guard.interpreted(point)["logp"]) - total
        return total + self.offset
