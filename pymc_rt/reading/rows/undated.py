"""Cases without a date: how many were left out, and whether their share has changed."""

from contextlib import suppress

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.cells.dates import DateStyle
from pymc_rt.reading.cells.numbers import NumberStyle, is_number, parse_numbers
from pymc_rt.reading.columns import date_columns
from pymc_rt.reading.messages import Caution, RowError, option, plural, quoted
from pymc_rt.reading.rows.places import Records
from pymc_rt.reading.tables.column import Column, tells_apart
from pymc_rt.reading.vocabulary import fold, is_missing

# The latest reports, over each of these spans of days, are compared with those of the weeks before them.
_SPANS, _DAYS_BEFORE = range(5, 29), 28
# A change in the share with a date is a false change in the counts. A tenth moves R by about 0.05.
_LEAST_CHANGE, _STANDARD_ERRORS = 0.1, 4.0


def refuse_lost_dates(
    date: Column,
    undated: np.ndarray,
    counts: list[Column],
    labels: list[Column],
    by: list[str],
    style: DateStyle,
) -> None:
    """A count whose date is garbled, or stands in a merged cell, is not a count without a date.

    `by` are the headers that the caller reads or sums over, one of which may hold dates of report.
    """
    if not undated.any():
        return
    counted = np.zeros(len(date), dtype=bool)
    for column in counts:
        counted |= undated & column.rows_where(is_number)
    for cell in date.take(counted).values:
        # "7-day average" is a footer, but "3 Febuary 2021" is a mistyped date.
        summary = cell in words.TOTAL or cell in words.OTHER_MEASURE
        if not is_missing(cell) and not summary and any(map(str.isdigit, cell)):
            raise RowError(f"{quoted(cell)} in {quoted(date.name)} is not a date. Write it like the others.")
    empty = counted & ~date.filled()
    # Each report may have its row of cases without an onset.
    reports = [
        each.codes[empty]
        for each in date_columns.date_columns(labels, style)
        if fold(each.name) in map(fold, by)
    ]
    by_report = reports and tells_apart(*reports, *(each.codes[empty] for each in labels))
    if (blank := int(empty.sum())) > max(2, len(date) / 5) and not by_report:
        raise InputError(
            f"{blank} rows have a count but nothing in {quoted(date.name)}, as when cells are merged. "
            "Write the date on every row."
        )


def undated_cases(
    date: Column,
    wanted: np.ndarray,
    dated: np.ndarray,
    counts: list[Column],
    labels: list[Column],
    style: NumberStyle,
    notes: list[str],
) -> Records | None:
    """The rows without a date that hold cases. The others are footers and totals, and get a note."""
    undated = wanted & ~dated
    if not undated.any():
        return None
    summary = date.rows_where(lambda cell: cell in words.TOTAL or cell in words.OTHER_MEASURE)
    cases, values = undated & ~summary & (len(counts) < 2), None
    if len(counts) == 1:
        numbered = wanted & counts[0].rows_where(is_number)
        values = np.zeros(len(date))
        with suppress(InputError):  # The fault is named when the dated rows are read.
            values[numbered] = parse_numbers(counts[0].take(numbered), style, [])
        totals = [each.rows_where(lambda cell: words.is_total(cell, "")) for each in labels]
        cases &= (values > 0) & (values != values[dated].sum()) & ~np.any(totals, axis=0)
    else:
        # A footer fills one cell, and a case its row.
        cases &= date.rows_where(is_missing) | np.any([each.filled() for each in labels], axis=0)
        if len(labels) > 1:
            cases &= date.filled() | np.any([each.filled() for each in labels[1:]], axis=0)
    if others := int((undated & ~cases).sum()):
        notes.append(f"dropped {plural(others, 'row')} without a date")
    if not cases.any():
        return None
    days = np.full(cases.sum(), np.datetime64("NaT", "D"))
    return Records(days, None if values is None else values[cases], [each.take(cases) for each in labels])


def note_dropped(undated: float, dated: float, notes: list[str], *, line_list: bool) -> None:
    if undated > 0:
        cases = f"{undated:,.0f} of {undated + dated:,.0f} cases"
        rows = f"{plural(round(undated), 'row')} without a date ({cases})"
        notes.append(f"dropped {rows if line_list else f'{cases} without a date'}")


def note_changed_share(
    reported: np.ndarray, cases: np.ndarray, undated: np.ndarray, header: str, notes: list[str]
) -> None:
    """Each row has the day of its report and its cases. `header` is that of the missing dates."""
    known = ~np.isnat(reported)
    if not (undated & known).any():
        return
    reported, cases, undated = reported[known], cases[known], undated[known]
    age = (reported.max() - reported).astype(int)
    changes = []
    for span in _SPANS:
        periods = ((age >= span) & (age < span + _DAYS_BEFORE), age < span)
        totals = np.array([cases[rows].sum() for rows in periods])
        if totals.min() <= 0:
            continue
        shares = (np.array([cases[rows & undated].sum() for rows in periods]) / totals).clip(0, 1)
        pooled, change = shares @ totals / totals.sum(), abs(shares[1] - shares[0])
        error = np.sqrt(pooled * (1 - pooled) * (1 / totals).sum())
        if change > max(_LEAST_CHANGE * (1 - shares.min()), _STANDARD_ERRORS * error):
            changes.append((change / error, span, *shares))
    if changes:
        _, span, before, now = max(changes)
        way, reading, R = ("rose", "a decline", "low") if now > before else ("fell", "growth", "high")
        notes.append(
            Caution(
                f"The share of cases without a date in {header} {way} from {before:.0%} to {now:.0%} in the "
                f"last {span} days of reports. They are left out, so that reads as {reading}, and the latest "
                f"R is too {R}. Fill in the dates, or count by the date of report: name it with "
                f"{option('date')}, and in a table of counts add up the other date with {option('sum_over')}."
            )
        )
