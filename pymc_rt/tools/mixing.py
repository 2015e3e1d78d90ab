"""R-hat and effective sample sizes (Vehtari et al. 2021), for all the days of a fit at once.

The tests hold them to ArviZ's, which take as long to import and compute as a fit takes to sample.
Draws are by variable, chain and draw.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rt.tools.arrays import Array, in_parts


class Limits(NamedTuple):
    """The largest R-hat and the smallest bulk effective sample size of chains that have converged."""

    rhat: float
    ess: int


# By effort.
LIMITS = {"quick": Limits(1.1, 40), "default": Limits(1.01, 400), "thorough": Limits(1.005, 1600)}


def autocorrelation_time(draws: Array) -> Array:
    """By Geyer's initial monotone sequence. It is the number of draws for a variable that never moves."""
    length = draws.shape[-1]
    spectrum = np.fft.rfft(draws - draws.mean(axis=-1, keepdims=True), 2 * length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = np.fft.irfft(power)[:, : length // 2 * 2] / length
    between = draws.mean(axis=-1).var(axis=-1, ddof=1)[:, None] if draws.shape[1] > 1 else 0.0
    variance = covariance[:, :1] + between
    covariance[:, 1:] -= covariance[:, :1] / (length - 1)
    correlation = np.divide(covariance + between, variance, out=np.ones(covariance.shape), where=variance > 0)
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    return np.maximum(2 * np.minimum.accumulate(pairs, axis=1).clip(0).sum(axis=1) - 1, 1.0)


def rhat_and_ess(draws: Array) -> tuple[Array, Array]:
    """The rank-normalised split R-hat and the bulk effective sample size of each variable."""
    half = draws.shape[-1] // 2
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    size, starts = halves[0].size, halves[0].size * np.arange(len(draws))[:, None]
    order = halves.reshape(-1, size).argsort() + starts
    ordered = halves.ravel()[order]
    distances = abs(ordered - ordered[:, size // 2 - 1 : size // 2 + 1].mean(axis=1, keepdims=True))
    # The distances from the median fall and then rise, so a stable sort has only two runs to merge.
    outward = order.ravel()[distances.argsort(kind="stable") + starts]
    bulk, folded = np.empty((2, *halves.shape))
    bulk.ravel()[order] = folded.ravel()[outward] = special.ndtri((np.arange(size) + 5 / 8) / (size + 1 / 4))
    stuck = (np.ptp(halves, axis=-1) == 0).any(axis=-1)
    return np.where(stuck, np.inf, np.maximum(_rhat(bulk), _rhat(folded))), size / autocorrelation_time(bulk)


def _rhat(draws: Array) -> Array:
    within = draws.var(axis=-1, ddof=1).mean(axis=-1)
    return np.sqrt(1 - 1 / draws.shape[-1] + draws.mean(axis=-1).var(axis=-1, ddof=1) / within)


@dataclass(frozen=True)
class Convergence:
    """The worst values over R and a model's scalars."""

    rhat: float
    ess: float
    effort: str = "default"

    FEWEST_DRAWS = 8

    @classmethod
    def of(cls, draws: Array, effort: str = "default") -> "Convergence":
        """Here the draws are by chain, draw and variable."""
        if draws.shape[1] < cls.FEWEST_DRAWS:
            return cls(np.inf, 0.0, effort)
        parts = in_parts(np.moveaxis(draws, -1, 0))
        rhat, ess = np.hstack([rhat_and_ess(np.ascontiguousarray(part)) for part in parts])
        return cls(float(rhat.max()), float(ess.min()), effort)

    @property
    def limits(self) -> Limits:
        return LIMITS[self.effort]

    @property
    def reached(self) -> bool:
        return self.rhat <= self.limits.rhat and self.ess >= self.limits.ess

    @property
    def shortfall(self) -> float:
        """About how many times longer the run should be. R-hat less 1 falls inversely with its length."""
        return max(self.limits.ess / max(self.ess, 1.0), (self.rhat - 1) / (self.limits.rhat - 1))

    def __str__(self) -> str:
        return f"R-hat up to {self.rhat:.3f}, effective sample size from {self.ess:,.0f}"
