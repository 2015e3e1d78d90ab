"""What a run's own past adds to the law: its predictors, the time of year, and how far places err together.

The law is applied to each past week of each place. Its errors are regressed on what was known then, by
ridge regression with Student weights, pooled over the places. A predictor counts only as far as the evidence
says that it tells more than the series itself. `examples/law/correction.py` scores other priors.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rt.data.context import Correction
from pymc_rt.data.rules import WEEK
from pymc_rt.forecasting import law
from pymc_rt.tools.arrays import Array


class Priors(NamedTuple):
    # The sd of the coefficients of weekly changes, and of those of whole forecasts.
    change: float = 0.3
    forecast: float = 0.35
    # The log odds that a predictor is of use.
    useful: float = -1.5
    # So many places in one week tell as much as their number to this power of independent ones.
    independence: float = 0.25
    # The sd in days over which an error recurs at its time of year, and its sd after one week.
    season_days: float = 7.0
    season_error: float = 0.15
    # The correlation of two places' errors, and the weeks of evidence that it is worth.
    correlation: float = 0.35
    correlation_weeks: float = 10.0


# The weeks and the largest places that are learnt from, and the last weeks that a forecast may start in.
_WEEKS_LEARNT, _PLACES_LEARNT, _ORIGINS = 160, 60, 4
# The weeks ahead on which a predictor and the correlation are judged.
_NEAR, _YEAR_DAYS = 4, 365.25


class Weekly(NamedTuple):
    """One place's values and its predictors', in the same weeks. The run has `behind` later weeks."""

    values: Array
    is_level: bool
    predictors: Mapping[str, Array]
    behind: int = 0
    # The sum of the others tells nothing that they do not.
    is_total: bool = False


class _Hindcast(NamedTuple):
    """The law's forecasts from past weeks. Arrays are by week, place, and week ahead or back."""

    median: Array
    error: Array
    # The Student quantile of the error, and its weight in a regression.
    quantile: Array
    weight: Array
    # The last three changes, the latest first, and the last value.
    changes: Array
    last: Array


def _hindcast(panel: Array, is_level: Array, weeks: int, priors: Priors) -> _Hindcast:
    """From the last `weeks` of a panel, which is by week and place."""
    empty = np.full((len(panel), law.PAST_WEEKS), np.nan)
    pasts = np.stack([(law.windows(row) if np.nansum(row) else empty)[-weeks:] for row in panel.T], axis=1)
    future = np.stack([law.later_weeks(row)[-weeks:] for row in panel.T], axis=1)
    known = np.isfinite(panel[-weeks:] + pasts[..., -3]) & (np.nansum(pasts[..., -8:], axis=-1) > 0)
    is_level, recent = np.broadcast_to(is_level, known.shape), law.recent_changes(pasts, is_level)
    peers = np.nanmedian(np.where(known[..., None], recent, np.nan), axis=1, keepdims=True)
    peers = np.where(known.sum(axis=1)[:, None, None] > 2, peers, np.nan) + np.zeros(recent.shape)
    median, below, above = found = np.full((3, *future.shape), np.nan)
    found[:, known] = law.shipped_law()(law.inputs_of(pasts[known], is_level[known], peers[known]))[:3]
    offset, last = law.offset_of(pasts, is_level)[..., None], pasts[..., -1:]
    error = np.log((future + offset) / (last + offset)) - median
    quantile = error / np.where(error < 0, below, above)
    # The high weeks of a series decide a forecast's worth.
    height = ((last + offset) / (np.nanmean(pasts[..., -52:], axis=-1, keepdims=True) + offset)).clip(0.1, 3)
    places = np.isfinite(error).sum(axis=1, keepdims=True).clip(1) ** (1 - priors.independence)
    weight = height / (below * above) * (law.DEGREES + 1) / (law.DEGREES + quantile**2) / places
    # The errors of long forecasts overlap.
    weight /= np.maximum(np.arange(1, law.WEEKS_AHEAD + 1) / _NEAR, 1)
    changes = np.where(known[..., None], recent[..., :-4:-1], np.nan)
    return _Hindcast(median, np.nan_to_num(error), quantile, np.nan_to_num(weight), changes, panel[-weeks:])


def _seasonal(past: _Hindcast, priors: Priors) -> Array:
    """By week, one place and week ahead: the mean error at that time of earlier years, shrunk toward 0."""
    ago = WEEK * np.subtract.outer(*[np.arange(len(past.error))] * 2)
    apart = (ago + _YEAR_DAYS / 2) % _YEAR_DAYS - _YEAR_DAYS / 2
    nearness = np.exp(-((apart / priors.season_days) ** 2) / 2) * (ago > WEEK * law.WEEKS_AHEAD)
    precision = 1 / (priors.season_error**2 * np.arange(1, law.WEEKS_AHEAD + 1))
    totals, weights = (nearness @ values.sum(axis=1) for values in (past.weight * past.error, past.weight))
    return (totals / (weights + precision))[:, None]


def _terms(*terms: Array) -> Array:
    """By week, place, week ahead and term, with 0 where one is not known."""
    return np.nan_to_num(np.stack(np.broadcast_arrays(*terms), axis=-1))


def _by_lag(changes: Array) -> list[Array]:
    return np.split(changes.clip(-1, 1), changes.shape[-1], axis=-1)


