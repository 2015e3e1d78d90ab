"""Fits a delay to a line list by maximum likelihood, and says what is doubtful.

A case with a lag of k days has likelihood P(lag = k) / P(v ≤ lag ≤ w), where v and w are the shortest and the
longest lags with which it would be in the list. Conditioning on the first dates leaves the epidemic's growth
out of it. For a rounded date, both probabilities are summed over the days that the date may stand for.
"""

from typing import NamedTuple, get_args

import numpy as np
import pandas as pd
import scipy  # It loads `optimize` and `sparse` on first use, which most runs never reach.
from scipy import special

from pymc_rt.delays.diseases import Family
from pymc_rt.delays.lags import MAX_DAYS, Moments, delay_days, lag_probability, share_between, share_by_lag
from pymc_rt.delays.line_list import FEWEST_CASES, Rounding, SeenDelays, date_of, span
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array

# Relative standard errors of the mean. Past the first its likelihood is too lopsided for one to describe it.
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


class FittedDelay(NamedTuple):
    family: Family
    log_likelihood: float
    moments: tuple[float, float]
    errors: Array


def fitted(seen: SeenDelays, family: Family | None) -> tuple[Family, Moments, int, list[str]]:
    """The likeliest family, its moments, the cases used, and what the user should be warned of."""
    if family not in (None, *get_args(Family)):
        raise InputError(f"family must be 'gamma', 'lognormal' or None for the likelier, not {family!r}.")
    if np.ptp(seen.lag) < 2:
        lags = " or ".join(f"{lag:.0f}" for lag in np.unique(seen.lag))
        raise InputError(
            f"Every delay is {lags} days, so whole days cannot show its spread. Check that one date was not "
            "filled in from the other. If they are right, give each lag's share with Delay(weights)."
        )
    # Faults are judged by both families, so that the misfit of a chosen one is not taken for a fault.
    fits, allowances = _fits(seen), []
    for allow in (_allow_for_late_start, _allow_for_zeros):
        if allowed := allow(seen, fits):
            plain = _likeliest(fits, family)
            (mean, sd), known = plain.moments, _settled(plain)
            seen, fits, words = allowed
            if known:
                words += f" Without that, the mean would be {mean:.1f} days and the sd {sd:.1f}."
            allowances.append(words)
    fits = [fit for fit in fits if family in (None, fit.family)]
    best = _likeliest(fits)
    if not _settled(best):
        problem = (
            f"These {seen.cases.sum():,.0f} cases, followed for up to {seen.followed:.0f} days, "
            f"do not settle the delay's mean: it could be far longer than those seen so far. {_WAIT}"
        )
        raise InputError(" ".join([problem, *allowances]))
    chosen = np.array(best.moments)
    if delay_days(best.family, *chosen) > MAX_DAYS:
        raise InputError(
            f"The fitted {best.family} delay runs past {MAX_DAYS} days, and the longest seen is "
            f"{seen.lag.max():.0f}. Check the dates of the longest, or try the other family."
        )
    # The errors allow for the other family being the right one.
    chances = special.softmax([fit.log_likelihood for fit in fits])
    squares = [(fit.errors**2 + (fit.moments - chosen) ** 2).clip(max=chosen**2) for fit in fits]
    errors = [float(f"{error:.2g}") for error in np.sqrt(chances @ squares)]
    moments = Moments(*chosen.tolist(), *np.minimum(errors, chosen).tolist())
    return best.family, moments, int(seen.cases.sum()), allowances + _doubts(seen, best, moments)


def _fits(seen: SeenDelays) -> list[FittedDelay]:
    return [_fit_family(seen, family) for family in get_args(Family)]


def _likeliest(fits: list[FittedDelay], family: Family | None = None) -> FittedDelay:
    return max((fit for fit in fits if family in (None, fit.family)), key=lambda fit: fit.log_likelihood)


def _settled(fit: FittedDelay) -> bool:
    return bool(fit.errors[0] < _UNKNOWN * fit.moments[0])


