"""What a Langevin step tells its chains, and the settings that both kinds of chain share."""

from dataclasses import dataclass

import numpy as np

from pymc_rt.steps.kernels.langevin.chain import RANDOM_WALK
from pymc_rt.tools.arrays import Array

# Iterations between updates of the variables outside x, and the fewest to a draw.
STRIDE, LEAST_THIN = 8, 40
# Iterations times coordinates in a draw, at most. On 70 days that makes the papers' ten million iterations.
_MOST_WORK = 700_000
_PUBLISHED_ACCEPTANCE = 0.25
# With persistent noise a rejection reverses the chain, so it pays to reject less than plain Langevin does.
_PERSISTENCE, _GUIDED_ACCEPTANCE = 0.95, 0.75


@dataclass(frozen=True)
class LangevinOptions:
    drift: int
    dual: bool
    decomposed: bool
    published: bool
    augmentation: str
    blockwise: bool
    target_accept: float | None

    @property
    def persistence(self) -> float:
        return 0.0 if self.drift == RANDOM_WALK or self.published else _PERSISTENCE

    @property
    def acceptance(self) -> float:
        return self.target_accept or (_GUIDED_ACCEPTANCE if self.persistence else _PUBLISHED_ACCEPTANCE)


def most_iterations(size: int) -> int:
    return max(_MOST_WORK // size, 1000)


def prior_scales(rate: Array) -> Array:
    return np.divide(1.0, rate, out=np.zeros(len(rate)), where=rate > 0)


def term_precisions(size: Array, scale: Array, power: float) -> Array:
    """κ, for a variance of a term's squared prior scale times this power of its mean size in such scales."""
    return prior_scales(np.maximum(size, 0.5) ** power * scale**2)
