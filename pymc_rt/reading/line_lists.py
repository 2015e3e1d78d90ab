"""Cases that need a word: repeated identifiers, rows classed as not a case, and those without a date."""

import re
import shlex
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import dates
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, find_column, names, not_headed
from pymc_rt.reading.messages import Caution, listing, option, plural
from pymc_rt.reading.records import (
    Records,
    combined,
    count_distinct,
    date_columns,
    refuse_garbled,
    tells_apart,
)
from pymc_rt.reading.request import Request
from pymc_rt.tools.headers import Words, only_uses

_SUBJECT = Words("""case caso cas fall patient paciente paziente person record subject participant notif*
    report event individual dossier registro expediente ficha geval 患者 症例 病例 사례 환자""")
_KEY = Words("""id uid uuid guid identif* caseid patientid recordid personid fallid fallnummer fallkennung
    aktenzeichen epid mrn folio kennung номер 番号 编号 編號 번호""")
_NUMBER = Words("no nr n nu num number numero nummer code codigo codice ref reference key")
_JOINING = Words("of de del do du di unique global national")
# Identifiers of things that cases share.
_SHARED = Words("""household family cluster outbreak infector source contact contacts parent index hospital
    facility lab laboratory school site provider doctor phone postal""")
# A list pasted under itself has half of its identifiers distinct.
_LEAST_DISTINCT, _LEAST_ROWS = 0.45, 20

_NOT_A_CASE = re.compile(
    r"\b(not? ?(an? |un |es )?(case|caso|cas)|non ?(un )?(case|caso|cas)|nao (e )?caso|pas un cas|kein fall"
    r"|geen (geval|casus)|ruled out|discard\w*|descart\w*|scartat\w|ecarte\w?|infirme\w?"
    r"|exclu(ded|e?s?|id[oa])|esclus\w|ausgeschlossen|verworfen|uitgesloten|rejected|rejete\w?|denotified"
    r"|duplica\w*|duplikat|doublon|deleted|revoked|retracted|cancell?ed|an+ul[ae]\w*|storniert"
    r"|false positive|wykluczon\w|исключ\w*)\b|排除|除外|取り?下げ|배제"
)
_DENIED = re.compile(r"(not|non?) (dis|des|dup|exc|rul)")
_NEGATIVE = re.compile(r"neg|negati\w*|not detected|n(o|ao) detect\w*|отриц\w*|陰性|阴性|음성")
# A negative result for something else, such as 'hiv_result', leaves a case a case.
_RESULT = Words("""result* class* clasific* status final lab laborator* test pcr rt ergebnis* testergebnis
    befund esito uitslag diagnos* результат* 結果 结果 결과""")
_IS_A_CASE = re.compile(r"(is|meets?) (a )?case( def\w*)?|case def\w* met")
_MOST_CLASSES = 30

# The latest reports, over each of these spans of days, are compared with those of the weeks before them.
_SPANS, _DAYS_BEFORE = range(5, 29), 28
# A change in the share with a date is a false change in the counts. A tenth moves R by about 0.05.
_LEAST_CHANGE, _STANDARD_ERRORS = 0.1, 4.0


def names_cases(column: Column) -> bool:
    """Whether the header says that a column identifies each case."""
    header = column.name
    numbered = header in _SUBJECT and (header in _NUMBER or not all(map(str.isdecimal, column.values)))
    return (header in _KEY or numbered) and only_uses(header, _SUBJECT | _KEY | _NUMBER | _JOINING)


def runs_through(column: Column) -> bool:
    """Whether a column runs through the whole numbers, some of them twice."""
    cells = column.values[column.values != ""]
    if len(cells) < max(_LEAST_DISTINCT * len(column), _LEAST_ROWS) or not all(map(str.isdecimal, cells)):
        return False
    return len(cells) > 0.9 * np.ptp(cells.astype(float))


def counted(records: Records, request: Request, notes: list[str]) -> Records:
    """All the rows, unless `unique` drops repeats. Those that may be no new case get a warning."""
    added = request.strata(records.labels)
    if records.is_line_list:
        if request.cumulative:
            raise InputError(f"A line list holds no running totals. Leave out {option('cumulative')}.")
        if request.unique is None:
            _note_repeats(records, notes)
        else:
            records = _first_of_each(records, request.unique, notes)
        added = [label for label in records.labels if not request.filters(label)]
    cases = np.where(np.isnat(records.days), 0, np.nan_to_num(records.values))
    for column in added:
        if len(column.values) <= _MOST_CLASSES and not words.names_place(column.name):
            _note_discarded(column, cases, notes)
    return records


