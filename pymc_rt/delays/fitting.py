"""Fits a delay to a line list by maximum likelihood, and says what is doubtful.

A case with a lag of k days has likelihood P(lag = k) / P(v ≤ lag ≤ w), where v and w are the shortest and the
longest lags with which it would be in the list. Conditioning on the first dates leaves the epidemic's growth
out of it. For a rounded date, both probabilities are summed over the days that the date may stand for.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, get_args

import numpy as np
import scipy  # It loads `optimize` on first use, which most runs never reach.
from scipy import special

from pymc_rt.delays.diseases import Family
from pymc_rt.delays.lags import MAX_DAYS, Moments, delay_days, share_between
from pymc_rt.delays.line_list import FEWEST_CASES, SeenDelays, date_of
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array

# Relative standard errors of the mean. Past the second its likelihood is too lopsided for one to describe it.
_VAGUE, _UNKNOWN = 0.2, 0.5
# With more of the delay than this beyond the list's span, the family decides the mean.
_MOST_UNSEEN = 0.05
# A delay is a stray if less than this share of lists would hold one as long.
_STRAY_CHANCE = 1e-3
# A misfit of the distribution function must be this large, and past Kolmogorov's 1% point, to be told.
_MISFIT, _KOLMOGOROV = 0.1, 1.63
# A late start or an excess of zeros must be this unlikely by chance, and move the mean by this share.
_FAULT_CHANCE, _FAULT_EFFECT = 5e-4, 0.03
# So large a share of second dates may precede a late start, as mistyped ones would.
_BEFORE_START = 0.02
# A weekend or a holiday can hold back the earliest second dates by so many days.
_DAYS_OFF = 3
# Zero delays are in excess at this many times their expected number.
_ZERO_EXCESS = 2.0
# A delay with a shorter mean than this, or that falls from lag 1, may truly peak at zero. It takes a larger
# excess then, and so many other cases.
_SHORT_MEAN, _SHORT_ZERO_EXCESS, _SHORT_CASES = 3.0, 4.0, 100
_WAIT = "Wait for more cases, or give a published delay with Delay.gamma(mean, sd)."
# On the log of the mean and the log of sd / mean.
_BOUNDS = np.log([[1e-3, MAX_DAYS], [1e-3, 100]])
_STEP = 1e-3
_UNDERFLOW = 1e-250
# A week's or a month's cases are scaled up for those not seen, but as if at least this share had been.
_LEAST_SEEN = 0.02

# A delay's probability of each range of lags, from the shortest and the longest.
Shares = Callable[[Array, Array], Array]


class FittedDelay(NamedTuple):
    seen: SeenDelays
    family: Family
    log_likelihood: float
    mean: float
    sd: float
    errors: Array

    @property
    def is_settled(self) -> bool:
        return bool(self.errors[0] < _UNKNOWN * self.mean)

    def share(self, shortest: Array | float, longest: Array | float) -> Array:
        return share_between(self.family, self.mean, self.sd, shortest, longest).clip(min=_UNDERFLOW)

    def ended_by(self, days: Array, as_lags: bool = False) -> Array:
        """The expected number of the list's cases with a second date, or else a lag, up to each of `days`."""
        seen = self.seen
        first, cases = _totals(np.minimum(seen.first_rounding.span(seen.first)[1], seen.last), seen.cases)
        shortest, longest = seen.limits(first)
        ends = np.minimum(days[:, None] - (0 if as_lags else first), longest)
        return (self.share(shortest, ends) / self.share(shortest, longest)).clip(0, 1) @ cases


