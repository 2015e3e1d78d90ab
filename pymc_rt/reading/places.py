"""Find the places, and add up provinces, age groups and the like, but never a total with its parts."""

import difflib
import itertools
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, check_cells, find_column, names
from pymc_rt.reading.dates import distinct_days, gaps_of, is_date, spacing
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted, suggestions
from pymc_rt.reading.records import Records, combined, count_distinct, tells_apart
from pymc_rt.reading.request import Request
from pymc_rt.reading.vocabulary import names_place, place_level, respelt
from pymc_rt.tools.headers import Words, fold, only_uses

# A published total seldom equals the sum of its parts, since some cases have no known place.
_TOTAL_SLACK = 0.1
# A table that lists no zeros leaves out the rows of groups that are at times as small as this.
SMALL = 10
_RESPELLINGS_NAMED = 5

_NAME = Words("name nom nombre nome denominazione")
_WHOLE = words.TOTAL | Words("both beide ambos ambas deux entrambi any everyone persons tot")
_OF_A_WHOLE = Words("sexes genders group groups combined les ans edades geschlechter")
_SEX_CODES = {"m", "f", "w", "h", "u", "d", "x"}
_OTHER_SEX = Words("unknown unbekannt inconnu desconocido other missing divers mannlich weiblich")


def with_places(records: Records, request: Request, notes: list[str]) -> Records:
    """With the place of each row, if the table has any. A line list is split only on request."""
    dated = records.dated()
    if request.region_column is not None:
        found: Column | None = find_column(dated.labels, request.region_column, "region_column")
    elif request.region is not None:
        found = _find_region(dated.labels, request.region)
    else:
        found = None if records.is_line_list else _choose_place(dated)
    if found is None:
        return records
    if request.region is None and not found.filled.all():
        notes.append(f"{plural((~found.filled).sum(), 'row')} without a place filed under '(blank)'")
    place = records.labels[dated.labels.index(found)].unified().mapped(lambda value: value or "(blank)")
    return replace(records, place=_joined_spellings(records, place, request, notes))


def in_region(records: Records, request: Request, notes: list[str]) -> Records:
    if request.region is None:
        return records
    place, dated = records.places, ~np.isnat(records.days)
    if not ((rows := place.rows_of_place(request.region)) & dated).any():
        raise _unknown_region(request.region, [place])
    for name in difflib.get_close_matches(place.cell(rows.argmax()), place.values, cutoff=0.85):
        if not np.isin(records.days[place.rows_where(name.__eq__)], records.days[rows]).any():
            notes.append(f"left out {quoted(name)}, on other dates: if it is the same place, spell it alike")
    return records.take(rows)


def _joined_spellings(records: Records, place: Column, request: Request, notes: list[str]) -> Column:
    """With each place under its commonest spelling."""
    alike: dict[str, list[int]] = {}
    for code in np.argsort(-np.bincount(place.codes), kind="stable").tolist():
        alike.setdefault(respelt(place.values[code]), []).append(code)
    spellings, said = place.values.copy(), []
    for key, codes in (item for item in alike.items() if len(item[1]) > 1):
        days = np.concatenate([distinct_days(records.days[place.codes == code]) for code in codes])
        # Names that come on the same day are different places, as are Ipira and Ipirá.
        if records.is_line_list or tells_apart(days.view(np.int64)):
            if request.region is None or respelt(request.region) == key:
                said.append(f"{listing(spellings[codes[1:]])} joined to {quoted(spellings[codes[0]])}")
            spellings[codes] = spellings[codes[0]]
    notes += said[:_RESPELLINGS_NAMED]
    if more := said[_RESPELLINGS_NAMED:]:
        notes.append(f"spellings joined for {plural(len(more), 'more place')}")
    return Column.coded(place.name, place.codes, spellings)


def _find_region(labels: Sequence[Column], region: str) -> Column:
    named = [label for label in labels if names_place(label.name)]
    unnamed = [label for label in labels if label not in named and label.name not in words.GROUP]
    textual = [label for label in unnamed if not label.is_numeric]
    for group in (named, textual, [label for label in unnamed if label.recurs]):
        if found := {label: rows for label in group if (rows := label.rows_equal(region)).any()}:
            widest = max(found, key=lambda label: found[label].sum())
            others = [rows for rows in found.values() if (rows != found[widest]).any()]
            # A country's own row may repeat its name as the province.
            if all(place_level(widest.name) == 0 and found[widest][rows].all() for rows in others):
                return widest
            raise InputError(f"{quoted(region)} occurs in {names(found)}. Set {option('region_column')}.")
    if named + textual:
        raise _unknown_region(region, named + textual)
    raise InputError(
        f"The file has no column of places in which to find {quoted(region)}. "
        f"Leave out {option('region')}, or name the column with {option('region_column')}."
    )