def _case_codes(records: Records, column: Column) -> tuple[np.ndarray, str]:
    """Equal for the rows of one case. Also a phrase on the places, if each has its own numbers."""
    keys = column.mapped(lambda cell: "" if words.is_missing(cell) else " ".join(cell.casefold().split()))
    codes = np.where(keys.filled, keys.codes, -1 - np.arange(len(keys)))
    for place in (label for label in records.labels if words.names_place(label.name)):
        within = combined(codes, place.codes)
        shared = count_distinct(within) - count_distinct(codes)
        if shared > max(0.2 * len(codes), _LEAST_ROWS / 2):
            # Rows entered twice would share their date, too.
            same_day = count_distinct(within, records.day_codes) - count_distinct(codes, records.day_codes)
            if same_day < shared / 2:
                return within, f" within each {place}, whose numbers overlap"
    return codes, ""


def _first_of_each(records: Records, header: str, notes: list[str]) -> Records:
    """For each identifier, the dated row that was reported first or is the earliest."""
    column = find_column(records.labels, header, "unique")
    codes, within = _case_codes(records, column)
    when = records.days if records.reported is None else records.reported
    order = np.lexsort((records.days, when, np.isnat(records.days)))
    keep = np.sort(order[~pd.Index(codes[order]).duplicated()])
    notes.append(f"dropped {plural(len(codes) - len(keep), 'repeat')} of {column}{within}")
    if count_distinct(codes, records.day_codes) > len(keep):
        notes.append(f"where the dates of one {column} differ, its first row in time was kept")
    if blank := column.rows_where(words.is_missing).sum():
        notes.append(f"kept {plural(blank, 'row')} without a {column}")
    return records.take(keep)


def _looks_like_identifiers(column: Column) -> bool:
    if column.name in _SHARED | words.GROUP | words.PLACE or len(column) < _LEAST_ROWS:
        return False
    coded = all(re.fullmatch(r"(?=.*\d)[\w/-]{4,}", cell) for cell in column.sample)
    return len(column.values) >= _LEAST_DISTINCT * len(column) and (coded or runs_through(column))


def _note_repeats(records: Records, notes: list[str]) -> None:
    days = records.days.view(np.int64)
    # "Case: yes" and the like identify nobody.
    varied = [label for label in records.labels if len(label.values) > min(len(label) / 4, _LEAST_ROWS)]
    varied = [label for label in varied if not any(map(dates.is_date, label.sample))]
    named = list(filter(names_cases, varied))
    for column in named or filter(_looks_like_identifiers, varied):
        codes = _case_codes(records, column)[0]
        # Under a header that says nothing, only a repeat of the date as well is evidence.
        if (again := pd.Index(codes if named else combined(codes, days)).duplicated()).any():
            warning = (
                f"{column} has repeated identifiers ({listing(column.take(again).values, 3)}), so "
                f"{again.sum():,} of {len(again):,} rows may be duplicates. All were counted. To count each "
                f"case once, set {option('unique')} to {column}."
            )
            notes.append(Caution(warning))
            break
    # Whole extracts, one under another, repeat their cases even without identifiers.
    for column in (label for label in records.labels if words.names_snapshot(label.name)):
        if count_distinct(days, column.codes) > 1.5 * count_distinct(days):
            problem = f"If {column} stacks snapshots of the line list, its cases were counted once for each."
            notes.append(Caution(f"{problem} Keep the latest with {option('where')}."))


def _note_discarded(column: Column, cases: np.ndarray, notes: list[str]) -> None:
    header, said = words.spaced(column.name), column.mapped(words.spaced)
    rows = said.rows_where(lambda cell: _NOT_A_CASE.search(cell) and not _DENIED.match(cell))
    if _NOT_A_CASE.fullmatch(header.removeprefix("is ")):
        rows = column.rows_where(words.says_yes)
    elif _IS_A_CASE.fullmatch(header):
        rows = column.rows_where(lambda cell: words.yes_or_no(cell) is False)
    elif header in _RESULT and only_uses(header, _RESULT | _SUBJECT | words.FILLER):
        rows |= said.rows_where(_NEGATIVE.fullmatch)
    if cases[rows].any() and not rows.all():
        kept = list(column.take(~rows).values)
        where = {column.name: kept if len(kept) > 1 else kept[0]}
        flag = shlex.quote(f"{column.name}={'|'.join(kept)}")
        warning = (
            f"{cases[rows].sum():,.0f} of {cases.sum():,.0f} cases have {listing(column.take(rows).values)} "
            f"in {column}, and were counted. To leave them out, set where={where} (--where {flag})."
        )
        notes.append(Caution(warning))