def fitted(seen: SeenDelays, family: Family | None) -> tuple[FittedDelay, Moments, list[str]]:
    """The likeliest fit, its moments, and what the user should be warned of."""
    if family not in (None, *get_args(Family)):
        raise InputError(f"family must be 'gamma', 'lognormal' or None for the likelier, not {family!r}.")
    if np.ptp(seen.lag) < 2:
        lags = " or ".join(f"{lag:.0f}" for lag in np.unique(seen.lag))
        raise InputError(
            f"Every delay is {lags} days, so whole days cannot show its spread. Check that one date was not "
            "filled in from the other. If they are right, give each lag's share with Delay(weights)."
        )
    # Faults are judged by both families, so that the misfit of a chosen one is not taken for a fault.
    fits, allowances = _likeliest_first(seen), []
    for allow in (_allow_for_late_start, _allow_for_zeros):
        if allowed := allow(fits[0]):
            plain = next(fit for fit in fits if family in (None, fit.family))
            fits, words = allowed
            if plain.is_settled:
                words += f" Without that, the mean would be {plain.mean:.1f} days and the sd {plain.sd:.1f}."
            allowances.append(words)
    fits = [fit for fit in fits if family in (None, fit.family)]
    best, seen = fits[0], fits[0].seen
    if not best.is_settled:
        problem = (
            f"These {seen.cases.sum():,.0f} cases, followed for up to {seen.followed:.0f} days, "
            f"do not settle the delay's mean: it could be far longer than those seen so far. {_WAIT}"
        )
        raise InputError(" ".join([problem, *allowances]))
    chosen = np.array([best.mean, best.sd])
    if delay_days(best.family, *chosen) > MAX_DAYS:
        raise InputError(
            f"The fitted {best.family} delay runs past {MAX_DAYS} days, and the longest seen is "
            f"{seen.lag.max():.0f}. Check the dates of the longest, or try the other family."
        )
    # The errors allow for the other family being the right one.
    chances = special.softmax([fit.log_likelihood for fit in fits])
    squares = [(fit.errors**2 + ([fit.mean, fit.sd] - chosen) ** 2).clip(max=chosen**2) for fit in fits]
    errors = [float(f"{error:.2g}") for error in np.sqrt(chances @ squares)]
    moments = Moments(*chosen.tolist(), *np.minimum(errors, chosen).tolist())
    return best, moments, allowances + _doubts(best, moments)


def _likeliest_first(seen: SeenDelays) -> list[FittedDelay]:
    fits = [_fit_family(seen, family) for family in get_args(Family)]
    return sorted(fits, key=lambda fit: -fit.log_likelihood)


def _totals(days: Array, cases: Array) -> tuple[Array, Array]:
    distinct, which = np.unique(days, return_inverse=True)
    return distinct, np.bincount(which, cases)


def _allow_for_late_start(plain: FittedDelay) -> tuple[list[FittedDelay], str] | None:
    """A list of recent second dates lacks the short delays of its early first dates."""
    seen = plain.seen
    second = seen.second_rounding.period(seen.second)[0]
    days, cases = _totals(second, seen.cases)
    before = cases.cumsum() - cases
    is_early = before <= _BEFORE_START * cases.sum()
    days, before, expected = days[is_early], before[is_early], plain.ended_by(days[is_early] - 1)
    at = (special.kl_div(before, expected) * (before < expected)).argmax()
    is_chance = special.pdtr(before[at], expected[at]) > _FAULT_CHANCE
    if is_chance or plain.ended_by(days[[at]] - 1 - _DAYS_OFF)[0] < 2 * before[at] + 1:
        return None
    fits = _likeliest_first(seen.only(second >= days[at])._replace(start=days[at]))
    if fits[0].is_settled and fits[0].mean > (1 - _FAULT_EFFECT) * plain.mean:
        return None
    strays = f", and leaves out the {before[at]:,.0f} earlier cases" if before[at] else ""
    return fits, (
        f"The second dates begin on {date_of(days[at])}, long after the first dates do, so the list was "
        "taken to lack the cases with earlier second dates. Give those too if you have them. The fit allows "
        f"for that selection{strays}."
    )


