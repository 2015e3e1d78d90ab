"""The share of each day's eventual count that has been seen so far, from a delay or from a triangle."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.data import chain_ladder
from pymc_rt.data.chain_ladder import Cells, Learnt, report_of
from pymc_rt.data.record import Remarks, Source
from pymc_rt.delays.delay import Delay
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array, fixed_generator
from pymc_rt.tools.series import day_after, day_label, time_index

_MOST_FACTORS = 3
# A factor that moves no log share by this much is not worth a parameter.
_NEGLIGIBLE = 1e-3
_DRAWS = 400
# With less than this seen of every day, the counts say next to nothing.
_LEAST_SEEN = 0.05
# No share is known better than this, so a tiny one has a large relative error, up to the given sd.
_SHARE_RESOLUTION, _LARGEST_ERROR = 0.01, 2.0
_TINY_SHARE = 1e-3
# A triangle's errors have heavier tails than the normal effects that stand for them, so those are widened.
HEAVY_TAILS = 1.25

# Two of each weekday's reports, or enough weekly ones to see them differ.
_LEAST_DAYS, _LEAST_REPORTS = 14, 4
# A delay is learnt only if the dates that are old enough to show it have this many cases.
_LEAST_CASES = 30
# Older rows would have no weight, and only cost time.
_MOST_DAYS_LEARNT = 364
# The tail that cannot have been seen: its slowest fall over a third of the delays seen, its largest size
# beside the cases seen, and its relative error.
_SLOWEST_FALL, _LARGEST_TAIL, _TAIL_ERROR = 0.75, 0.25, 0.7
# Small shares are noisy, so both thirds get these before their ratio is taken.
_TAIL_PRIOR = (0.03, 0.01)
# So many expected cases are not all missing by chance, and this share counts as hardly any.
_IMPLAUSIBLY_ABSENT, _RARELY = 10, 0.1
# With more of the reports than this absent or making up for others, too few are left to learn from.
_MOST_LEFT_OUT = 0.6
# A report that misses its due by so much, in logs and beyond chance, gets a warning.
_ODD_REPORT = 0.5
# A backlog gets a warning for so many reports, and a note for as many again. By then it has no weight.
_BACKLOG_REPORTS = {1: 28, 7: 8}
_OR_A_DELAY = "or give the delay itself, as truncation=Delay.gamma(mean, sd)."
_UNITS = {1: "days", 7: "weeks"}


@dataclass(frozen=True)
class Completeness:
    """By day: log share = log(`share`) + `factors` @ standard normals + the day's own error of sd `noise`."""

    share: Array
    factors: Array
    noise: Array
    remarks: Remarks


class _Triangle(NamedTuple):
    added: Array  # NaN where not observed
    first: int  # the day number of the first day that the first row covers
    step: int
    label: int | pd.Timestamp  # of the first row

    def row_of(self, days: Array) -> Array:
        return (days - self.first) // self.step

    @property
    def latest(self) -> Array:
        """Each row's last observed delay, or -1."""
        return np.where(np.isnan(self.added), -1, np.arange(self.added.shape[1])).max(axis=1)

    @property
    def reports(self) -> Array:
        """For each observed cell, the row number of its report's date."""
        return np.add(*np.nonzero(~np.isnan(self.added)))


def completeness(
    truncation: Delay | pd.DataFrame, days: pd.Index, last_report_day: Hashable, dated_by: str | None = None
) -> Completeness:
    """What has been seen of each of `days` in data whose last day is `last_report_day`.

    A triangle shows the date of its own last report, and that is used if it is later. Its rows are
    dated as `dated_by` says, or else as its file was.
    """
    numbers, last = _day_numbers(days), _day_numbers(pd.Index([last_report_day]))[0]
    if isinstance(truncation, Delay):
        result = _from_delay(truncation, last - numbers)
    else:
        triangle = _read(truncation, isinstance(days, pd.DatetimeIndex), dated_by)
        result = _from_triangle(triangle, numbers, last)
    if result.share.max() < _LEAST_SEEN:
        raise InputError(
            f"The truncation leaves next to nothing seen: at most {result.share.max():.0%} of any day. "
            "Check that it is in days, or start the fit earlier."
        )
    return result