def _ridge(terms: Array, sds: Sequence[float], past: _Hindcast) -> tuple[Array, float]:
    """The coefficients by week ahead, and the mean over the near weeks of the log evidence against none."""
    rows = terms.reshape(-1, *terms.shape[2:]).transpose(1, 0, 2)
    weighted = (rows * past.weight.reshape(-1, law.WEEKS_AHEAD).T[..., None]).transpose(0, 2, 1)
    precision = weighted @ rows + np.diag(np.power(sds, -2.0))
    pull = weighted @ past.error.reshape(-1, law.WEEKS_AHEAD).T[..., None]
    coefficients = np.linalg.solve(precision, pull)
    fit = (coefficients * pull).sum(axis=(1, 2))
    evidence = (fit - np.linalg.slogdet(precision)[1]) / 2 - np.log(sds).sum()
    return coefficients[..., 0], float(evidence[:_NEAR].mean())


def _correlation(past: _Hindcast, priors: Priors) -> float:
    """That of two places' normal scores in the near weeks. Large places and high weeks decide a sum."""
    scores = special.ndtri(special.stdtr(law.DEGREES, past.quantile[..., :_NEAR]))
    sizes = np.where(np.isfinite(scores), past.last[..., None], 0.0)
    totals, scores = sizes.sum(axis=1, keepdims=True), np.nan_to_num(scores)
    shares = np.nan_to_num(sizes / totals)
    pairs = shares * (1 - shares)
    weights = np.sqrt(totals[:, 0]) * (pairs.sum(axis=1) > 0)
    if not weights.any():
        return priors.correlation
    weights = np.nan_to_num(weights / weights[weights > 0].mean() / pairs.sum(axis=1), posinf=0.0)
    products = (shares * scores).sum(axis=1) ** 2 - ((shares * scores) ** 2).sum(axis=1)
    assumed = priors.correlation_weeks * _NEAR
    variance = (weights * (pairs * scores**2).sum(axis=1)).sum() + assumed
    return float(np.clip(((weights * products).sum() + assumed * priors.correlation) / variance, 0, 0.95))


def corrections(places: Sequence[Weekly], priors: Priors | None = None) -> list[Correction]:
    # Means over weeks or places that are all unknown.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return _corrections(places, priors or Priors())


def _panel(places: Sequence[Weekly], predictor: str | None = None) -> Array:
    panel = np.full((_WEEKS_LEARNT + law.PAST_WEEKS, len(places)), np.nan)
    for column, place in enumerate(places):
        values = place.values if predictor is None else place.predictors.get(predictor, np.zeros(0))
        values = np.append(values, np.full(place.behind, np.nan))[-len(panel) :]
        panel[len(panel) - len(values) :, column] = values
    return panel


def _corrections(places: Sequence[Weekly], priors: Priors) -> list[Correction]:
    panel, is_level = _panel(places), np.array([place.is_level for place in places])
    by_size = np.argsort(-np.nansum(panel, axis=0), kind="stable")
    learnt = ([column for column in by_size if not places[column].is_total] or [0])[:_PLACES_LEARNT]
    weeks = int(np.clip(len(panel) - np.isfinite(panel).any(axis=1).argmax(), _ORIGINS, _WEEKS_LEARNT))
    past = _hindcast(panel[:, learnt], is_level[learnt], weeks, priors)
    now = _hindcast(panel, is_level, _ORIGINS, priors)
    season = _seasonal(past, priors)
    terms, todays = [_terms(season + 0 * past.error)], [_terms(season[-_ORIGINS:] + 0 * now.error)]
    # For each term: its prior, the probability that it is of use, and whether it holds the last change.
    sds, chances, of_last = [priors.forecast], [1.0], [0.0]
    overall = np.nanmedian(past.changes, axis=1, keepdims=True)
    of_series = _terms(*_by_lag(past.changes), *_by_lag(overall), past.median, np.ones(1))
    its_sds = series_sds = [priors.change] * 6 + [priors.forecast] * 2
    for name in dict.fromkeys(name for place in places for name in place.predictors):
        other, levels = _panel(places, name), np.ones(len(places), dtype=bool)
        before = _hindcast(other[:, learnt], levels[learnt], weeks, priors)
        shared = np.nanmean((before.changes - past.changes)[..., :2].clip(-1, 1), axis=1, keepdims=True)
        shared, its_season = shared * (len(places) > 2), _seasonal(before, priors)
        lately = _hindcast(other, levels, _ORIGINS, priors)
        for found, its, ours in ((terms, before, past), (todays, lately, now)):
            gaps, last = its.changes - ours.changes, slice(-len(its.error), None)
            # A place that lacks the predictor goes without.
            lacking = 0 * gaps[..., :1]
            pooled = _by_lag(shared[last] + lacking)
            changes = *_by_lag(gaps), *_by_lag(its.changes[..., :1] + lacking), *pooled
            found.append(_terms(*changes, its.median - ours.median, its_season[last] + lacking))
        evidence = _ridge(np.concatenate([of_series, terms[-1]], axis=-1), series_sds + its_sds, past)[1]
        chance = special.expit(evidence - _ridge(of_series, series_sds, past)[1] + priors.useful)
        sds, chances = sds + its_sds, chances + [chance] * len(its_sds)
        of_last += [1.0] + [0.0] * (len(its_sds) - 1)
    coefficients = _ridge(np.concatenate(terms, axis=-1), sds, past)[0] * chances
    # Errors that reversed from one year to the next are chance.
    coefficients[:, 0] = coefficients[:, 0].clip(0)
    shifts = (np.concatenate(todays, axis=-1) * coefficients).sum(axis=-1) * np.isfinite(now.median)
    has_term = np.concatenate(todays, axis=-1)[-1, :, 0] != 0
    slopes = -(has_term * of_last) @ coefficients.T
    correlation = _correlation(past, priors) * (len(places) > 1)
    return [
        Correction(
            shifts[::-1, column][place.behind :].round(4).tolist(),
            np.nan_to_num(now.last[::-1, column][place.behind :]).tolist(),
            slopes[column].round(4).tolist(),
            round(correlation, 3),
        )
        for column, place in enumerate(places)
    ]