def _allow_for_zeros(plain: FittedDelay) -> tuple[list[FittedDelay], str] | None:
    """Where one date was filled in with the other, the remaining delays still show the distribution."""
    seen, rest = plain.seen, plain.seen.only(plain.seen.lag > 0)._replace(shortest=1)
    zeros, total = seen.cases[seen.lag == 0].sum(), seen.cases.sum()
    if seen.is_rounded or not _FAULT_EFFECT * total <= zeros <= total - FEWEST_CASES or np.ptp(rest.lag) < 2:
        return None
    fits = _likeliest_first(rest)
    if not (best := fits[0]).is_settled:
        return None
    zero, one, two = share_between(best.family, best.mean, best.sd, np.arange(3), np.arange(3))
    # A delay whose mode is truly zero falls from there on, so that fall is carried back to lag 0.
    zero = max(zero, one**2 / two) if one > two > 0 else zero
    expected = zero * (rest.cases / best.share(*rest.limits(rest.first)))[rest.first >= seen.start].sum()
    is_short = one > two or best.mean < _SHORT_MEAN
    if is_short and (zeros < _SHORT_ZERO_EXCESS * expected or total - zeros < _SHORT_CASES):
        return None
    if zeros < _ZERO_EXCESS * expected or zeros - expected < _FAULT_EFFECT * total:
        return None
    gain = _with_free_zeros(seen, best) - plain.log_likelihood
    if special.chdtrc(1, 2 * max(gain, 0)) / 2 > _FAULT_CHANCE:
        return None
    return fits, (
        f"{zeros:,.0f} of {total:,.0f} delays are zero, where the others suggest about {expected:,.0f}. A "
        "missing date may have been filled in with the other date. If the zeros are real, give each lag's "
        "share with Delay(weights). The fit leaves out the excess of zero delays."
    )


def _with_free_zeros(seen: SeenDelays, positive: FittedDelay) -> float:
    """The whole list's log likelihood, from the fit to its positive lags and a free chance of lag 0."""
    shortest, longest = seen.limits(seen.first)
    later = positive.share(shortest.clip(min=1), longest)

    def energy(log_weight: float) -> float:
        weight = np.exp(log_weight) * (shortest == 0)
        return -float(seen.cases @ np.log(np.where(seen.lag == 0, weight, later) / (weight + later)))

    return positive.log_likelihood - scipy.optimize.minimize_scalar(energy, bounds=(-15, 15)).fun


def _doubts(fit: FittedDelay, moments: Moments) -> list[str]:
    seen, total, doubts = fit.seen, fit.seen.cases.sum(), []
    if moments.mean_se > _VAGUE * fit.mean or fit.share(0, seen.followed) < 1 - _MOST_UNSEEN:
        doubts.append(
            f"The delay is poorly known from {total:,.0f} cases followed for up to {seen.followed:.0f} days. "
            f"It has {moments.in_words()}, and may be longer than those errors suggest. {_WAIT}"
        )
    # Of the lags that rounded dates allow, the shortest is the least likely to be taken for a stray.
    least = seen.second_rounding.span(seen.second)[0] - seen.first_rounding.span(seen.first)[1]
    lags, at_lag = _totals(least.clip(min=0), seen.cases)
    expected, shorter = fit.ended_by(lags, as_lags=True), fit.ended_by(lags - 1, as_lags=True)
    if (strays := total - shorter < _STRAY_CHANCE).any():
        doubts.append(
            f"{at_lag[strays].sum():,.0f} of {total:,.0f} delays, of {lags[strays][0]:.0f} days or more, "
            f"are far longer than the fitted {fit.family} delay allows. They were kept, and lengthen it. "
            "Check their dates."
        )
    gap = np.abs(np.r_[at_lag.cumsum() - expected, at_lag.cumsum() - at_lag - shorter]).max() / total
    if not seen.is_rounded and gap > max(_MISFIT, _KOLMOGOROV / np.sqrt(total)):
        doubts.append(
            f"A {fit.family} delay fits badly: the share of cases ended by some day is out by {gap:.0%}. "
            "Look for filled-in dates or a mix of sources, or give each lag's share with Delay(weights)."
        )
    return doubts