def note_dates(records: Records, request: Request, notes: list[str]) -> None:
    """Of a line list: those that stray from the rest, and the columns of them that were not used."""
    dates.check_span(np.asarray(records.calendar))
    for sign, side in ((-1, "before"), (1, "after")):
        strays = dates.late_strays(sign * records.days.astype(int), records.values)
        if strays and records.date_style != dates.DAY_NUMBERS:
            edge, nearest = (np.datetime64(sign * day, "D") for day in (strays.edge, strays.nearest))
            notes.append(
                f"only {plural(strays.cases, 'case')} dated {side} {edge}, the nearest on {nearest}: "
                "correct or blank that date if it is mistyped, or R near it will be wrong"
            )
    if not request.reserved and (unused := _other_dates(records, request)):
        notes.append(
            f"the dates in {names(unused)} were not used: if they say when each case was reported, "
            "read_triangle (--report-date-column) allows for the cases still to come"
        )


def _other_dates(records: Records, request: Request) -> list[Column]:
    found = not_headed(date_columns(records.labels, request), words.BIRTH)
    return [column for column in found if len(column.values) > 1]


def with_undated_cases(
    rows: Records, date: Column, counts: list[Column], request: Request, notes: list[str]
) -> Records:
    """The rows with a date, and those without one that hold cases. The others are footers and totals."""
    if not (undated := np.isnat(rows.days)).any():
        return rows
    numbered = np.any([np.zeros_like(undated), *(column.has_number for column in counts)], axis=0)
    refuse_garbled(date.take(undated & numbered))
    empty = undated & numbered & ~date.filled
    # Each report may have its row of cases without an onset.
    by_report = any(map(request.gives_job, date_columns(rows.labels, request)))
    by_report = by_report and tells_apart(*(label.codes[empty] for label in rows.labels))
    if empty.sum() > max(2, len(date) / 5) and not by_report:
        raise InputError(f"{empty.sum()} counts have nothing in {date}, as in merged cells. Date every row.")
    values = np.zeros(len(date))
    if not counts:
        # A footer fills one cell, and a case its row.
        filled = [label.filled for label in rows.labels]
        values[date.rows_where(words.is_missing) | np.any(filled, axis=0)] = 1
        if len(filled) > 1:
            values[~np.any([date.filled, *filled[1:]], axis=0)] = 0
    elif len(counts) == 1:
        with suppress(InputError):  # The fault is named when the dated rows are read.
            values[numbered] = request.numbers.parse(counts[0].take(numbered), [])
        totals = np.any([label.rows_where(words.is_total) for label in rows.labels], axis=0)
        values[totals | (values == values[~undated].sum())] = 0
    keep = ~undated | ((values > 0) & ~date.rows_where(words.SUMMARY.__contains__))
    if not keep.all():
        notes.append(f"dropped {plural((~keep).sum(), 'row')} without a date")
    return replace(rows, values=np.where(undated, values, 1)).take(keep)


def note_undated(records: Records, request: Request, notes: list[str]) -> None:
    """How many cases have no date, and a warning if their share of the reports has changed lately."""
    undated, cases = np.isnat(records.days), np.nan_to_num(records.values)
    if (dropped := cases[undated].sum()) <= 0:
        return
    share = f"{dropped:,.0f} of {cases.sum():,.0f} cases"
    rows = f"{plural(dropped, 'row')} without a date ({share})"
    notes.append(f"dropped {rows}" if records.is_line_list else f"dropped {share} without a date")
    reported = records.reported
    if reported is None:
        # Any other date that the cases have shows when they came, and that of the report shows it best.
        others = [column for column in _other_dates(records, request) if column.filled.mean() > 0.9]
        if not (best := max(others, key=lambda other: words.event_of(other.name) == "report", default=None)):
            return
        reported = dates.days_of(best, request)
    age, changes = (pd.Series(reported).max() - pd.Series(reported)).dt.days.to_numpy(), []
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
        warning = (
            f"The share of cases without a date in {records.dates_from} {way} from {before:.0%} to {now:.0%} "
            f"in the last {span} days of reports. They are left out, which reads as {reading}, so the latest "
            f"R is too {R}. Fill in the dates, or count by the date of report: name it with "
            f"{option('date')}, and in a table of counts add up the other date with {option('sum_over')}."
        )
        notes.append(Caution(warning))