def _ended_by(seen: SeenDelays, fit: FittedDelay, days: Array, lags: bool = False) -> Array:
    """The expected number of the list's cases with a second date, or else a lag, up to each of `days`."""
    first, cases = _totals(np.minimum(span(seen.first_rounding, seen.first)[1], seen.last), seen.cases)
    shortest, longest = seen.limits(first)
    ends = np.minimum(days[:, None] - (0 if lags else first), longest)
    ended, listed = (share_between(fit.family, *fit.moments, shortest, end) for end in (ends, longest))
    return (ended / listed.clip(min=_UNDERFLOW)).clip(0, 1) @ cases


def _allow_for_late_start(
    seen: SeenDelays, fits: list[FittedDelay]
) -> tuple[SeenDelays, list[FittedDelay], str] | None:
    """A list of recent second dates lacks the short delays of its early first dates."""
    second = seen.second_rounding.period(seen.second)[0] if seen.second_rounding else seen.second
    days, cases = _totals(second, seen.cases)
    before = cases.cumsum() - cases
    days, before = (values[before <= _BEFORE_START * cases.sum()] for values in (days, before))
    expected = _ended_by(seen, plain := _likeliest(fits), days - 1) + _UNDERFLOW
    at = (special.kl_div(before, expected) * (before < expected)).argmax()
    if special.pdtr(before[at], expected[at]) > _FAULT_CHANCE:
        return None
    if _ended_by(seen, plain, days[[at]] - 1 - _DAYS_OFF)[0] < 2 * before[at] + 1:
        return None
    recent = seen.only(second >= days[at])._replace(start=days[at])
    best = _likeliest(fits := _fits(recent))
    if _settled(best) and best.moments[0] > (1 - _FAULT_EFFECT) * plain.moments[0]:
        return None
    words = (
        f"The second dates begin on {date_of(days[at])}, long after the first dates do, so the list was "
        "taken to lack the cases with earlier second dates. Give those too if you have them. The fit allows "
        "for that selection"
    )
    return (
        recent,
        fits,
        words + (f", and leaves out the {before[at]:,.0f} earlier cases." if before[at] else "."),
    )


def _allow_for_zeros(
    seen: SeenDelays, fits: list[FittedDelay]
) -> tuple[SeenDelays, list[FittedDelay], str] | None:
    """Where one date was filled in with the other, the remaining delays still show the distribution."""
    zeros, total = seen.cases[seen.lag == 0].sum(), seen.cases.sum()
    if seen.first_rounding or seen.second_rounding or zeros < _FAULT_EFFECT * total:
        return None
    rest = seen.only(seen.lag > 0)._replace(shortest=1)
    if total - zeros < FEWEST_CASES or np.ptp(rest.lag) < 2:
        return None
    best = _likeliest(others := _fits(rest))
    if not _settled(best):
        return None
    first, cases = _totals(rest.first, rest.cases)
    listed = share_between(best.family, *best.moments, *rest.limits(first)).clip(min=_UNDERFLOW)
    zero, one, two = lag_probability(best.family, *best.moments, np.arange(3.0))
    # A delay whose mode is truly zero falls from there on, so that fall is carried back to lag 0.
    zero = max(zero, one**2 / two) if one > two > 0 else zero
    expected = zero * (cases / listed)[first >= seen.start].sum()
    short = one > two or best.moments[0] < _SHORT_MEAN
    if short and (zeros < _SHORT_ZERO_EXCESS * expected or total - zeros < _SHORT_CASES):
        return None
    if zeros < _ZERO_EXCESS * expected or zeros - expected < _FAULT_EFFECT * total:
        return None
    gain = _with_free_zeros(seen, best) - _likeliest(fits).log_likelihood
    if special.chdtrc(1, 2 * max(gain, 0)) / 2 > _FAULT_CHANCE:
        return None
    words = (
        f"{zeros:,.0f} of {total:,.0f} delays are zero, where the others suggest about {expected:,.0f}. A "
        "missing date may have been filled in with the other date. If the zeros are real, give each lag's "
        "share with Delay(weights). The fit leaves out the excess of zero delays."
    )
    return rest, others, words