def _chances(seen: SeenDelays, growth: Array) -> Callable[[Shares], Array]:
    """By pair of dates, a delay's probabilities of that second date and of being in the list at all.

    `growth` is the daily growth rate of the cases around each first date.
    """
    # A row for each day that a pair's first date may stand for, with that day's probability.
    earliest, latest = seen.first_rounding.span(seen.first)
    pair, offset = np.nonzero(np.arange((latest - earliest).max() + 1) <= (latest - earliest)[:, None])
    day, dated = earliest[pair] + offset, seen.first[pair]
    weight = np.where(day == dated, 1.0, seen.first_rounding.share) * np.exp(growth[pair] * (day - dated))
    weight /= np.bincount(pair, weight)[pair]
    second, moved = seen.second[pair], seen.second_rounding.share
    ranges = [(second - day, second - day), seen.second_rounding.span(second) - day, seen.limits(day)]
    shortest, longest = np.array(ranges, dtype=int).swapaxes(0, 1)

    def chances(share: Shares) -> Array:
        exact, within, listed = weight * share(shortest, longest)
        return np.array([np.bincount(pair, (1 - moved) * exact + moved * within), np.bincount(pair, listed)])

    return chances


def _fit_family(seen: SeenDelays, family: Family) -> FittedDelay:
    no_growth = _chances(seen, np.zeros(len(seen.cases)))
    fit = _maximum(seen, family, no_growth)
    first, last = seen.first_rounding.period(seen.first)
    centres, period = np.unique((first + last) / 2, return_inverse=True)
    if not seen.first_rounding.share or len(centres) < 2:
        return fit
    # While cases rise, more of a week's or a month's cases belong to its last days.
    eventual = seen.cases / no_growth(fit.share)[1].clip(min=_LEAST_SEEN)
    growth = np.gradient(np.log(np.bincount(period, eventual / (last - first + 1))), centres)
    return _maximum(seen, family, _chances(seen, growth[period]))


def _maximum(seen: SeenDelays, family: Family, chances: Callable[[Shares], Array]) -> FittedDelay:
    def energy(point: Array) -> float:
        chance, listed = chances(partial(share_between, family, *np.exp(point.cumsum())))
        if not listed.min() > _UNDERFLOW:
            return np.inf
        return float(seen.cases @ (np.log(listed) - np.log(chance.clip(min=_UNDERFLOW))))

    lags = np.subtract(seen.second_rounding.span(seen.second), seen.first_rounding.span(seen.first))
    mean = float(np.average(lags.mean(axis=0), weights=seen.cases))
    start = np.log([min(max(mean, 0.01), MAX_DAYS / 2), 0.7])
    options = {"initial_simplex": start + 0.3 * np.eye(3, 2), "xatol": 1e-6, "fatol": np.inf, "maxiter": 2000}
    found = scipy.optimize.minimize(energy, start, method="Nelder-Mead", bounds=_BOUNDS, options=options)
    at, steps = found.x, _STEP * np.eye(2)
    differences = [
        [energy(at + a + b) - energy(at + a - b) - energy(at - a + b) + energy(at - a - b) for a in steps]
        for b in steps
    ]
    curvature, moments = np.array(differences) / (4 * _STEP**2), np.exp(at.cumsum())
    errors, inside = np.full(2, np.inf), np.abs(at[:, None] - _BOUNDS).min() > _STEP
    if found.success and inside and np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature).min() > 0:
        covariance = np.linalg.inv(curvature)
        errors = moments * np.sqrt([covariance[0, 0], covariance.sum()])
    return FittedDelay(seen, family, -found.fun, moments[0], moments[1], errors)
