"""The latent model as the kernel's arrays: its data, the order of its unknowns, and its linearisation."""

import heapq

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from pymc_rt.arrays import Array
from pymc_rt.kernels.compat.vectors import padded
from pymc_rt.kernels.latent.density import Linear, Problem
from pymc_rt.kernels.latent.front import Layout
from pymc_rt.models.latent_data import LatentData, trend_terms

# From this count on, a report's likelihood is near enough to a parabola about its own logarithm.
_LARGE_COUNT = 10
# The renewal equation is straightened on this many days before those that the reports have yet to show.
_TAIL_MARGIN = 7


def _by_day(data: LatentData, values: Array, fill: float = 0) -> Array:
    daily = np.full((data.days, *values.shape[1:]), fill, dtype=values.dtype)
    daily[data.last_day] = values
    return daily


def by_term(values: Array) -> Array:
    """From the trend's rows, steps and bends, to the kernel's order: each day's bend, then its step."""
    return np.array(values[::-1].swapaxes(0, 1).reshape(-1, *values.shape[2:]), order="C")


def _longest_first(weights: Array) -> Array:
    return np.pad(weights, (0, -len(weights) % padded(1)))[::-1].copy()


def problem_of(data: LatentData) -> Problem:
    (weights, fixed, scaled), turns = data.components, data.turns
    cells, term_weights = map(by_term, trend_terms(data.days))
    # The slopes come after x.
    unknowns = np.where(cells < data.days, cells, cells + data.days)
    return Problem(
        generation=_longest_first(data.generation),
        delay=_longest_first(data.delay),
        history=padded(data.history),
        mean_generation=data.mean_generation,
        imported=np.array(data.imported, dtype=float),
        fixed_variance=data.fixed_variance,
        share=np.array(data.share, dtype=float),
        week=np.array(data.week, order="C"),
        share_effects=np.array(data.share_effects, dtype=float, order="C"),
        truncated=int(np.append(data.share_effects.any(axis=1), True).argmax()),
        first_day=_by_day(data, data.first_day.astype(np.int64), -1),
        counts=_by_day(data, data.count.astype(float)),
        log_weight=_by_day(data, np.log(weights)),
        fixed_dispersion=_by_day(data, fixed),
        scaled_dispersion=_by_day(data, scaled),
        term_unknowns=unknowns,
        term_weights=term_weights,
        turn_probability=by_term(np.stack([1 - turns.probability, turns.probability], axis=-1)),
        term_scale=by_term(turns.scale),
        has_rate=by_term(turns.has_rate),
        priors=np.array(list(data.priors.values())),
        seed_prior=np.array(data.seed_prior),
    )


def layout_of(data: LatentData, problem: Problem) -> Layout:
    days, weekdays, shares = data.days, data.week.shape[1], data.share_effects.shape[1]
    time = np.arange(-1, days)
    # The last day with a term in each x, beginning with the history's.
    reported = np.searchsorted(data.first_day - len(data.delay) + 1, time, side="right") - 1
    x_until = np.maximum(time + len(data.generation), np.where(reported >= 0, data.last_day[reported], 0))
    first = np.r_[np.tile(time[1:], 3), np.zeros(1 + weekdays), np.full(shares, problem.truncated)]
    last = np.r_[
        max(x_until[0], 1),
        time[2:] + 1,
        x_until[1:],
        time[1:] + 1,
        x_until[0],
        np.full(weekdays + shares, days),
    ]
    first, last = (np.minimum(each, days - 1).astype(np.int64) for each in (first, last))
    entering, leaving = np.argsort(first, kind="stable"), np.argsort(last, kind="stable")
    enters, leaves = np.searchsorted(first[entering], time + 1), np.searchsorted(last[leaving], time + 1)
    width = padded(int((enters[1:] - leaves[:-1]).max()))
    slot, held, free = (
        np.zeros(len(first), dtype=np.int64),
        np.zeros((days, width), dtype=np.int64),
        list(range(width)),
    )
    for t in range(days):
        held[t] = held[t - 1]
        for unknown in entering[enters[t] : enters[t + 1]]:
            slot[unknown] = heapq.heappop(free)
            held[t, slot[unknown]] = unknown
        for unknown in leaving[leaves[t] : leaves[t + 1]]:
            heapq.heappush(free, int(slot[unknown]))
    day = np.r_[np.tile(time[1:], 3), 0, np.full(weekdays + shares, -1)]
    return Layout(entering, enters, leaving, leaves, slot, day, held, int((last - first)[day >= 0].max()) + 1)


