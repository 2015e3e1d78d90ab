"""Read a laboratory's cells, in which a result may be a number or only "not detected"."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_rt.reading.cells.numbers import NumberStyle, is_number, is_numeric, parse_numbers
from pymc_rt.reading.columns.level_headers import targets
from pymc_rt.reading.messages import plural, quoted
from pymc_rt.reading.tables.column import Column
from pymc_rt.reading.vocabulary import Words, fold, is_missing, words_of

_LIMITS = "lod loq lloq llod mdl dl ld lq ql nwg bg limit"
LIMIT = Words(f"{_LIMITS} limite *grenze")
_SIGNS = ("<", "<=", "≤")
_UNDER = r"(?:<=?|≤|≦|less than|under|below|unter|inferieure? a|inferior al?|menor que|onder)"
_A_LIMIT = (
    rf"(?:the |la )?(?:{'|'.join(_LIMITS.split())}|[mr]?rl|pql|lo[dq]\d\d|ld[dq]|l[.]o[.][dq][.]?|\w+grenze"
    r"|(?:detect|quanti|report)[a-z]+(?: limit)?|limite? (?:of|de|di) [a-z]+)"
)
# Found, but in too small an amount to be measured.
_UNQUANTIFIED = re.compile(
    r"d?nq|d/nq|traces?|spuren"
    r"|(?:(?:detect[a-z]*|pos[a-z]*)[ ,;-]*(?:but )?)?(?:not?|non|nicht|un)[ _-]?quanti[a-z]+"
)
_UNDETECTED = re.compile(
    rf"(?:(?:detected|positive)[ ,]*)?(?:{_UNDER}|b)[ _]?{_A_LIMIT}|{_UNQUANTIFIED.pattern}"
    r"|n[./]? ?d\.?|n\.? ?n\.?|(?:no[tn]?|nao|none|un|in)[ _-]?(?:dete[ct]|rileva)[a-z]*|neg\.?"
    r"|negati[vf][eo]?|absent|ausente|assente|nicht nach[a-z]+|niet (?:aangetoond|gedetecteerd)"
    r"|不検出|未検出|検出せず|未检出|未檢出|불검출|не обнаружено?"
)
_UNIT = r"(?: ?%| ?[a-zμ]+(?: copies)? ?/ ?[a-zμ]+)?"
_NUMBER = rf"(?P<number>[-+.,]?\d[\d.,' ]*(?:e[-+]?\d+)?){_UNIT}"
# As in "<500", "<500 (LOD)", "<LOD (500)" and "ND <500".
_WITH_A_LIMIT = [
    re.compile(rf"{_UNDER} ?{_NUMBER}(?: ?[(\[]? ?(?:{_A_LIMIT}|{_UNDETECTED.pattern}) ?[)\]]?)?"),
    re.compile(
        rf"(?:{_UNDETECTED.pattern})[ ,;:=(\[]*(?:{_UNDER}|{_A_LIMIT}|(?<=[ :=(\[]))[ :=]*{_NUMBER} ?[)\]]?"
    ),
]
_BELOW, _ABOVE = Words("below under unter sous bajo sotto onder less lt"), Words("above over uber")
_DETECTED = Words(
    """detect* detet* deteccion rileva* nachweis* nachgewiesen *nachweis aangetoond gedetecteerd positi[vf]*
    present presence quantifi* 検出 检出 검출"""
)
_NEGATED = Words("not non no nicht nao niet")
_ABSENT = Words(
    "nd bdl blod bloq blq nondetect* notdetect* undetect* censored negati[vf]* 不検出 未检出 불검출"
)
_REMARK = Words(
    "qual* flag* result* detect* remark* comment* note* status censor* bemerkung* ergebnis* befund"
)
_ANY_TARGET = Words(
    "is was virus viral target pathogen rna gene pcr qpcr sample signal of the in y n yes yn left"
)
_OF_A_CONTROL = Words("inhibit* control* contamina* blank ntc variant* mutation*")
_YES = ("1", "1.0", "y", "yes", "true", "t", "ja", "j", "oui", "si", "sim", "wahr", "vrai")
_NO = ("0", "0.0", "n", "no", "false", "f", "nein", "nee", "nej", "non", "nao", "falsch", "faux")


class Results(NamedTuple):
    """By row. A non-detection's number is the limit that it is under, or NaN if the cell gives none."""

    number: np.ndarray
    undetected: np.ndarray


def _split(cell: str) -> tuple[str, bool]:
    """A cell's number as text, and whether it is a non-detection."""
    if _UNDETECTED.fullmatch(text := fold(cell)):
        return "", True
    under = next(filter(None, (form.fullmatch(text) for form in _WITH_A_LIMIT)), None)
    number = (under["number"] if under else cell).removesuffix("%").strip()
    return (number, bool(under)) if is_number(number) else (cell, False)


def _numbers_in(column: Column) -> Column:
    return Column.coded(column.name, column.codes, (_split(cell)[0] for cell in column.values))


