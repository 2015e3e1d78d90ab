"""Cases that need a word: repeated identifiers, rows classed as not a case, and those without a date."""

import re
import shlex
from contextlib import suppress

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import date_columns
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, combined, count_distinct, find_column, tells_apart
from pymc_rt.reading.dates import DateStyle, is_date
from pymc_rt.reading.messages import Caution, RowError, listing, option, plural, quoted
from pymc_rt.reading.numbers import NumberStyle, is_number, parse_numbers
from pymc_rt.reading.places import Records
from pymc_rt.reading.vocabulary import is_missing
from pymc_rt.tools.headers import Words, fold, only_uses

_SUBJECT = Words(
    """case caso cas fall patient paciente paziente person record subject participant notif* report event
    individual dossier registro expediente ficha geval 患者 症例 病例 사례 환자"""
)
_KEY = Words(
    """id uid uuid guid identif* caseid patientid recordid personid fallid fallnummer fallkennung aktenzeichen
    epid mrn folio kennung номер 番号 编号 編號 번호"""
)
_NUMBER = Words("no nr n nu num number numero nummer code codigo codice ref reference key")
_JOINING = Words("of de del do du di unique global national")
# Identifiers of things that cases share.
_SHARED = Words(
    """household family cluster outbreak infector source contact contacts parent index hospital facility
    lab laboratory school site provider doctor phone postal"""
)
# A list pasted under itself has half of its identifiers distinct.
_LEAST_DISTINCT, _LEAST_ROWS = 0.45, 20

_NOT_A_CASE = re.compile(
    r"\b(not? ?(an? |un |es )?(case|caso|cas)|non ?(un )?(case|caso|cas)|nao (e )?caso|pas un cas|kein fall"
    r"|geen (geval|casus)|ruled out|discard\w*|descart\w*|scartat\w|ecarte\w?|infirme\w?"
    r"|exclu(ded|e?s?|id[oa])|esclus\w|ausgeschlossen|verworfen|uitgesloten|rejected|rejete\w?|denotified"
    r"|duplica\w*|duplikat|doublon|deleted|revoked|retracted|cancell?ed|an+ul[ae]\w*|storniert"
    r"|false positive|wykluczon\w|исключ\w*)\b|排除|除外|取り?下げ|배제"
)
_NEGATIVE = re.compile(r"neg|negati\w*|not detected|n(o|ao) detect\w*|отриц\w*|陰性|阴性|음성")
# A negative result for something else, such as 'hiv_result', leaves a case a case.
_RESULT = Words(
    """result* class* clasific* status final lab laborator* test pcr rt ergebnis* testergebnis befund esito
    uitslag diagnos* результат* 結果 结果 결과"""
)
_IS_A_CASE = re.compile(r"(is|meets?) (a )?case( def\w*)?|case def\w* met")
_MOST_CLASSES = 30

# The latest reports, over each of these spans of days, are compared with those of the weeks before them.
_SPANS, _DAYS_BEFORE = range(5, 29), 28
# A change in the share with a date is a false change in the counts. A tenth moves R by about 0.05.
_LEAST_CHANGE, _STANDARD_ERRORS = 0.1, 4.0


def names_cases(column: Column) -> bool:
    """Whether the header says that a column identifies each case."""
    name = column.name
    said = name in _KEY or (
        name in _SUBJECT and (name in _NUMBER or not all(map(str.isdecimal, column.values)))
    )
    return said and only_uses(name, _SUBJECT, _KEY, _NUMBER, _JOINING)


def numbers_rows(column: Column) -> bool:
    """Whether a column runs through the whole numbers, some of them twice."""
    cells = [cell for cell in column.values if cell]
    if len(cells) < max(_LEAST_DISTINCT * len(column), _LEAST_ROWS) or not all(map(str.isdecimal, cells)):
        return False
    numbers = list(map(int, cells))
    return len(numbers) > 0.9 * (max(numbers) - min(numbers))


def _looks_like_identifiers(column: Column) -> bool:
    name, cells = column.name, column.sample()
    if name in _SHARED or name in words.GROUP or words.names_place(name) or len(column) < _LEAST_ROWS:
        return False
    if len(column.values) < _LEAST_DISTINCT * len(column) or any(map(is_date, cells)):
        return False
    coded = all(re.fullmatch(r"(?=.*\d)[\w/-]{4,}", cell) for cell in cells)
    return coded or numbers_rows(column)


def _case_codes(records: Records, column: Column) -> tuple[np.ndarray, Column | None]:
    """Equal for the rows of one case. Also the places, if each numbers its cases from the start."""
    codes = column.unified().codes.astype(np.int64)
    blank = column.rows_where(is_missing)
    codes[blank] = -1 - np.arange(blank.sum())
    for place in (label for label in records.labels if words.names_place(label.name)):
        within = combined(codes, place.codes)
        shared = count_distinct(within) - count_distinct(codes)
        # Rows entered twice would share their date, too.
        same_day = count_distinct(within, records.day_codes) - count_distinct(codes, records.day_codes)
        if shared > max(0.2 * len(codes), _LEAST_ROWS / 2) and same_day < shared / 2:
            return within, place
    return codes, None