def _with_free_zeros(seen: SeenDelays, positive: FittedDelay) -> float:
    """The whole list's log likelihood, from the fit to its positive lags and a free chance of lag 0."""
    shortest, longest = seen.limits(seen.first)
    zero = seen.lag == 0
    later = share_between(positive.family, *positive.moments, shortest.clip(min=1), longest).clip(
        min=_UNDERFLOW
    )

    def energy(log_weight: float) -> float:
        weight = np.exp(log_weight) * (shortest == 0)
        return -float(seen.cases @ np.log(np.where(zero, weight, later) / (weight + later)))

    return (
        positive.log_likelihood
        - scipy.optimize.minimize_scalar(energy, bounds=(-15, 15), method="bounded").fun
    )


def _totals(days: Array, cases: Array) -> tuple[Array, Array]:
    distinct, which = np.unique(days, return_inverse=True)
    return distinct, np.bincount(which, cases)


def _doubts(seen: SeenDelays, fit: FittedDelay, moments: Moments) -> list[str]:
    # Of the lags that rounded dates allow, the shortest is the least likely to be taken for a stray.
    first, second = (span(rounding, days) for rounding, days in seen.dates_with_rounding)
    lags, at_lag = _totals((second[0] - first[1]).clip(min=0), seen.cases)
    family, total, followed, doubts = fit.family, at_lag.sum(), seen.followed, []
    if (
        moments.mean_se > _VAGUE * moments.mean
        or share_by_lag(family, moments.mean, moments.sd, np.array(followed)) < 1 - _MOST_UNSEEN
    ):
        doubts.append(
            f"The delay is poorly known from {total:,.0f} cases followed for up to {followed:.0f} days. "
            f"It has {moments.in_words()}, and may be longer than those errors suggest. {_WAIT}"
        )
    expected, shorter = (_ended_by(seen, fit, upto, lags=True) for upto in (lags, lags - 1))
    if (strays := total - shorter < _STRAY_CHANCE).any():
        doubts.append(
            f"{at_lag[strays].sum():,.0f} of {total:,.0f} delays, of {lags[strays][0]:.0f} days or more, "
            f"are far longer than the fitted {family} delay allows. They were kept, and lengthen it. "
            "Check their dates."
        )
    gap = np.abs(np.r_[at_lag.cumsum() - expected, at_lag.cumsum() - at_lag - shorter]).max() / total
    exact = not (seen.first_rounding or seen.second_rounding)
    if exact and gap > max(_MISFIT, _KOLMOGOROV / np.sqrt(total)):
        doubts.append(
            f"A {family} delay fits badly: the share of cases ended by some day is out by {gap:.0%}. "
            "Look for filled-in dates or a mix of sources, or give each lag's share with Delay(weights)."
        )
    return doubts