def holds_results(column: Column) -> bool:
    return is_numeric(_numbers_in(column))


def holds_only_results(column: Column) -> bool:
    """Whether a column is of results, even if none of them is a number."""
    return holds_results(column) or all(map(is_missing, _numbers_in(column).values))


def _answers(column: Column) -> bool:
    cells = {fold(cell) for cell in column.values if not is_missing(cell)}
    return bool(cells) and cells <= {*_YES, *_NO}


def _undetected_answers(header: str) -> tuple[str, ...]:
    """The answers that mean "not detected" under a header such as "virus detected" or "below LOD"."""
    of_limit = header in LIMIT or header in _DETECTED
    if header in _ABSENT or (of_limit and (header in _BELOW or "<" in header)):
        return _YES
    if of_limit and (header in _ABOVE or ">" in header):
        return _NO
    if header in _DETECTED and header not in LIMIT:
        # The "no" of "detected (yes/no)" negates nothing.
        return _YES if header in _NEGATED and "yes" not in words_of(header) else _NO
    return _YES if _UNDETECTED.fullmatch(fold(header)) else ()


def _marks(column: Column) -> np.ndarray:
    """The rows that a column beside the results calls non-detections."""
    if _answers(column):
        answers = _undetected_answers(column.name)
        return column.rows_where(lambda cell: fold(cell) in answers)
    # Under another header, "ND" would be another analyte's result.
    remark = (column.name in _REMARK or column.name in _DETECTED) and not holds_results(column)
    return column.rows_where(lambda cell: cell in _SIGNS or (remark and _UNDETECTED.fullmatch(fold(cell))))


def is_qualifier(column: Column) -> bool:
    """Whether a column says which rows are detections, of the level or of something else."""
    return bool(_undetected_answers(column.name) if _answers(column) else _marks(column).any())


def _subject(header: str) -> set[str]:
    """The words of a qualifier's header that say what was or was not detected."""
    known = (LIMIT, _BELOW, _ABOVE, _DETECTED, _NEGATED, _ABSENT, _REMARK, _ANY_TARGET)
    return {word for word in words_of(header) if not any(each.has_word(word) for each in known)}


def _of_something_else(header: str, level: str, others: Sequence[str]) -> bool:
    own, wanted = targets(header), targets(level)
    if own and wanted:
        return not (own <= wanted or wanted <= own)
    subject = _subject(header)
    shared = len(subject & set(words_of(level)))
    return header in _OF_A_CONTROL or any(len(subject & set(words_of(each))) > shared for each in others)


def _marks_the_lowest(qualifier: Column, number: np.ndarray) -> bool:
    marked, known = _marks(qualifier), ~np.isnan(number)
    return bool(number[marked & known].max(initial=-np.inf) <= number[~marked & known].min(initial=np.inf))


def qualifiers(level: Column, beside: Sequence[Column], style: NumberStyle, notes: list[str]) -> list[Column]:
    """The columns that mark the non-detections of this level, and not those of another pathogen."""
    found = [each for each in beside if _marks(each).any()]
    others = [each.name for each in beside if holds_results(each) and not is_qualifier(each)]
    possible = [each for each in found if not _of_something_else(each.name, level.name, others)]
    one_target = bool(targets(level.name)) or sum(bool(targets(each.name)) for each in possible) == 1
    own = []
    for each in possible:
        if targets(each.name):
            plain = one_target
        else:
            plain = not _answers(each) or each.name in LIMIT or _subject(each.name) <= {*words_of(level.name)}
        if plain or _marks_the_lowest(each, parse_numbers(_numbers_in(level), style, [])):
            own.append(each)
        else:
            notes.append(
                f"{quoted(each.name)} was not used: if it marks the non-detections of {quoted(level.name)}, "
                "head it 'detected' or 'not detected'"
            )
    return own


def read_results(column: Column, beside: Sequence[Column], style: NumberStyle, notes: list[str]) -> Results:
    """`beside` are the table's `qualifiers`."""
    number = parse_numbers(_numbers_in(column), style, notes)
    undetected = column.rows_where(lambda cell: _split(cell)[1])
    if undetected.any():
        example = column.cell(int(undetected.argmax()))
        notes.append(
            f"{plural(int(undetected.sum()), 'cell')} such as {quoted(example)} read as not detected"
        )
        if column.rows_where(lambda cell: _UNQUANTIFIED.fullmatch(fold(cell))).any():
            notes.append("what was detected but not quantified is likewise only known to be under the limit")
        if is_missing(example.replace("/", "")):
            notes.append(f"if {quoted(example)} means that there are no data, leave those cells blank")
    for qualifier in beside:
        if (marked := _marks(qualifier) & ~undetected).any():
            notes.append(f"{plural(int(marked.sum()), 'row')} not detected, by {quoted(qualifier.name)}")
            # Beside a word, the number may be a stand-in such as half the limit.
            number = np.where(marked & ~qualifier.rows_where(lambda cell: cell in _SIGNS), np.nan, number)
            undetected = undetected | marked
    return Results(number, undetected)
