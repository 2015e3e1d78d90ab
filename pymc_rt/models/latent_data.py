"""The data and the constants of the latent model, whose equations are in `latent.py`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from pymc_rt.arrays import Array

# The share of R's slope that lasts another day. It keeps a noisy last slope from running away.
DAMPING = 0.9
# For a step and for a bend: the Laplace scale on the first day; that on ordinary days, times λ; and the
# probability of a jump or a turn. A jump has a scale of its own, and a turn's is also over λ.
_FIRST_SCALES, _ORDINARY_SCALES, _TURN_SHARES = (0.5, 0.02), (1.0, 1.0), (0.01, 0.04)
_JUMP_SCALE, _TURN_SCALE = 0.25, 10.0
# λ's Gamma shape and rate; the mean and sd of log σ, of log s and of log p.
PRIORS = {
    "lambda_R": (1.5, 0.004),
    "report_noise": (np.log(0.05), 1.5),
    "superspreading": (np.log(0.02), 1.5),
    "clustering": (np.log(0.5), 1.0),
}
# Behind a spread-out delay a large s would only imitate slow faults of reporting, such as holidays.
_HIDDEN_SUPERSPREADING_SD = 0.6
_SEED_SD = 2.0
# The logarithms of the weekday factors are this times standard normals: they sum to 0, with an sd near 0.4.
WEEK_CONTRASTS = 0.4 * linalg.helmert(7).T
# The sd of x that no parameter explains; and that which is added where all of Φ is the straight line.
_LEAST_SD, _SEED_ERROR = 0.01, 0.2
# A wide report has this many times the ordinary variance. With a wild one, that stands for a Student t.
_WIDE_SHARE, _WIDE_VARIANCE = 0.12, 8.0
# w and d are cut where they hold this much, since the cost grows with the square of their length.
_MASS_KEPT = 0.997


def shortened(weights: Array) -> Array:
    """Without the far tail, whose weight goes to the last lag that is kept."""
    weights = weights / weights.sum()
    kept = weights[: np.searchsorted(weights.cumsum(), _MASS_KEPT) + 1].copy()
    kept[-1] += weights[len(kept) :].sum()
    return kept


def trend_terms(days: int) -> tuple[Array, Array]:
    """The steps ρ_t − ρ_{t−1} − g_t and the bends g_t − 0.9 g_{t−1}, by kind and day.

    The first are ρ_0 and g_0. Each is three positions in ρ and g end to end, and their weights.
    """
    now, before = np.arange(days), np.maximum(np.arange(days) - 1, 0)
    cells = np.array([[now, before, days + now], [days + now, days + before, days + now]]).swapaxes(1, 2)
    weights = np.tile(np.array([[[1.0, -1.0, -1.0]], [[1.0, -DAMPING, 0.0]]]), (1, days, 1))
    weights[:, 0, 1:] = 0.0
    return cells, weights


class Turns(NamedTuple):
    """By kind of term and day. The last two then have an axis for B."""

    probability: Array
    scale: Array
    # Whether λ divides the scale.
    has_rate: Array


@dataclass(frozen=True, eq=False, repr=False)
class LatentData:
    # w from lag 1, and d from lag 0.
    generation: Array
    delay: Array
    # By day: a rough guess at the local infections, the imported cases' part of Φ, and the share reported.
    rough: Array
    imported: Array
    share: Array
    # By day and effect: log share varies by these times standard normals.
    share_effects: Array
    # By report: its first and last days, its count, and the relative variance of its share.
    first_day: Array
    last_day: Array
    count: Array
    share_variance: Array
    # By report: the probability that it is wild, and its relative variance if so.
    wild_share: Array
    wild_variance: Array

    @property
    def days(self) -> int:
        return len(self.share)

    @property
    def history(self) -> int:
        return max(len(self.generation), len(self.delay))

    @property
    def mean_generation(self) -> float:
        return float(self.generation @ np.arange(1, len(self.generation) + 1))

    @property
    def span(self) -> Array:
        return self.last_day - self.first_day + 1

    @property
    def seed_prior(self) -> tuple[float, float]:
        return float(np.log(self.rough[0])), _SEED_SD

    @property
    def priors(self) -> dict[str, tuple[float, float]]:
        if self.delay.max() > 1 / 2:
            return PRIORS
        return PRIORS | {"superspreading": (PRIORS["superspreading"][0], _HIDDEN_SUPERSPREADING_SD)}

    @cached_property
    def turns(self) -> Turns:
        ones = np.ones((2, self.days))
        scale = np.array([_ORDINARY_SCALES, (_JUMP_SCALE, _TURN_SCALE)]).T[:, None] * ones[..., None]
        has_rate = np.ones(scale.shape, dtype=bool)
        has_rate[0, :, 1] = has_rate[:, 0] = False
        scale[:, 0] = np.array(_FIRST_SCALES)[:, None]
        return Turns(np.array(_TURN_SHARES)[:, None] * ones, scale, has_rate)

    @cached_property
    def rough_trend(self) -> Array:
        """The ρ and g that go with the rough infections, for a start."""
        lags, log_R = np.arange(len(self.generation))[::-1], np.zeros(self.days)
        for _ in range(6):
            history = self.rough[0] * np.exp(-lags * log_R[0] / self.mean_generation)
            phi = np.convolve(np.append(history, self.rough[:-1]), self.generation, "valid") + self.imported
            log_R = (log_R + np.log(self.rough / phi)) / 2
        log_R = ndimage.gaussian_filter1d(log_R, 1.0, mode="nearest")
        return np.array([log_R, np.diff(log_R, prepend=log_R[0]) / 2])

    @cached_property
    def fixed_variance(self) -> Array:
        from_seed = np.pad(self.generation[::-1].cumsum()[::-1], (0, self.days))[: self.days]
        return _LEAST_SD**2 + (_SEED_ERROR * from_seed) ** 2

    @cached_property
    def week(self) -> Array:
        """The contrasts that the reports can show: whole weeks show none."""
        return WEEK_CONTRASTS if (self.span < 7).sum() >= 7 else WEEK_CONTRASTS[:, :0]

    @cached_property
    def components(self) -> tuple[Array, Array, Array]:
        """By report and component: its probability, and the fixed and σ² parts of its relative variance."""
        wild = self.wild_share
        weights = np.column_stack([(1 - wild) * (1 - _WIDE_SHARE), (1 - wild) * _WIDE_SHARE, wild])
        fixed = self.share_variance[:, None] + np.outer(self.wild_variance, [0, 0, 1])
        # Past this α a negative binomial is a Poisson law, and its formula loses digits.
        return weights, fixed + 1e-7, np.outer(1 / self.span, [1.0, _WIDE_VARIANCE, _WIDE_VARIANCE])