def with_history(problem: Problem, theta: Array) -> Array:
    """x, after the straight line that precedes it."""
    days = len(problem.counts)
    before = theta[3 * days] - np.arange(problem.history)[::-1] * theta[0] / problem.mean_generation
    return np.concatenate([before, theta[days : 2 * days]])


def linearised(
    data: LatentData,
    problem: Problem,
    layout: Layout,
    theta: Array,
    log_phi: Array,
    log_mean: Array,
    variance: Array,
) -> Linear:
    """About θ, through the given log Φ, log μ and v. Their tuning means fit better than their values at θ."""
    days, history, lags, delays = data.days, problem.history, len(problem.generation), len(problem.delay)
    x, time = with_history(problem, theta), np.arange(days)
    rows = np.zeros((days, 2, layout.held.shape[1]))

    def add(kind: int, day: Array, unknown: Array | int, slope: Array | float) -> None:
        np.add.at(rows, (day, np.array(kind), layout.slot[unknown]), slope)

    def add_x(kind: int, day: Array, of: Array, slope: Array) -> None:
        """The x of the days `of`. Those before day 0 are the seed's level, less a multiple of ρ_0."""
        add(kind, day[:, None], np.where(of < 0, 3 * days, days + of), slope)
        add(kind, day, 0, (slope * np.minimum(of + 1, 0)).sum(axis=1) / problem.mean_generation)

    earlier = sliding_window_view(x, lags)[history - lags :][:days]
    phi_slopes = problem.generation * np.exp(earlier)
    phi_slopes /= (phi_slopes.sum(axis=1) + problem.imported)[:, None]
    phi_offset = log_phi - (phi_slopes * earlier).sum(axis=1)
    add(0, time, days + time, 1.0)
    add(0, time, time, -1.0)
    add_x(0, time, time[:, None] + np.arange(-lags, 0), -phi_slopes)

    effects, weekdays = theta[3 * days + 1 :], data.week.shape[1]
    pattern = np.exp(data.week @ effects[:weekdays])
    factor = data.share * pattern[time % 7] * np.exp(data.share_effects @ effects[weekdays:])
    end = np.repeat(data.last_day, data.span)
    day = np.arange(len(end)) + np.repeat(data.first_day - data.span.cumsum() + data.span, data.span)
    parts = (
        factor[day, None] * problem.delay * np.exp(sliding_window_view(x, delays)[history + 1 - delays + day])
    )
    parts /= np.bincount(end, parts.sum(axis=1), days)[end, None]
    add_x(1, end, day[:, None] + np.arange(1 - delays, 1), parts)
    by_effect = np.hstack(
        [(data.week - pattern @ data.week / pattern.sum())[day % 7], data.share_effects[day]]
    )
    add(1, end[:, None], np.arange(3 * days + 1, len(theta)), parts.sum(axis=1)[:, None] * by_effect)

    offsets = np.column_stack([-phi_offset, -(rows[:, 1] * theta[layout.held]).sum(axis=1)])
    mean, count = np.exp(log_mean), np.maximum(problem.counts, 1)
    gap = log_mean - np.log(count)
    secant = np.where(count < _LARGE_COUNT, 0.0, count * special.exprel(gap))
    shown = np.flatnonzero(data.share[: data.last_day[-1] + 1] > 1 / 2).max(initial=0)
    tail = max(int(shown - data.delay @ np.arange(len(data.delay)) - _TAIL_MARGIN), 1)
    # Only the noise that the reports do not reveal adds to a sum, and on the tail the renewal is exact.
    hidden, by_report = (
        1 - data.delay @ data.delay,
        np.bincount(end, 1 / np.repeat(data.span, data.span) ** 2, days),
    )
    in_phi = (
        (phi_slopes.sum(axis=1) - (phi_slopes**2).sum(axis=1))
        * (time < tail)
        * max(hidden, 1 - by_report.mean())
    )
    convexity = np.column_stack([-in_phi, 1 - (1 - hidden) * by_report]) / 2
    infections = np.exp(theta[:days] + log_phi)
    return Linear(
        phi_slopes, phi_offset, tail, rows, offsets, convexity, variance.copy(), infections, mean, secant
    )
