"""How long chains may run, and the one loop that runs them until they converge."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeAlias

import numpy as np

from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import LIMITS, Convergence

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
# Arguments for `pm.sample`.
SampleOptions: TypeAlias = dict[str, Any]

# A run grows by between these factors at a time, and by this share of what it seems to need. That need is a
# rough guess, and another look costs far less than sweeps that were not needed.
_LEAST_GROWTH, _MOST_GROWTH, _SHARE_OF_NEED = 1.06, 1.5, 0.5
# Neighbouring days mix alike, so a first look takes only some.
_DAYS_APART = 3


@dataclass(frozen=True)
class Budget:
    """`estimate` also takes one as its `effort`, which is how tests and benchmarks set their own."""

    # The effort whose limits say when the chains have converged.
    effort: str
    chains: int
    draws: int
    # The sweeps of a chain before its first draw, and the most to each of its draws.
    tune: int
    most_thin: int
    # With 2, a run that has half of the effective draws that it needs may go on to twice that length.
    overtime: int = 2

    def overridden(self, options: SampleOptions) -> Self:
        """With the lengths that the user gave."""
        given = {name: options[name] for name in ("chains", "draws", "tune") if options.get(name) is not None}
        return replace(self, **given)

    def longest(self, found: Convergence) -> int:
        """The sweeps of a chain at which to give up. With too few draws ever to converge, that is at once."""
        least_ess = LIMITS[self.effort].ess
        if self.chains * self.draws < least_ess or self.draws < Convergence.FEWEST_DRAWS:
            return 0
        return self.draws * self.most_thin * (self.overtime if self.overtime * found.ess >= least_ess else 1)


class Chains(Protocol):
    # The sweeps of each chain that its draws are spread over.
    length: int

    def run_to(self, length: int) -> None:
        """Make the budget's number of draws, from at least so many sweeps."""

    def watched(self) -> Array:
        """The draws that must converge, by chain, draw and variable, with the scalars last."""


def converge(chains: Chains, budget: Budget) -> Convergence:
    length = budget.draws
    while True:
        chains.run_to(length)
        draws = chains.watched()
        columns = np.arange(draws.shape[-1])
        some = np.union1d(columns[::_DAYS_APART], columns[-2 * _DAYS_APART :])
        for looked_at in (draws[..., some], draws):
            found = Convergence.of(looked_at, budget.effort)
            if not found.reached and chains.length < budget.longest(found):
                break
        else:
            return found
        growth = np.clip(_SHARE_OF_NEED * found.shortfall, _LEAST_GROWTH, _MOST_GROWTH)
        length = min(int(growth * chains.length), budget.longest(found))