def _unknown_region(region: str, labels: Sequence[Column]) -> InputError:
    hint = suggestions(region, (value for label in labels for value in label.values[:20_000]))
    return InputError(f"There is no place {quoted(region)} for {option('region')}. {hint}")


def _choose_place(records: Records) -> Column | None:
    """The column that tells apart the rows of one day."""
    days = records.day_codes
    named = [label for label in records.labels if names_place(label.name) and label.filled.any()]
    varying = [label for label in named if len(label.unified().values) > 1] or named
    if tells_apart(days):
        return _most_readable(varying)  # Places that report on different days are not one series.
    for group in (named, filter(_may_be_places, records.labels)):
        if keys := [label for label in group if label.filled.all() and tells_apart(days, label.codes)]:
            return _most_readable(keys)
    varying = [label for label in varying if place_level(label.name) == 0] or varying
    # Counties of different states share names, so only the states tell the rows apart.
    return _most_readable([label for label in varying if subdivision(records, label)] or varying)


def _most_readable(labels: Sequence[Column]) -> Column | None:
    """Names rather than codes, and the finest division."""

    def rank(label: Column) -> tuple[bool, int, int]:
        named = label.name not in words.IDENTIFIER and not label.is_numeric
        return named, len(label.values), sum(map(len, label.values))

    return max(labels, key=rank, default=None)


def _may_be_places(label: Column) -> bool:
    first = label.values[:100]
    if label.name in words.GROUP or not label.recurs or sum(map(words.is_group, first)) >= len(first) / 2:
        return False
    padded = any(value.startswith("0") and value != "0" for value in label.values)
    return not label.is_numeric or label.name in words.IDENTIFIER or padded


def may_be_group(label: Column) -> bool:
    """Whether a label names groups or places rather than measuring something."""
    return not label.is_numeric or label.name in words.GROUP or _may_be_places(label)


def heads_codes(header: str, known: Words = words.PLACE) -> bool:
    """Whether a header says only "region" or "county code", unlike "city traffic" or "District 9"."""
    plain = only_uses(header, known | words.FILLER) and not re.search(r" \d", header)
    return plain or header in words.IDENTIFIER


def numbers_places(column: Column, days: np.ndarray, known: Words = words.PLACE) -> bool:
    """Whether the numbers under a header with a place word are codes of places, and not measurements."""
    cells, plain = column.take(column.filled), heads_codes(column.name, known)
    if len(column.values) == 1:
        return True
    if tells_apart(days.view(np.int64)):
        return plain and cells.recurs
    return plain or (cells.recurs and all(re.fullmatch(r"\d+(\.0)?|\D.*", cell) for cell in cells.values))


def subdivision(records: Records, place: Column) -> Column | None:
    """The column of provinces, if a place's several rows on a day are its provinces."""

    def is_finer(header: str) -> bool:
        level, whole = place_level(header), place_level(place.name)
        if level is not None and whole is not None and level != whole:
            return level > whole
        # The headers do not say whether regions hold provinces, so the more numerous are the parts.
        return names_place(header) and records.variety.get(header, 0) > records.variety.get(place.name, 0)

    if not names_place(place.name) or tells_apart(cell := combined(records.day_codes, place.codes)):
        return None
    finer = [label for label in records.labels if is_finer(label.name)]
    return _most_readable([label for label in finer if tells_apart(cell, label.codes)])


def tabulate(records: Records, notes: list[str]) -> pd.DataFrame:
    """One column for each place, one row for each date that occurs."""
    place, days = records.places, distinct_days(records.days)
    parts = subdivision(records, place)
    if parts is None and not tells_apart(cell := combined(records.day_codes, place.codes)):
        raise repeated_rows(records, cell)
    series = place.codes if parts is None else combined(place.codes, parts.codes)
    matrix, withheld = _laid_out(records, days, series)
    if parts is not None:
        first_rows = np.unique(series, return_index=True)[1]
        place, parts = place.take(first_rows), parts.take(first_rows)
        used = _parts_used(matrix, place, parts, notes)
        matrix = _sums(matrix[:, used], withheld[:, used] > 0, place.codes[used], notes)
    return pd.DataFrame(matrix, days, list(place.values))


