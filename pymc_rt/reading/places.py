"""Lay records out as dates by places, without ever adding a total to its parts."""

import difflib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, combined, count_distinct, names, tells_apart
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted, suggestions
from pymc_rt.reading.numbers import is_numeric
from pymc_rt.reading.source import check_cells
from pymc_rt.reading.vocabulary import names_place, place_level, respelt
from pymc_rt.tools.headers import fold

UNNAMED = "count"
# A published total seldom equals the sum of its parts, since some cases have no known place.
_TOTAL_SLACK = 0.1

# The key of `attrs`. Its value is text, which pandas does not copy at every step as it would a dict.
PLACES = "places"
_NAME = words.Words("name nom nombre nome denominazione")


@dataclass(frozen=True)
class Records:
    """A table in long form, whatever its layout was. A line list has no values."""

    days: np.ndarray
    values: np.ndarray | None
    labels: list[Column]
    header: str = ""  # Of the counts.
    reported: np.ndarray | None = None  # The day on which each row entered the data.
    withheld: np.ndarray | None = None  # Which of the blank values a publisher holds back.
    # How many values each label had before any rows were selected.
    variety: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for label in self.labels:
            self.variety.setdefault(label.name, len(label.values))

    @property
    def day_codes(self) -> np.ndarray:
        """Equal for rows that speak of the same time."""
        days = self.days.view(np.int64)
        return days if self.reported is None else combined(days, self.reported.view(np.int64))

    @property
    def withheld_count(self) -> int:
        return 0 if self.withheld is None else int(self.withheld.sum())

    def take(self, rows: np.ndarray) -> "Records":
        return replace(
            self,
            days=self.days[rows],
            values=None if self.values is None else self.values[rows],
            labels=[label.take(rows) for label in self.labels],
            reported=None if self.reported is None else self.reported[rows],
            withheld=None if self.withheld is None else self.withheld[rows],
        )


def joined_spellings(records: Records, place: Column) -> tuple[Column, dict[str, list[str]]]:
    """The places with each under its commonest spelling, and the other spellings of those that have any."""
    place = place.unified()
    alike: dict[str, list[int]] = {}
    for code in np.argsort(-np.bincount(place.codes), kind="stable").tolist():
        alike.setdefault(respelt(place.values[code]), []).append(code)
    spellings, others = place.values.copy(), {}
    for codes in (codes for codes in alike.values() if len(codes) > 1):
        days = [np.unique(records.days[place.codes == code]) for code in codes]
        # Names that come on the same day are different places, as are Ipira and Ipirá.
        if records.values is None or tells_apart(np.concatenate(days).view(np.int64)):
            others[spellings[codes[0]]] = list(spellings[codes[1:]])
            spellings[codes] = spellings[codes[0]]
    return Column.coded(place.name, place.codes, spellings), others


def likely_misspellings(records: Records, place: Column, rows: np.ndarray) -> list[str]:
    """Names close to that of some rows, which come only on days that those rows lack."""
    name = place.cell(int(rows.argmax()))
    close = difflib.get_close_matches(
        name, [spelling for spelling in place.values if spelling != name], cutoff=0.85
    )
    dates = records.days[rows]
    return [
        spelling
        for spelling in close
        if not np.isin(records.days[place.rows_where(spelling.__eq__)], dates).any()
    ]


def find_region(labels: Sequence[Column], region: str) -> Column:
    """The column that holds a place."""
    named = [label for label in labels if names_place(label.name)]
    unnamed = [label for label in labels if label not in named and label.name not in words.GROUP]
    textual = [label for label in unnamed if not is_numeric(label)]
    codes = [label for label in unnamed if label not in textual and len(label.values) <= len(label) / 2]
    for group in (named, textual, codes):
        found = {label: rows for label in group if (rows := label.rows_equal(region)).any()}
        if not found:
            continue
        widest = max(found, key=lambda label: found[label].sum())
        if all(np.array_equal(rows, found[widest]) for rows in found.values()):
            return widest
        # A country's own row may repeat its name as the province.
        if place_level(widest.name) == 0 and all(found[widest][rows].all() for rows in found.values()):
            return widest
        raise InputError(
            f"{quoted(region)} occurs in {names(found)}. Choose one with {option('region_column')}."
        )
    if not named + textual:
        raise InputError(
            f"The file has no column of places in which to find {quoted(region)}. "
            f"Leave out {option('region')}, or name the column with {option('region_column')}."
        )
    raise unknown_region(region, named + textual)