def reported_by(frame: pd.DataFrame, day: Hashable, dated_by: str | None = None) -> pd.DataFrame:
    """The triangle as it stood on that day."""
    triangle = _read(frame, isinstance(day, pd.Timestamp), dated_by)
    rows, today = _day_numbers(time_index(frame.index, "the triangle")), _day_numbers(pd.Index([day]))[0]
    last_days = rows - rows.min() + triangle.first + triangle.step - 1
    reports = np.add.outer(last_days, triangle.step * np.array(_column_delays(frame.columns)))
    return frame.astype("Float64").astype(float).where(reports <= today)[last_days <= today]


def _day_numbers(days: pd.Index) -> Array:
    if pd.api.types.is_numeric_dtype(days):
        return days.to_numpy(np.int64)
    return pd.DatetimeIndex(days).tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64)


def _from_delay(delay: Delay, age: Array) -> Completeness:
    def shares(weights: Array) -> Array:
        seen = weights.cumsum(axis=-1)
        return (seen / seen[..., -1:])[..., age.clip(0, seen.shape[-1] - 1)] * (age >= 0)

    share, loadings = shares(delay.weights), np.zeros((len(age), 0))
    if delay.uncertain:
        # A fixed seed, because these draws only measure a covariance.
        logs = np.log(shares(delay.drawn(_DRAWS, fixed_generator())) + _TINY_SHARE)
        loadings = (logs - logs.mean(axis=0)).T / np.sqrt(_DRAWS)
    note = f"The last counts are taken to be incomplete, by {delay.description}."
    return Completeness(share, *_leading(loadings, np.zeros(len(age))), Remarks([note]))


def _leading(loadings: Array, noise: Array) -> tuple[Array, Array]:
    """The main directions of the common errors, and the noise with what they leave out."""
    if not loadings.any():
        return loadings[:, :0], noise
    directions = np.linalg.svd(loadings, full_matrices=False)[2][:_MOST_FACTORS]
    factors = loadings @ directions.T
    factors = factors[:, np.abs(factors).max(axis=0) > _NEGLIGIBLE]
    factors[np.abs(factors).max(axis=1, initial=0) < _NEGLIGIBLE / 10] = 0.0
    left_out = np.maximum((loadings**2).sum(axis=1) - (factors**2).sum(axis=1), 0)
    return factors * np.where(factors.sum(axis=0) < 0, -1, 1), np.sqrt(noise**2 + left_out)