def _laid_out(records: Records, days: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The counts, and 1 or 0 for whether they are withheld, by day and series. An absent row is NaN."""
    check_cells(len(days), series.max() + 1)
    matrices = np.full((2, len(days), series.max() + 1), np.nan)
    matrices[:, np.searchsorted(days, records.days), series] = records.values, records.withheld
    return matrices


def _added(matrix: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The sum of each group's columns."""
    return np.column_stack([matrix[:, group == code].sum(axis=1) for code in range(group.max() + 1)])


def _sums(matrix: np.ndarray, withheld: np.ndarray, group: np.ndarray, notes: list[str]) -> np.ndarray:
    """A part adds nothing before its first report; after that, its blank leaves the sum unknown."""
    started = np.maximum.accumulate(~np.isnan(matrix) | withheld)
    sums = np.where(_added(started, group), _added(np.where(started, matrix, 0), group), np.nan)
    if unknown := _added(~np.isnan(matrix), group)[np.isnan(sums)].astype(bool).sum():
        notes.append(f"{plural(unknown, 'sum')} left blank because a part has no count")
    return sums


def _parts_used(matrix: np.ndarray, place: Column, parts: Column, notes: list[str]) -> np.ndarray:
    """The columns of `matrix` that make up their place: its main row, or else all its provinces."""
    used = np.ones(len(place), dtype=bool)
    for code in np.flatnonzero(np.bincount(place.codes) > 1):
        name, members = place.values[code], np.flatnonzero(place.codes == code)
        block = pd.DataFrame(matrix[:, members], columns=parts.values[parts.codes[members]])
        main = [label for label in block if words.is_total(label, name)]
        main = main or [label for label in block if _is_main_row(block, label, name, place.name)]
        choose = f"Choose a row with {option('where')}."
        if len(main) > 1:
            raise InputError(f"{quoted(name)} has several main rows in {parts}: {listing(main)}. {choose}")
        largest = block.sum().idxmax()
        if main:
            used[members] = block.columns == main[0]
        elif _holds_the_others(block[largest], block.sum(axis=1), len(members), _TOTAL_SLACK):
            raise InputError(f"{quoted(largest)} looks like the total of {quoted(name)}. {choose}")
    if not used.all():
        others = plural((~used).sum(), f"other {parts} row")
        notes.append(f"main row for {plural(len(set(place.codes[~used])), 'place')}, not the {others}")
    if sizes := [size for size in np.bincount(place.codes[used]) if size > 1]:
        notes.append(f"summed {sum(sizes)} {parts} rows for {plural(len(sizes), 'place')}")
    return used


def _is_main_row(block: pd.DataFrame, label: str, name: str, header: str) -> bool:
    """Whether a part that is unnamed, or named after its country, stands for the whole."""
    if label and not (place_level(header) == 0 and fold(label) == fold(name)):
        return False
    sizes = block.dropna(subset=[label]).sum()
    # Smaller than another row, it is a part: cases of unknown province, or Mexico's state of México.
    if sizes[label] < (1 - _TOTAL_SLACK) * sizes.max():
        return False
    if label and sizes[label] < (1 - _TOTAL_SLACK) * sizes.drop(label).sum():
        raise InputError(
            f"The row {quoted(label)} may be all of {quoted(name)} or its largest part. "
            f"Choose a row with {option('where')}, or rename it in the file."
        )
    return True


def _holds_the_others(largest: np.ndarray, sums: np.ndarray, parts: int, excess: float) -> bool:
    """Whether the largest of some parts is mostly the sum of the rest, which may pass it by `excess`."""
    others, largest = (sums - largest)[largest > 0], largest[largest > 0]
    once = (others >= (1 - _TOTAL_SLACK) * largest - 1) & (others <= (1 + excess) * largest) & (others > 0)
    # Regions listed along with their provinces hold every case twice.
    twice = np.abs(others - 2 * largest) <= 0.01 * largest
    return bool(((once & (parts > 2)) | (twice & (parts > 4))).sum() > 0.8 * len(largest))


def repeated_rows(records: Records, key: np.ndarray) -> InputError:
    """Why rows with the same key cannot be read, and only those remedies that would help."""
    rows = np.flatnonzero(key == np.argmax(np.bincount(key) > 1))
    problem = f"There are {len(rows)} rows for {records.days[rows[0]]}"
    if records.place is not None:
        problem += f" and {quoted(records.place.cell(rows[0]))}"
    if records.reported is not None:
        problem += f" as reported on {records.reported[rows[0]]}"
    differing = [label for label in records.labels if len(set(label.codes[rows])) > 1]
    # Groups have few values and explain the repeats; measurements differ by chance.
    groups = [label for label in differing if label.name in words.GROUP or not label.is_numeric] or differing
    groups = sorted(groups, key=lambda label: (-count_distinct(key, label.codes), len(label.values)))[:3]
    # Counting the rows of a table of counts would count its strata.
    tabular = records.header in words.MEASURE or (len(key) >= 8 and len(set(np.bincount(key))) == 1)
    line_list = "" if tabular else f" If each row is one case, set {option('count')} to 'rows'."
    if not groups:
        return RowError(f"{problem}, and no column tells them apart. Keep one in the file.{line_list}")
    choices = "; ".join(f"{label} ({listing(label.values, 15)})" for label in groups)
    remedies = f"Keep one with {option('where')}"
    if not any(value in words.OTHER_MEASURE and words.is_group(value) for value in groups[0].values[:100]):
        remedies += f", or add them up with {option('sum_over')}"
    if any(label.name not in words.GROUP for label in groups):
        remedies += f", or name a column of places with {option('region_column')}"
    return RowError(
        f"{problem}. They are not summed, since one may be the total of the others. "
        f"They differ in {choices}. {remedies}.{line_list}"
    )


def summed(records: Records, strata: Sequence[Column], cumulative: bool | None, notes: list[str]) -> Records:
    """One record for each day and whatever else tells the rows apart."""
    group = series_without(records, strata)
    refuse_totals(records, strata, group)
    series = combined(group, *(stratum.codes for stratum in strata))
    group_of = group[np.unique(series, return_index=True)[1]]
    days, step = distinct_days(records.days), spacing(records.days)
    if step in (1, 7) and not (gaps_of(days) % step).any():
        days = np.arange(days[0], days[-1] + np.timedelta64(1, "D"), np.timedelta64(step, "D"))
    matrix, withheld = _laid_out(records, days, series)
    absent = np.isnan(withheld)
    listed = _added(~absent, group_of) > 0
    running = records.header in words.CUMULATIVE if cumulative is None else cumulative
    if not running and np.mean(records.values == 0) < 0.01:
        omitted = _omitted_zeros(matrix, absent, group_of, known_new=cumulative is False)
        if any(is_date(stratum.cell(0)) for stratum in strata):  # A report without a row added no case.
            omitted |= absent & listed[:, group_of]
        if omitted.any():
            matrix[omitted] = 0
            listed |= _added(~omitted, group_of) == 0
            notes.append(f"{plural(omitted.sum(), 'absent row')} counted as 0, since the file lists no zeros")
    notes.append(f"summed over {names(strata)}")
    day, place = np.nonzero(listed)
    varying = [label for label in records.labels if count_distinct(group, label.codes) > group.max() + 1]
    return replace(
        records.without([*strata, *varying]).take(np.unique(group, return_index=True)[1][place]),
        days=days[day],
        values=_sums(matrix, withheld > 0, group_of, notes)[day, place],
        withheld=_added(withheld > 0, group_of)[day, place] > 0,
    )


def _omitted_zeros(matrix: np.ndarray, absent: np.ndarray, group: np.ndarray, known_new: bool) -> np.ndarray:
    """The absent cells, by date and series, that a table without zeros leaves out for having no case."""
    known, listed = pd.DataFrame(matrix).ffill(), _added(~absent, group) > 0
    may_be_totals = not (known.diff() < 0).any(axis=None) and (known.diff() > 0).sum().max() > 3
    if not (absent & listed[:, group]).any() or (may_be_totals and not known_new):
        return np.zeros_like(absent)
    # Amid larger counts, a date without any row was not reported.
    sums = pd.DataFrame(_added(np.nan_to_num(matrix), group)).where(listed)
    reported = listed | (np.fmin(sums.ffill(), sums.bfill()) <= SMALL).to_numpy()
    return absent & (known.min() <= SMALL).to_numpy() & reported[:, group]


def series_without(records: Records, strata: Sequence[Column]) -> np.ndarray:
    """Equal for the rows of one series, strata aside: by the places, and as few other labels as will do."""
    stratum = combined(*(column.codes for column in strata))
    # A stratum's code is summed over along with its name.
    others = [label for label in records.labels if count_distinct(stratum, label.codes) > stratum.max() + 1]
    series = combined(np.zeros_like(stratum), *(label.codes for label in others if names_place(label.name)))
    others = sorted(filter(may_be_group, others), key=lambda label: len(label.values))
    while not tells_apart(rows := combined(records.day_codes, stratum, series)):
        best = max(others, key=lambda label: count_distinct(rows, label.codes), default=None)
        if best is None or count_distinct(rows, best.codes) == rows.max() + 1:
            raise repeated_rows(records, rows)
        series = combined(series, best.codes)
    return series


def refuse_totals(records: Records, strata: Sequence[Column], group: np.ndarray) -> None:
    """Raise if, within the groups, one value of a stratum holds the cases of others."""
    for stratum in strata:
        cell = combined(records.day_codes, group, *(other.codes for other in strata if other is not stratum))
        if not tells_apart(cell) and (problem := _counts_twice(stratum, cell, np.nan_to_num(records.values))):
            raise RowError(
                f"{stratum} cannot be summed: {problem}. Keep one value with {option('where')} in place of "
                f"{option('sum_over')}, or remove the rows that count cases twice."
            )


def _counts_twice(stratum: Column, cell: np.ndarray, counts: np.ndarray) -> str:
    """Why the values of a stratum overlap, if they do."""
    known = _WHOLE | _OF_A_WHOLE | words.GROUP | words.FILLER | words.CASES | words.PLACES
    for value in stratum.values:
        named = value in _WHOLE and only_uses(value, known) and not re.search(r"\d", value)
        if named or words.is_total(value, stratum.name):
            return f"{quoted(value)} is the total of the other rows"
    running = [value for value in stratum.values if len(value) > 3 and words.says_cumulative(value)]
    if 0 < len(running) < len(stratum.values):
        return f"{quoted(running[0])} marks running totals among other rows"
    bands = sorted((ages, value) for value in stratum.values if (ages := _ages(value)))
    for (first, label), (second, other) in itertools.pairwise(bands):
        if second[0] < first[1]:
            return f"{quoted(label)} and {quoted(other)} overlap"
    # Women are often half of the cases, and are not the total of the rest for that.
    plain = {value for value in stratum.values if _ages(value) or value.casefold() in _SEX_CODES}
    of_sexes = all(only_uses(value, words.SEXES | _OTHER_SEX) for value in set(stratum.values) - plain)
    largest = np.bincount(stratum.codes, counts).argmax()
    label, its_counts = stratum.values[largest], np.bincount(cell, counts * (stratum.codes == largest))
    if label in plain or label in words.SEXES or of_sexes:
        return ""
    hidden = _holds_the_others(its_counts, np.bincount(cell, counts), len(stratum.values), excess=0.01)
    return f"{quoted(label)} looks like the total of the other rows" if hidden else ""


def _ages(label: str) -> tuple[float, float] | None:
    signs = {"to": "-", "under": "<", "over": "+", "plus": "+"}
    text = re.sub(r"[^\W\d_]+| ", lambda word: signs.get(word[0], ""), fold(label)).strip("_.")
    if match := re.fullmatch(r"(\d+)(?:[-–_]|\.\.)(\d+)|[<≤]=?(\d+)", text):
        return int(match[1] or 0), int(match[2] or match[3])
    match = re.fullmatch(r"(\d+)\+|[>≥+]=?(\d+)", text)
    return match and (int(match[1] or match[2]), np.inf)


class Place(NamedTuple):
    name: str
    code: str


def aliases(records: Records) -> dict[str, str]:
    """The `attrs` that give each place its `Place`, if another column says the same.

    They are text, which pandas does not copy at every step as it would a dict.
    """
    if records.place is None:
        return {}
    place, known = records.place, words.PLACE | words.FILLER | words.IDENTIFIER | _NAME
    alike = [label for label in records.labels if names_place(label.name) and only_uses(label.name, known)]
    alike = [label for label in alike if label.name != place.name and label.filled.all()]
    alike = [label for label in alike if len(label.values) == len(place.values)]
    alike = [label for label in alike if count_distinct(label.codes, place.codes) == len(place.values)]
    if not alike:
        return {}

    def is_code(column: Column) -> bool:
        with_digits = sum(any(map(str.isdigit, value)) for value in column.values)
        return column.name in words.IDENTIFIER or column.is_numeric or with_digits > len(column.values) / 2

    name = max(place, *alike, key=lambda column: (column.name in _NAME, not is_code(column)))
    # The hubs call their codes "location", whatever they look like.
    locations = [other for other in (place, *alike) if other is not name and fold(other.name) == "location"]
    code = max(locations or [place, *alike], key=is_code)
    rows = np.unique(place.codes, return_index=True)[1]
    return {"places": json.dumps({place.cell(row): [name.cell(row), code.cell(row)] for row in rows})}


def place_of(series: object) -> Place | None:
    """That of a Series that the reader made, or of one of its table's columns."""
    known = getattr(series, "attrs", {}).get("places")
    found = json.loads(known).get(str(getattr(series, "name", ""))) if isinstance(known, str) else None
    return None if found is None else Place(*found)