class _Likelihood:
    def __init__(self, seen: SeenDelays, growth: Array | float = 0.0) -> None:
        """`growth` is the daily growth rate of the cases around each first date."""
        firsts, self.first_of = np.unique(seen.first, return_inverse=True)
        self.first_cases = np.bincount(self.first_of, seen.cases)
        self.first, day, weight = _possible_days(seen.first_rounding, firsts)
        self.weight = weight * np.exp(
            (growth * np.ones(len(firsts)))[self.first] * (day - firsts[self.first])
        )
        self.weight /= np.bincount(self.first, self.weight)[self.first]
        self.shortest, self.longest = seen.limits(day)

        # Cases with exact dates and the same lag have the same numerator, so one row stands for them all.
        rounded = seen.first_rounding or seen.second_rounding
        kinds = np.arange(len(seen.cases)) if rounded else seen.second - seen.first
        _, rows, kind = np.unique(kinds, return_index=True, return_inverse=True)
        self.cases = np.bincount(kind, seen.cases)
        starts = pd.DataFrame({"first": self.first, "start": day, "weight": self.weight})
        row, day, weight = _possible_days(seen.second_rounding, seen.second[rows])
        ends = pd.DataFrame({"row": row, "first": self.first_of[rows][row], "end": day, "chance": weight})
        pairs = ends.merge(starts, on="first")
        pairs = pairs[pairs.end >= pairs.start]
        self.lags, column = np.unique(pairs.end - pairs.start, return_inverse=True)
        self.mixture = scipy.sparse.csr_array(
            (pairs.chance * pairs.weight, (pairs.row, column)), shape=(len(rows), len(self.lags))
        )

    def listed(self, family: Family, mean: float, sd: float) -> Array:
        """For each distinct first date, the probability that a case is in the list."""
        return np.bincount(
            self.first, self.weight * share_between(family, mean, sd, self.shortest, self.longest)
        )

    def energy(self, point: Array, family: Family) -> float:
        mean, sd = np.exp(point.cumsum())
        listed = self.listed(family, mean, sd)
        if not listed.min() > _UNDERFLOW:
            return np.inf
        chance = (self.mixture @ lag_probability(family, mean, sd, self.lags)).clip(min=_UNDERFLOW)
        return float(self.first_cases @ np.log(listed) - self.cases @ np.log(chance))


def _possible_days(rounding: Rounding | None, dates: Array) -> tuple[Array, Array, Array]:
    """Each day that a date may stand for: the date's position, the day, and its chance of being so dated."""
    first, last = span(rounding, dates)
    which, offset = np.nonzero(np.arange((last - first).max() + 1) <= (last - first)[:, None])
    day = first[which] + offset
    return which, day, np.where(day == dates[which], 1.0, rounding.share if rounding else 0.0)


def _fit_family(seen: SeenDelays, family: Family) -> FittedDelay:
    middles = [np.mean(span(rounding, days), axis=0) for rounding, days in seen.dates_with_rounding]
    mean = float(np.average(middles[1] - middles[0], weights=seen.cases).clip(0.01, MAX_DAYS / 2))
    fit = _maximum(likelihood := _Likelihood(seen), family, mean)
    if seen.first_rounding is None:
        return fit
    # While cases rise, more of a week's or a month's cases belong to its last days.
    firsts = np.unique(seen.first)
    first, last = seen.first_rounding.period(firsts)
    centres, period = np.unique((first + last) / 2, return_inverse=True)
    if len(centres) < 2:
        return fit
    eventual = likelihood.first_cases / likelihood.listed(family, *fit.moments).clip(min=_LEAST_SEEN)
    growth = np.gradient(np.log(np.bincount(period, eventual / (last - first + 1))), centres)
    return _maximum(_Likelihood(seen, growth[period]), family, mean)


def _maximum(likelihood: _Likelihood, family: Family, mean: float) -> FittedDelay:
    def energy(point: Array) -> float:
        return likelihood.energy(point, family)

    start = np.log([mean, 0.7])
    options = {"initial_simplex": start + 0.3 * np.eye(3, 2), "xatol": 1e-6, "fatol": np.inf, "maxiter": 2000}
    found = scipy.optimize.minimize(energy, start, method="Nelder-Mead", bounds=_BOUNDS, options=options)
    at, steps = found.x, _STEP * np.eye(2)
    curvature = np.array(
        [
            [energy(at + a + b) - energy(at + a - b) - energy(at - a + b) + energy(at - a - b) for a in steps]
            for b in steps
        ]
    ) / (4 * _STEP**2)
    moments, errors = np.exp(at.cumsum()), np.full(2, np.inf)
    inside = np.abs(at[:, None] - _BOUNDS).min() > _STEP
    if found.success and inside and np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature).min() > 0:
        covariance = np.linalg.inv(curvature)
        errors = moments * np.sqrt([covariance[0, 0], covariance.sum()])
    return FittedDelay(family, -found.fun, (moments[0], moments[1]), errors)