def first_of_each_case(records: Records, header: str, notes: list[str]) -> np.ndarray:
    """The rows to keep: for each identifier, the dated one that was reported first or is the earliest."""
    column = find_column(records.labels, header, "unique")
    codes, place = _case_codes(records, column)
    when = records.days if records.reported is None else records.reported
    order = np.lexsort((records.days, when, np.isnat(records.days)))
    keep = np.zeros(len(codes), dtype=bool)
    keep[order] = ~pd.Index(codes[order]).duplicated()
    within = "" if place is None else f" within each {quoted(place.name)}, whose numbers overlap"
    notes.append(f"dropped {plural(int((~keep).sum()), 'repeat')} of {quoted(column.name)}{within}")
    if not tells_apart(codes[np.unique(combined(codes, records.day_codes), return_index=True)[1]]):
        notes.append(f"where the dates of one {quoted(column.name)} differ, its first row in time was kept")
    if blank := int(column.rows_where(is_missing).sum()):
        notes.append(f"kept {plural(blank, 'row')} without a {quoted(column.name)}")
    return keep


def note_repeats(records: Records, notes: list[str]) -> None:
    named = [
        label for label in records.labels if names_cases(label) and not any(map(is_date, label.sample(20)))
    ]
    # "Case: yes" and the like identify nobody.
    named = [other for other in named if len(other.values) > min(len(other) / 4, _LEAST_ROWS)]
    for column in named or filter(_looks_like_identifiers, records.labels):
        codes = _case_codes(records, column)[0]
        # Under a header that says nothing, only a repeat of the date as well is evidence.
        again = pd.Index(codes if named else combined(codes, records.days.view(np.int64))).duplicated()
        if again.any():
            notes.append(
                Caution(
                    f"{quoted(column.name)} has repeated identifiers "
                    f"({listing(column.take(again).values, 3)}), so {again.sum():,} of {len(again):,} rows "
                    f"may be duplicates. All were counted. To count each case once, set {option('unique')} "
                    f"to {quoted(column.name)}."
                )
            )
            return


def note_stacked(records: Records, notes: list[str]) -> None:
    """Whole extracts of a line list, one under another, repeat their cases even without identifiers."""
    days = records.days.view(np.int64)
    for column in (label for label in records.labels if words.names_snapshot(label.name)):
        if count_distinct(days, column.codes) > 1.5 * count_distinct(days) and len(column.values) > 1:
            notes.append(
                Caution(
                    f"If {quoted(column.name)} stacks snapshots of the line list, its cases were counted "
                    f"once for each. Keep the latest with {option('where')}."
                )
            )


def _not_cases(column: Column) -> np.ndarray:
    header = words.spaced(column.name)
    if _NOT_A_CASE.fullmatch(header.removeprefix("is ")):
        return column.rows_where(words.says_yes)
    if _IS_A_CASE.fullmatch(header):
        return column.rows_where(lambda cell: words.yes_or_no(cell) is False)
    rows = column.rows_where(
        lambda cell: (
            _NOT_A_CASE.search(text := words.spaced(cell))
            and not re.match(r"(not|non?) (dis|des|dup|exc|rul)", text)
        )
    )
    if column.name in _RESULT and only_uses(column.name, _RESULT, _SUBJECT, words.FILLER):
        rows |= column.rows_where(lambda cell: _NEGATIVE.fullmatch(words.spaced(cell)))
    return rows


def note_discarded(records: Records, columns: list[Column], notes: list[str]) -> None:
    """`columns` are the labels whose rows are added up."""
    cases = np.ones(len(records.days)) if records.values is None else np.nan_to_num(records.values)
    for column in columns:
        if len(column.values) > _MOST_CLASSES or words.names_place(column.name):
            continue
        rows = _not_cases(column)
        if cases[rows].any() and not rows.all():
            kept = list(column.take(~rows).values)
            where = {column.name: kept if len(kept) > 1 else kept[0]}
            flag = shlex.quote(f"{column.name}={'|'.join(kept)}")
            notes.append(
                Caution(
                    f"{cases[rows].sum():,.0f} of {cases.sum():,.0f} cases have "
                    f"{listing(column.take(rows).values)} in {quoted(column.name)}, and were counted. "
                    f"If they are not cases, leave them out with where={where} (--where {flag})."
                )
            )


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
        label.codes[empty]
        for label in date_columns.date_columns(labels, style)
        if fold(label.name) in map(fold, by)
    ]
    by_report = reports and tells_apart(*reports, *(label.codes[empty] for label in labels))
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
        totals = [label.rows_where(lambda cell: words.is_total(cell, "")) for label in labels]
        cases &= (values > 0) & (values != values[dated].sum()) & ~np.any(totals, axis=0)
    else:
        # A footer fills one cell, and a case its row.
        cases &= date.rows_where(is_missing) | np.any([label.filled() for label in labels], axis=0)
        if len(labels) > 1:
            cases &= date.filled() | np.any([label.filled() for label in labels[1:]], axis=0)
    if others := int((undated & ~cases).sum()):
        notes.append(f"dropped {plural(others, 'row')} without a date")
    if not cases.any():
        return None
    days = np.full(cases.sum(), np.datetime64("NaT", "D"))
    return Records(days, None if values is None else values[cases], [label.take(cases) for label in labels])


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