def unknown_region(region: str, labels: Sequence[Column]) -> InputError:
    hint = suggestions(region, (value for label in labels for value in label.values[:20_000]))
    return InputError(f"There is no place {quoted(region)} for {option('region')}. {hint}")


def choose_place(records: Records) -> Column | None:
    """The column that tells apart the rows of one day."""
    days = records.day_codes
    named = [label for label in records.labels if names_place(label.name) and label.filled().any()]
    if tells_apart(days):
        # Places that report on different days must not be strung into one series.
        varying = [label for label in named if len(label.unified().values) > 1]
        return _most_readable(varying or named) if named else None
    others = [label for label in records.labels if label not in named and _may_be_places(label)]
    for group in (named, others):
        keys = [label for label in group if label.filled().all() and tells_apart(days, label.codes)]
        if keys:
            return _most_readable(keys)
    varying = [label for label in named if len(label.values) > 1] or named
    if any(place_level(label.name) == 0 for label in varying):
        varying = [label for label in varying if place_level(label.name) == 0]
    # Counties of different states share names, so only the states tell the rows apart.
    varying = [label for label in varying if subdivision(records, label) is not None] or varying
    return _most_readable(varying) if varying else None


def heads_codes(header: str, *kinds: words.Words) -> bool:
    """Whether a header says only "region" or "county code", unlike "city traffic" or "District 9"."""
    known = (words.PLACE, *words.PLACE_LEVELS, words.FILLER, *kinds)
    return header in words.IDENTIFIER or (words.only_uses(header, *known) and not re.search(r" \d", header))


def numbers_places(column: Column, days: np.ndarray, *kinds: words.Words) -> bool:
    """Whether the numbers under a header with a place word are codes of places, and not measurements."""
    cells = column.take(column.filled())
    recurring, plain = len(cells.values) <= len(cells) / 2, heads_codes(column.name, *kinds)
    if len(column.values) == 1:
        return True
    if tells_apart(days.view(np.int64)):
        return plain and recurring
    return plain or (recurring and all(re.fullmatch(r"\d+(\.0)?|\D.*", cell) for cell in cells.values))


def may_be_group(label: Column) -> bool:
    """Whether a label of numbers names groups or places rather than measuring something."""
    return label.name in words.GROUP or _may_be_places(label)


def _may_be_places(label: Column) -> bool:
    if label.name in words.GROUP or len(label.values) > len(label) / 2:
        return False
    if sum(map(words.is_group, label.values[:100])) >= len(label.values[:100]) / 2:
        return False
    return (
        not is_numeric(label)
        or label.name in words.IDENTIFIER
        or any(v[:1] == "0" != v for v in label.values)
    )


def _most_readable(labels: Sequence[Column]) -> Column:
    """Names rather than codes, and the finest division."""
    return max(
        labels,
        key=lambda label: (
            label.name not in words.IDENTIFIER and not is_numeric(label),
            len(label.values),
            np.mean([len(value) for value in label.values]),
        ),
    )


def subdivision(records: Records, place: Column) -> Column | None:
    """The column of provinces, if a place's several rows on a day are its provinces."""
    if not names_place(place.name) or tells_apart(records.day_codes, place.codes):
        return None
    finer = [label for label in records.labels if _is_finer(label.name, place.name, records.variety)]
    alone = [label for label in finer if tells_apart(records.day_codes, place.codes, label.codes)]
    return _most_readable(alone) if alone else None


def _is_finer(header: str, place: str, variety: dict[str, int]) -> bool:
    level, whole = place_level(header), place_level(place)
    if level is not None and whole is not None and level != whole:
        return level > whole
    # The headers do not say whether regions hold provinces, so the more numerous are the parts.
    return names_place(header) and variety[header] > variety.get(place, 0)


def tabulate(records: Records, place: Column | None, notes: list[str]) -> pd.DataFrame:
    """One column for each place, one row for each date that occurs."""
    assert records.values is not None
    place = place or Column(
        UNNAMED, np.zeros(len(records.days), dtype=np.int32), np.array([UNNAMED], dtype=object)
    )
    parts = subdivision(records, place)
    if parts is None and not tells_apart(records.day_codes, place.codes):
        raise repeated_rows(records, place, combined(records.day_codes, place.codes))
    day_codes, days = pd.factorize(records.day_codes, sort=True)
    series = place.codes if parts is None else combined(place.codes, parts.codes)
    first_rows = np.unique(series, return_index=True)[1]
    check_cells(len(days), len(first_rows))
    matrix = np.full((len(days), len(first_rows)), np.nan)
    matrix[day_codes, series] = records.values
    if parts is not None:
        withheld = withheld_cells(records, matrix.shape, day_codes, series)
        matrix = _merge_parts(matrix, withheld, place.take(first_rows), parts.take(first_rows), notes)
    return pd.DataFrame(matrix, index=days.astype("datetime64[D]"), columns=list(place.values))