def _from_triangle(triangle: _Triangle, days: Array, last: int) -> Completeness:
    as_of, unit = int(triangle.reports.max()), _UNITS[triangle.step]
    silent = chain_ladder.silent_end(triangle.added, triangle.step)
    triangle = triangle._replace(added=np.where(silent, np.nan, triangle.added))
    skipped = max(as_of - _MOST_DAYS_LEARNT // triangle.step - triangle.added.shape[1], 0) // 7 * 7
    cells, gaps = _usable(triangle, skipped)
    cells, backlogs = chain_ladder.without_backlogs(cells)
    cells, cut_short = _long_enough(cells, as_of - skipped)
    learnt = chain_ladder.learn(cells, as_of - skipped)
    how = "The share of each count seen so far was learnt from the triangle, mostly from its latest reports."
    notes = [how, *gaps]
    if cut_short:
        learnt, tail = _with_tail(learnt, unit)
        if tail >= _SHARE_RESOLUTION:
            notes.append(
                f"The triangle is too short to show delays over {cells.added.shape[1] - 1} {unit}. "
                f"From the fall of the shorter ones, {tail:.0%} of cases are taken to come later."
            )

    row, behind = triangle.row_of(days), int(triangle.row_of(np.array(last))) - as_of
    if behind > 0:
        age = as_of + behind - row
        notes.append(
            f"The counts run {behind} {unit} past the triangle's last report. They are taken to be "
            "up to date, and the delay not to have changed since."
        )
    else:
        # A row whose last reports were not observed is only as old as the last that was.
        age, latest = as_of - row, triangle.latest[row.clip(0, len(triangle.added) - 1)]
        width = triangle.added.shape[1]
        stalled = (row >= 0) & (row < len(triangle.added)) & (latest < np.minimum(age, width - 1))
        age = np.where(stalled & ((latest >= 0) | (age < width)), latest, age)
        if behind < 0:
            notes.append(
                f"The triangle's last report is {-behind} {unit} after the last count. The counts are "
                "taken to include everything up to that report."
            )

    at = (row % len(learnt.share), age.clip(0, learnt.share.shape[1] - 1))
    share = np.maximum(learnt.share[at], _TINY_SHARE)
    # The more is unseen, the more a share can be off by its resolution.
    variance = learnt.noise[at] ** 2 + (_SHARE_RESOLUTION * (1 - share) / share) ** 2
    cases = np.nansum(triangle.added, axis=1).clip(1)[row.clip(0, len(triangle.added) - 1)]
    noise = np.minimum(np.sqrt(variance + learnt.batches[at] / cases), _LARGEST_ERROR)
    reported = age >= 0
    loadings = (HEAVY_TAILS * learnt.loadings[at]).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    factors, noise = _leading(loadings * reported[:, None], noise * reported)
    cautions = ["The last report added nothing, and is taken not to have come yet."] * bool(silent.any())
    for report, size in backlogs.items():
        ago, reach = as_of - skipped - report, _BACKLOG_REPORTS[triangle.step]
        if ago < 2 * reach:
            (cautions if ago < reach else notes).append(_backlog_words(triangle, report + skipped, size))
    if learnt.surprise > _ODD_REPORT:
        cautions.append(
            "A recent report added oddly few or many cases to earlier dates, as around a holiday. The "
            "nowcast and the latest R are less sure than usual. If there was one, give holidays "
            "(--holidays)."
        )
    return Completeness(share * reported, factors, noise, Remarks(notes, cautions))


def _backlog_words(triangle: _Triangle, report: int, cases: float) -> str:
    day = day_after(triangle.label, int(report) * triangle.step)
    when = "the week of " * (triangle.step > 1) + day_label(day)
    change, error = ("added a backlog of", "low") if cases > 0 else ("removed", "high")
    return (
        f"The report of {when} {change} about {abs(cases):,.0f} older cases. The counts keep that change, "
        "but the delay was not learnt from that report. If another like it comes, the nowcast will prove "
        f"too {error}."
    )


def _usable(triangle: _Triangle, skipped: int) -> tuple[Cells, list[str]]:
    """The cells to learn from, after `skipped` rows, and a note if reports were missed."""
    # The first report holds the backlog.
    due = report_of(triangle.added) > triangle.reports.min()
    due = (due & (np.arange(triangle.added.shape[1]) <= triangle.latest[:, None]))[skipped:]
    added = triangle.added[skipped:]
    absent = chain_ladder.absent_cells(added, triangle.step)
    missed = chain_ladder.missed_cells(absent, due, triangle.step)
    # Delay 1 is the first that shows how a count grows.
    if missed.any() and ((missed | absent) & due)[:, 1:2].sum() > _MOST_LEFT_OUT * due[:, 1:2].sum():
        note = "Many reports were missed, so the cases of each were shared among the delays that it covers."
        return Cells(chain_ladder.spread(added, absent), due, triangle.step), [note]
    note = "Reports that were missed, and those that made up for them, were not learnt from."
    return Cells(np.nan_to_num(added), due & ~missed, triangle.step), [note] if missed.any() else []


def _too_short(reason: str) -> InputError:
    problem = f"The triangle has too little history to learn the delay from: {reason}."
    return InputError(f"{problem} Give a longer triangle, {_OR_A_DELAY}")


def _long_enough(cells: Cells, as_of: int) -> tuple[Cells, bool]:
    """The delays that enough cases show, and whether longer ones may lie beyond them."""
    width = cells.added.shape[1]
    cases = (cells.added.cumsum(axis=1).clip(0) * cells.usable).sum(axis=0)
    shown = int(np.flatnonzero(cases >= _LEAST_CASES).max(initial=-1)) + 1
    cells = Cells(cells.added[:, :shown], cells.usable[:, :shown], cells.step)
    if shown < min(width, 2) or not cells.added[cells.usable].any():
        raise _too_short(f"fewer than {_LEAST_CASES} cases were followed from one report to the next")
    history = as_of - cells.first_report + 2
    if history < (needed := max(_LEAST_DAYS // cells.step, _LEAST_REPORTS)):
        raise _too_short(f"{history} {_UNITS[cells.step]} of reports, where {needed} are needed")
    # If few rows have reached the last column, it is only the longest delay that there was time to see.
    return cells, shown < width or bool(cells.usable[:, -1].sum() < needed and width > 1)


def _with_tail(learnt: Learnt, unit: str) -> tuple[Learnt, float]:
    """Carry on the fall from the middle third of the delays to the last. Also gives the share so added."""
    width = learnt.share.shape[1]
    third = max(width // 3, 1)
    seen = np.r_[0, learnt.share.mean(axis=0)]
    middle, late = np.diff(seen[[-1 - 2 * third, -1 - third, -1]]).clip(0)
    fall = min((late + _TAIL_PRIOR[1]) / (middle + _TAIL_PRIOR[0]), _SLOWEST_FALL)
    tail = late * fall / (1 - fall)
    if tail > _LARGEST_TAIL:
        raise _too_short(f"cases are still coming in fast after {width - 1} {unit}, the longest it can show")
    more = int(third * np.log(_NEGLIGIBLE) / np.log(fall))
    unseen = tail / (1 + tail) * np.r_[np.ones(width), fall ** (np.arange(1, more + 1) / third)]
    unseen[-1] = 0
    ages = np.arange(width + more).clip(max=width - 1)
    share, loadings, noise, batches = (values[:, ages] for values in learnt[:4])
    loadings = np.dstack([loadings, np.broadcast_to(_TAIL_ERROR * unseen, share.shape)])
    return Learnt(share * (1 - unseen), loadings, noise, batches, learnt.surprise), tail / (1 + tail)


def _read(frame: pd.DataFrame, dated: bool, dated_by: str | None) -> _Triangle:
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError(f"The truncation must be a triangle, by date and by delay, {_OR_A_DELAY}")
    index, delays = time_index(frame.index, "the triangle"), _column_delays(frame.columns)
    if isinstance(index, pd.DatetimeIndex) != dated:
        wanted = "dates" if dated else "day numbers"
        raise InputError(f"The counts are indexed by {wanted}, so the triangle must be too. Set its index.")
    days = _day_numbers(index)
    try:
        cells = frame.astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError("The triangle's cells must be numbers of cases, or NaN if not yet seen.") from None
    added = cells[np.argsort(days)][:, np.argsort(delays)]
    if np.isinf(added).any() or np.isnan(added).all():
        raise InputError("The triangle's cells must be finite numbers of cases, and not all NaN.")
    steps = set(np.diff(np.sort(days)).tolist()) or {1}
    if steps not in ({1}, {7}):
        raise InputError(
            f"The triangle's rows are {' or '.join(map(str, sorted(steps)[:3]))} days apart. Give one row "
            "for every day or every week, with zeros where there were no cases."
        )
    _check_increments(added)
    step = steps.pop()
    first = days.min() - (0 if (dated_by or Source.of(frame).dated_by) == "start" else step - 1)
    return _Triangle(added, first, step, index.min())


def _column_delays(columns: pd.Index) -> list[int]:
    matches = [re.fullmatch(r"(?:[^\W\d]+ ?)?(\d+)(?:\.0)?", str(label).strip()) for label in columns]
    delays = [int(match[1]) if match else -1 for match in matches]
    if sorted(delays) != list(range(len(delays))):
        shown = ", ".join(map(repr, columns[:6].tolist())) + ", ..." * (len(columns) > 6)
        raise InputError(
            f"The triangle's columns must be the delays 0, 1, 2, ... in steps of its rows, each once, "
            f"not {shown}. Put the dates in the index, and give zeros for a delay without cases."
        )
    return delays


def _check_increments(added: Array) -> None:
    """Refuse the two usual slips, both of which would give a wrong share without a sign."""
    future, gained = report_of(added) >= len(added), np.nan_to_num(added).clip(0)
    mean_delay = gained.sum(axis=0) @ np.arange(added.shape[1]) / max(gained.sum(), 1)
    if (added[future] == 0).all() and gained[-7:].sum(axis=1).mean() * mean_delay >= _IMPLAUSIBLY_ABSENT:
        raise InputError(
            "The triangle has only zeros for reports after its last row's date. If those days have not come, "
            "put NaN there: a zero means that the day came and added nothing."
        )
    changes = np.diff(added, axis=1)
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    # Added cases die away with the delay. Running totals rise, and then level off.
    if rises < _IMPLAUSIBLY_ABSENT or falls > _RARELY * rises:
        return
    last = np.flatnonzero(np.isfinite(changes).any(axis=0))[-1]
    if np.nansum(changes[:, last]) < _RARELY * np.nansum(added[:, last + 1]):
        raise InputError(
            "The triangle's rows hardly ever fall, so they look like running totals. Give the cases added at "
            "each delay: triangle - triangle.shift(axis=1, fill_value=0)."
        )
