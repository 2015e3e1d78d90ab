"""Which rows of the place asked for are counted, and what must be said about the others."""

from dataclasses import replace

import numpy as np

from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.columns import date_columns, occupancy
from pymc_rt.reading.messages import plural
from pymc_rt.reading.request import Request
from pymc_rt.reading.rows import line_lists, undated
from pymc_rt.reading.rows.layouts import LongTable, stacked
from pymc_rt.reading.rows.places import Records
from pymc_rt.reading.tables.column import Column, find_column

_WHAT_IS_MEASURED = words.Words("indicator variable metric measure type unit* einheit indicateur indicador")


def with_undated(records: Records, layout: LongTable, place: Column | None, request: Request) -> Records:
    """The records of the places selected, and after them those places' cases without a date."""
    extra = layout.undated
    if extra is not None and place is not None and request.region is not None:
        extra = extra.take(_label(extra, place.name).rows_equal(place.values[0]))
    if extra is None or not len(extra.days):
        return records

    def joined(own: np.ndarray | None, more: np.ndarray | None) -> np.ndarray | None:
        return None if own is None or more is None else np.concatenate([own, more])

    return replace(
        records,
        days=np.concatenate([records.days, extra.days]),
        values=joined(records.values, extra.values),
        labels=[stacked([each, _label(extra, each.name)], each.name) for each in records.labels],
        reported=joined(records.reported, extra.reported),
        withheld=joined(records.withheld, np.zeros(len(extra.days), dtype=bool)),
    )


def _label(records: Records, name: str) -> Column:
    return next(each for each in records.labels if each.name == name)


def counted_rows(records: Records, request: Request, notes: list[str]) -> np.ndarray:
    """The rows of a line list that count: all of them, unless `unique` drops repeats."""
    keep = np.ones(len(records.days), dtype=bool)
    if request.unique is None:
        line_lists.note_repeats(records, notes)
        line_lists.note_stacked(records, notes)
    else:
        keep = line_lists.first_of_each_case(records, request.unique, notes)
    counted = records.take(keep & ~np.isnat(records.days))
    asked_for = {words.fold(str(name)) for name in request.where}
    line_lists.note_discarded(
        counted, [each for each in counted.labels if words.fold(each.name) not in asked_for], notes
    )
    return keep


def note_undated(records: Records, layout: LongTable, request: Request, notes: list[str]) -> None:
    """For records without report dates of their own, though a label may hold them."""
    missing = np.isnat(records.days)
    if not missing.any():
        return
    cases = np.ones(len(missing)) if records.values is None else np.nan_to_num(records.values)
    undated.note_dropped(cases[missing].sum(), cases[~missing].sum(), notes, line_list=records.values is None)
    # Any other date that the cases have shows when they came, and that of the report shows it best.
    others = [
        each
        for each in date_columns.date_columns(records.labels, request.dates)
        if each.name not in words.BIRTH and each.filled().mean() > 0.9
    ]
    if others:
        column = max(others, key=lambda each: words.event_of(each.name) == "report")
        reported = date_columns.days_of(column, request.dates)
        undated.note_changed_share(reported, cases, missing, layout.dates_from, notes)


def note_rows_added(
    records: Records,
    layout: LongTable,
    place: Column | None,
    request: Request,
    cumulative: bool,
    notes: list[str],
) -> None:
    """What a table of counts holds that is not a case, and its cases without a date."""
    if not request.sum_over and layout.undated is None:
        return
    if place is not None and request.region is not None:
        records = records.take(find_column(records.labels, place.name, "region").rows_equal(place.values[0]))
    line_lists.note_discarded(
        records, [find_column(records.labels, name, "sum_over") for name in request.sum_over], notes
    )
    if cumulative and layout.undated is not None:
        notes.append(f"dropped {plural(len(layout.undated.days), 'row')} without a date")
    else:
        note_undated(with_undated(records, layout, place, request), layout, request, notes)


def level_of(layout: LongTable, records: Records, request: Request) -> str | None:
    """The kind of level that the values are, by their header or by a label that they all carry."""
    if records.values is None or layout.level:
        return layout.level
    labels = labels_of_measure(records, request)
    return next(filter(None, map(occupancy.named, [*labels, request.region or ""])), None)


def labels_of_measure(records: Records, request: Request) -> list[str]:
    """The labels that all the rows carry, and that may say what their values are."""
    asked_for = {words.fold(str(name)) for name in request.where}
    return [
        each.values[0]
        for each in records.labels
        if len(each.values) == 1 and (each.name in _WHAT_IS_MEASURED or words.fold(each.name) in asked_for)
    ]
