"""Add up age groups, sexes and the like, but never a total with its parts."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rt.reading import places
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, combined, count_distinct, names, tells_apart
from pymc_rt.reading.cumulative import says_cumulative
from pymc_rt.reading.dates import is_date, spacing
from pymc_rt.reading.messages import RowError, option, plural, quoted
from pymc_rt.reading.numbers import is_numeric
from pymc_rt.reading.places import Records
from pymc_rt.reading.source import check_cells

_WHOLE = words.Words("both beide ambos ambas deux entrambi any everyone persons tot")
_QUALIFIER = words.Words("sexes genders group groups combined les ans edades geschlechter")
_SEX_CODES = {"m", "f", "w", "h", "u", "d", "x"}
_OTHER = words.Words("unknown unbekannt inconnu desconocido other missing divers mannlich weiblich")
# A table that lists no zeros leaves out the rows of groups that are at times as small as this.
_SMALL = 10


def summed(records: Records, strata: Sequence[Column], cumulative: bool | None, notes: list[str]) -> Records:
    """One record for each day and whatever else tells the rows apart."""
    assert records.values is not None
    group = groups(records, strata)
    refuse_totals(records, strata, group)
    series = combined(group, *(stratum.codes for stratum in strata))
    days = _calendar(records.days)
    day_codes = np.searchsorted(days, records.days)
    check_cells(len(days), series.max() + 1)
    matrix = np.full((len(days), series.max() + 1), np.nan)
    absent = np.ones(matrix.shape, dtype=bool)
    matrix[day_codes, series], absent[day_codes, series] = records.values, False
    members = [np.unique(series[group == code]) for code in range(group.max() + 1)]
    listed = np.column_stack([~absent[:, parts].all(axis=1) for parts in members])
    running = cumulative or (cumulative is None and records.header in words.CUMULATIVE)
    if not running and np.mean(records.values == 0) < 0.01:
        omitted = _omitted_zeros(matrix, absent, members, cumulative)
        if any(is_date(stratum.cell(0)) for stratum in strata):
            omitted |= (
                absent & listed[:, group[np.unique(series, return_index=True)[1]]]
            )  # Reports of no case.
        matrix[omitted] = 0
        listed |= np.column_stack([omitted[:, parts].all(axis=1) for parts in members])
        if zeros := int(omitted.sum()):
            notes.append(f"{plural(zeros, 'absent row')} counted as 0, since the file lists no zeros")
    withheld = places.withheld_cells(records, matrix.shape, day_codes, series)
    day, place = np.nonzero(listed)

    def by_group(reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.column_stack([reduce(parts) for parts in members])[day, place]

    values = by_group(lambda parts: places.add_started(matrix[:, parts], withheld[:, parts]))
    notes.append(f"summed over {names(strata)}")
    if unknown := int((np.isnan(values) & by_group(lambda parts: ~np.isnan(matrix[:, parts]).all(1))).sum()):
        notes.append(f"{plural(unknown, 'sum')} left blank because a part has no count")
    kept = [label for label in records.labels if count_distinct(group, label.codes) == len(members)]
    first_rows = np.unique(group, return_index=True)[1]
    sums = replace(records, labels=[label for label in kept if label not in strata]).take(first_rows[place])
    return replace(
        sums, days=days[day], values=values, withheld=by_group(lambda parts: withheld[:, parts].any(1))
    )


def _calendar(days: np.ndarray) -> np.ndarray:
    """The dates, with those that a daily or weekly table skips."""
    days, step = np.unique(days), spacing(days)
    if step not in (1, 7) or (np.diff(days).astype(int) % step).any():
        return days
    return np.arange(days[0], days[-1] + np.timedelta64(1, "D"), np.timedelta64(step, "D"))


def _omitted_zeros(
    matrix: np.ndarray, absent: np.ndarray, members: list[np.ndarray], cumulative: bool | None
) -> np.ndarray:
    """The absent cells, by date and series, that a table without zeros leaves out for having no case."""
    known = pd.DataFrame(matrix).ffill()
    omitted = absent & (known.min() <= _SMALL).to_numpy()
    may_be_totals = not (known.diff() < 0).any(axis=None) and (known.diff() > 0).sum().max() > 3
    sparse = any((absent[:, parts].any(axis=1) & ~absent[:, parts].all(axis=1)).any() for parts in members)
    if not sparse or (may_be_totals and cumulative is None):
        return np.zeros_like(absent)
    for parts in members:
        # Amid larger counts, a date without any row was not reported.
        sums = pd.Series(np.nansum(matrix[:, parts], axis=1)).mask(absent[:, parts].all(axis=1))
        omitted[np.ix_(sums.isna() & ~(np.fmin(sums.ffill(), sums.bfill()) <= _SMALL), parts)] = False
    return omitted


def groups(records: Records, strata: Sequence[Column]) -> np.ndarray:
    """Equal for the rows that belong to one series, once the strata are set aside."""
    return combined(np.zeros(len(records.days), dtype=int), *(key.codes for key in _keys(records, strata)))


def _keys(records: Records, strata: Sequence[Column]) -> list[Column]:
    """The labels that are not summed over: the places, then as few others as tell the rows apart."""
    stratum = combined(*(column.codes for column in strata))
    # A stratum's code is summed over along with its name.
    others = [label for label in records.labels if count_distinct(stratum, label.codes) > stratum.max() + 1]
    keys = [column for column in others if words.names_place(column.name)]
    others = [column for column in others if not is_numeric(column) or places.may_be_group(column)]
    rows = combined(records.day_codes, stratum, *(key.codes for key in keys))
    while not tells_apart(rows):
        best = max(
            others, key=lambda column: (count_distinct(rows, column.codes), -len(column.values)), default=None
        )
        if best is None or count_distinct(rows, best.codes) == rows.max() + 1:
            raise places.repeated_rows(records, None, rows)
        keys.append(best)
        rows = combined(rows, best.codes)
    return keys


def refuse_totals(records: Records, strata: Sequence[Column], group: np.ndarray) -> None:
    """Raise if, within the groups, one value of a stratum holds the cases of others."""
    assert records.values is not None
    for stratum in strata:
        rest = combined(
            records.day_codes, group, *(column.codes for column in strata if column is not stratum)
        )
        if tells_apart(rest):
            continue
        problem = _named_total(stratum) or _running_total(stratum) or _overlap(stratum)
        if not problem and not _plainly_parts(stratum):
            problem = _hidden_total(stratum, rest, np.nan_to_num(records.values))
        if problem:
            raise RowError(
                f"{quoted(stratum.name)} cannot be summed: {problem}. Keep one value with {option('where')} "
                f"in place of {option('sum_over')}, or remove the rows that count cases twice."
            )


def _named_total(stratum: Column) -> str:
    known = (words.TOTAL, _WHOLE, _QUALIFIER, words.GROUP, words.FILLER, words.CASES, words.PLACES)
    for value in stratum.values:
        named = (value in words.TOTAL or value in _WHOLE) and words.only_uses(value, *known)
        if (named and not re.search(r"\d", value)) or words.is_total(value, stratum.name):
            return f"{quoted(value)} is the total of the other rows"
    return ""


def _running_total(stratum: Column) -> str:
    running = [value for value in stratum.values if len(value) > 3 and says_cumulative(value)]
    mixed = 0 < len(running) < len(stratum.values)
    return f"{quoted(running[0])} marks running totals among other rows" if mixed else ""


def _ages(label: str) -> tuple[float, float] | None:
    text = re.sub(
        r"[^\W\d_]+",
        lambda word: {"to": "-", "under": "<", "over": "+", "plus": "+"}.get(word[0], ""),
        words.fold(label),
    )
    text = text.replace(" ", "").strip("_.")
    if match := re.fullmatch(r"(\d+)(?:[-–_]|\.\.)(\d+)", text):
        return int(match[1]), int(match[2])
    if match := re.fullmatch(r"(\d+)\+|[>≥+]=?(\d+)", text):
        return int(match[1] or match[2]), np.inf
    match = re.fullmatch(r"[<≤]=?(\d+)", text)
    return match and (0, int(match[1]))


def _overlap(stratum: Column) -> str:
    bands = sorted((ages, value) for value in stratum.values if (ages := _ages(value)))
    for (first, label), (second, other) in itertools.pairwise(bands):
        if second[0] < first[1]:
            return f"{quoted(label)} and {quoted(other)} overlap"
    return ""


def _plainly_parts(stratum: Column) -> bool:
    """Women are often half of the cases, and are not the total of the rest for that."""
    return all(
        _ages(value) or value.casefold() in _SEX_CODES or words.only_uses(value, words.SEXES, _OTHER)
        for value in stratum.values
    )


def _hidden_total(stratum: Column, cell: np.ndarray, values: np.ndarray) -> str:
    largest = int(np.bincount(stratum.codes, values).argmax())
    label = stratum.values[largest]
    if _ages(label) or label in words.SEXES or label.casefold() in _SEX_CODES:
        return ""
    counts = np.bincount(cell, values * (stratum.codes == largest))
    if places.holds_the_others(counts, np.bincount(cell, values), len(stratum.values), excess=0.01):
        return f"{quoted(label)} looks like the total of the other rows"
    return ""