def withheld_cells(
    records: Records, shape: tuple[int, ...], rows: np.ndarray, series: np.ndarray
) -> np.ndarray:
    cells = np.zeros(shape, dtype=bool)
    if records.withheld is not None:
        cells[rows, series] = records.withheld
    return cells


def _merge_parts(
    matrix: np.ndarray, withheld: np.ndarray, place: Column, parts: Column, notes: list[str]
) -> np.ndarray:
    merged = np.empty((len(matrix), len(place.values)))
    summed = main_rows = unknown = 0
    for code, name in enumerate(place.values):
        members = np.flatnonzero(place.codes == code)
        labels = [parts.cell(series) for series in members.tolist()]
        main = _main_rows(matrix[:, members], labels, name, is_country=place_level(place.name) == 0)
        if len(main) > 1:
            raise InputError(
                f"{quoted(name)} has several main rows in {quoted(parts.name)}: "
                f"{listing(labels[i] for i in main)}. Choose one with {option('where')}."
            )
        if main or len(members) == 1:
            merged[:, code] = matrix[:, members[main[0] if main else 0]]
            main_rows += len(members) > 1
        else:
            counts = np.nan_to_num(matrix[:, members])
            largest = int(counts.sum(axis=0).argmax())
            if holds_the_others(counts[:, largest], counts.sum(axis=1), len(members), _TOTAL_SLACK):
                raise InputError(
                    f"{quoted(labels[largest])} looks like the total of the other rows for {quoted(name)}, "
                    f"so they cannot be summed. Choose a row with {option('where')}."
                )
            merged[:, code] = add_started(matrix[:, members], withheld[:, members])
            summed += 1
            unknown += int((np.isnan(merged[:, code]) & ~np.isnan(matrix[:, members]).all(axis=1)).sum())
    if len(place.values) == 1:
        others = plural(len(parts) - 1, f"other {quoted(parts.name)} row")
        notes.append(
            f"summed {len(parts)} {quoted(parts.name)} rows" if summed else f"main row, not the {others}"
        )
    else:
        if main_rows:
            notes.append(f"main row for {plural(main_rows, 'place')}")
        if summed:
            notes.append(f"summed the {quoted(parts.name)} rows of {plural(summed, 'place')}")
    if unknown:
        notes.append(f"{plural(unknown, 'sum')} left blank because a part has no count")
    return merged


def _main_rows(block: np.ndarray, labels: list[str], name: str, *, is_country: bool) -> list[int]:
    """The rows that stand for the whole place: called a total, unnamed, or named after the country."""
    if totals := [row for row, label in enumerate(labels) if words.is_total(label, name)]:
        return totals
    found = []
    for row, label in enumerate(labels):
        if label and not (is_country and fold(label) == fold(name)):
            continue
        sizes = np.nansum(block[~np.isnan(block[:, row])], axis=0)
        # Smaller than another row, it is a part: cases of unknown province, or Mexico's state of México.
        if sizes[row] < (1 - _TOTAL_SLACK) * sizes.max():
            continue
        if label and sizes[row] < (1 - _TOTAL_SLACK) * (sizes.sum() - sizes[row]):
            raise InputError(
                f"The row {quoted(label)} may be all of {quoted(name)} or its largest part. "
                f"Choose a row with {option('where')}, or rename it in the file."
            )
        found.append(row)
    return found


def holds_the_others(largest: np.ndarray, sums: np.ndarray, parts: int, excess: float) -> bool:
    """Whether the largest of some parts is mostly the sum of the rest, which may pass it by `excess`."""
    others, largest = (sums - largest)[largest > 0], largest[largest > 0]
    once = (others >= (1 - _TOTAL_SLACK) * largest - 1) & (others <= (1 + excess) * largest) & (others > 0)
    # Regions listed along with their provinces hold every case twice.
    twice = np.abs(others - 2 * largest) <= 0.01 * largest
    return bool(((once & (parts > 2)) | (twice & (parts > 4))).sum() > 0.8 * len(largest))


def add_started(block: np.ndarray, withheld: np.ndarray) -> np.ndarray:
    """A part adds nothing before its first report; after that, its blank leaves the sum unknown."""
    started = np.maximum.accumulate(~np.isnan(block) | withheld, axis=0)
    return np.where(started.any(axis=1), np.where(started, block, 0).sum(axis=1), np.nan)


def repeated_rows(records: Records, place: Column | None, key: np.ndarray) -> InputError:
    """Why rows with the same key cannot be read, and only those remedies that would help."""
    rows = np.flatnonzero(key == np.argmax(np.bincount(key) > 1))
    whose = "" if place is None or place.name == UNNAMED else f" and {quoted(place.cell(rows[0]))}"
    if records.reported is not None:
        whose += f" as reported on {records.reported[rows[0]]}"
    problem = f"There are {len(rows)} rows for {records.days[rows[0]]}{whose}"
    differing = [label for label in records.labels if len(set(label.codes[rows])) > 1]
    # Groups have few values and explain the repeats; measurements differ by chance.
    groups = [label for label in differing if label.name in words.GROUP or not is_numeric(label)]
    groups = sorted(
        groups or differing, key=lambda label: (-count_distinct(key, label.codes), len(label.values))
    )
    # Counting the rows of a table of counts would count its strata.
    counted = any(records.header in kind for kind in (words.CASES, words.OTHER_MEASURE, words.VALUE))
    tabular = counted or (len(key) >= 8 and len(set(np.bincount(key))) == 1)
    line_list = "" if tabular else f" If each row is one case, set {option('count')} to 'rows'."
    if not groups:
        return RowError(f"{problem}, and no column tells them apart. Keep one in the file.{line_list}")
    choices = "; ".join(f"{quoted(label.name)} ({listing(label.values, 15)})" for label in groups[:3])
    remedies = [f"Keep one with {option('where')}"]
    if not any(words.is_measure(value) for value in groups[0].values[:100]):
        remedies.append(f"add them up with {option('sum_over')}")
    if any(label.name not in words.GROUP for label in groups[:3]):
        remedies.append(f"name a column of places with {option('region_column')}")
    return RowError(
        f"{problem}. They are not summed, since one may be the total of the others. "
        f"They differ in {choices}. {', or '.join(remedies)}.{line_list}"
    )


def tally(records: Records, place: Column | None, calendar: np.ndarray) -> pd.DataFrame:
    """Rows of a line list for each date and place. A date without a row had no case."""
    labels = [UNNAMED] if place is None else list(place.values)
    check_cells(len(calendar), len(labels))
    matrix = np.zeros((len(calendar), len(labels)))
    codes = np.zeros(len(records.days), dtype=int) if place is None else place.codes
    np.add.at(matrix, (np.searchsorted(calendar, records.days), codes), 1)
    return pd.DataFrame(matrix, index=calendar, columns=labels)


class Place(NamedTuple):
    name: str
    code: str


def _is_code(column: Column) -> bool:
    has_digits = np.mean([any(map(str.isdigit, value)) for value in column.values]) > 1 / 2
    return column.name in words.IDENTIFIER or is_numeric(column) or bool(has_digits)


def aliases(place: Column | None, labels: Sequence[Column]) -> dict[str, str]:
    """The `attrs` that give each value of `place` its `Place`, if another column says the same."""
    if place is None:
        return {}
    kinds = (words.PLACE, *words.PLACE_LEVELS, words.FILLER, words.IDENTIFIER, _NAME)
    named = [label for label in labels if names_place(label.name) and words.only_uses(label.name, *kinds)]
    alike = [
        label
        for label in named
        if label.name != place.name and label.filled().all()
        if count_distinct(label.codes)
        == count_distinct(label.codes, place.codes)
        == count_distinct(place.codes)
    ]
    if not alike:
        return {}
    alike.insert(0, place)
    name = max(alike, key=lambda column: (column.name in _NAME, not _is_code(column)))
    # The hubs call their codes "location", whatever they look like.
    code = max(
        alike,
        key=lambda column: (column is not name and words.fold(column.name) == "location", _is_code(column)),
    )
    rows = np.unique(place.codes, return_index=True)[1].tolist()
    return {PLACES: json.dumps({place.cell(row): [name.cell(row), code.cell(row)] for row in rows})}


def place_of(series: object) -> Place | None:
    """That of a Series that the reader made, or of one of its table's columns."""
    known = getattr(series, "attrs", {}).get(PLACES)
    found = json.loads(known).get(str(getattr(series, "name", ""))) if isinstance(known, str) else None
    return None if found is None else Place(*found)
