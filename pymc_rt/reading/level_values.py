"""What a level's header and cells say, and which of its numbers nobody measured."""

import re
from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column
from pymc_rt.reading.messages import plural, quoted
from pymc_rt.reading.numbers import NumberStyle, is_flag, is_number, is_numeric, parse_numbers
from pymc_rt.reading.vocabulary import is_missing, yes_or_no
from pymc_rt.tools.headers import Words, fold, only_uses, words_of

CYCLES = Words("ct cq")
_FLOW = Words("flow* inflow debit durchfluss* zufluss* caudal portata debiet vazao")
_QUANTITY = Words(
    """conc* konz* rna arn dna copies copy copias copie *kopien gc cp gene* load* charge carga carica *last
    *fracht vracht vir* vl titer titre"""
)
_ADJUSTED = Words(
    "*norm *normali* *normiert* genorm* *adj *adjusted *correct* corrig* *korrigiert* *weighted"
)
_CONDITIONS = Words(
    """samples specimens measurements proben echantillons muestras campioni metingen sites plants
    pop population served einwohner* temp temperatur* ph rain rainfall precipitation"""
)
_COUNTED = Words("count total taken collected tested reporting water")
_LOGARITHM = Words("log logs loge ln lg logarit* 対数 对数")
_JOINED_LOGARITHM = re.compile(r"(?:log|ln|lg)(.+)|(.+?)(?:log|ln)")
_BEGINS_ALIKE = Words("logan* logro* logem* login* logis* logg[ei]* lga lgas lgh lgd")
_OF_A_LOGARITHM = Words("val value* level* mean avg median ratio rate signal pmmov n")
# The natural logarithm of a large city's daily load is under this.
_LARGEST_LOGARITHM = 45
_PATHOGENS = {
    "covid": Words("covid* sars* cov ncov corona* sc"),
    "influenza": Words("flu flu[ab] influenza* inf[ab] i[ab]v grippe gripe"),
    "rsv": Words("rsv* vrs"),
    "mpox": Words("mpox mpxv monkeypox"),
    "norovirus": Words("noro*"),
    "measles": Words("measles masern rougeole sarampion"),
    "polio": Words("polio*"),
    "pmmov": Words("pmmov"),
}
_GENE_OR_TYPE = re.compile(r"(?<![a-z])(n[123]|h\d)(?!\d)|(?:flu|influenza|rsv)[ _-]?([ab])(?![a-z])")


def is_load(header: str) -> bool:
    """Whether a header that mentions the flow is of a level that has been multiplied by it."""
    return header in _FLOW and (header in _QUANTITY or header in _ADJUSTED or bool(targets(header)))


def is_flow(header: str) -> bool:
    return header in _FLOW and not is_load(header)


def describes_sampling(header: str) -> bool:
    """Whether a header is of the number of samples, the population served, the weather or the like."""
    return header in _CONDITIONS and only_uses(header, _CONDITIONS, _COUNTED, words.FILLER)


def says_logarithm(header: str) -> bool:
    """Whether "log" is a word of the header, or is joined to a quantity, as in "logconc"."""
    joined = filter(None, map(_JOINED_LOGARITHM.fullmatch, words_of(header)))
    rests = [match[1] or match[2] for match in joined if not match[0].startswith("virolog")]
    return header in _LOGARITHM or any(
        rest in _QUANTITY or rest in _OF_A_LOGARITHM or targets(rest) for rest in rests
    )


def may_be_logarithms(header: str, values: np.ndarray) -> bool:
    """Whether some word begins as "log" does, and the values are as small as logarithms."""
    begins = any(re.match("log|ln|lg", word) and word not in _BEGINS_ALIKE for word in words_of(header))
    return (begins or says_logarithm(header)) and not (values > _LARGEST_LOGARITHM).any()


def targets(header: str) -> set[str]:
    """The pathogens that a header names, with their genes or types."""
    found = {name for name, spellings in _PATHOGENS.items() if header in spellings}
    found |= {gene or kind for gene, kind in _GENE_OR_TYPE.findall(fold(header))}
    return found | {"covid"} if found & {"n1", "n2", "n3"} else found


def says_percent(header: str) -> bool:
    return "%" in header or bool(
        re.search(r"per ?cent(?!ile)|\bpct\b|pourcent|prozent|porcent", header.casefold().replace("_", " "))
    )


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
    return column.mapped(lambda cell: _split(cell)[0])


def holds_results(column: Column) -> bool:
    return is_numeric(_numbers_in(column))


def holds_only_results(column: Column) -> bool:
    """Whether a column is of results, even if none of them is a number."""
    return holds_results(column) or all(map(is_missing, _numbers_in(column).values))


def _answers(column: Column) -> bool:
    return is_flag(column) and any(yes_or_no(cell) is not None for cell in column.values)


def _undetected_answer(header: str) -> bool | None:
    """The answer that means "not detected" under a header such as "virus detected" or "below LOD"."""
    of_limit = header in LIMIT or header in _DETECTED
    if header in _ABSENT or (of_limit and (header in _BELOW or "<" in header)):
        return True
    if of_limit and (header in _ABOVE or ">" in header):
        return False
    if header in _DETECTED and header not in LIMIT:
        # The "no" of "detected (yes/no)" negates nothing.
        return header in words.NEGATION and "yes" not in words_of(header)
    return True if _UNDETECTED.fullmatch(fold(header)) else None


def _marks(column: Column) -> np.ndarray:
    """The rows that a column beside the results calls non-detections."""
    if _answers(column):
        answer = _undetected_answer(column.name)
        return column.rows_where(lambda cell: answer is not None and yes_or_no(cell) is answer)
    # Under another header, "ND" would be another analyte's result.
    remark = (column.name in _REMARK or column.name in _DETECTED) and not holds_results(column)
    return column.rows_where(lambda cell: cell in _SIGNS or (remark and _UNDETECTED.fullmatch(fold(cell))))


def is_qualifier(column: Column) -> bool:
    """Whether a column says which rows are detections, of the level or of something else."""
    return _undetected_answer(column.name) is not None if _answers(column) else bool(_marks(column).any())


def _subject(header: str) -> set[str]:
    """The words of a qualifier's header that say what was or was not detected."""
    known = (LIMIT, _BELOW, _ABOVE, _DETECTED, words.NEGATION, _ABSENT, _REMARK, _ANY_TARGET)
    return {word for word in words_of(header) if not any(kind.has_word(word) for kind in known)}


def _of_something_else(header: str, level: str, others: Sequence[str]) -> bool:
    named, wanted = targets(header), targets(level)
    if named and wanted:
        return not (named <= wanted or wanted <= named)
    subject = _subject(header)
    shared = len(subject & set(words_of(level)))
    return header in _OF_A_CONTROL or any(len(subject & set(words_of(other))) > shared for other in others)


def _marks_the_lowest(qualifier: Column, number: np.ndarray) -> bool:
    marked, known = _marks(qualifier), ~np.isnan(number)
    return bool(number[marked & known].max(initial=-np.inf) <= number[~marked & known].min(initial=np.inf))


def qualifiers(level: Column, beside: Sequence[Column], style: NumberStyle, notes: list[str]) -> list[Column]:
    """The columns that mark the non-detections of this level, and not those of another pathogen."""
    found = [column for column in beside if _marks(column).any()]
    others = [column.name for column in beside if holds_results(column) and not is_qualifier(column)]
    possible = [column for column in found if not _of_something_else(column.name, level.name, others)]
    one_target = bool(targets(level.name)) or sum(bool(targets(column.name)) for column in possible) == 1
    used = []
    for qualifier in possible:
        name = qualifier.name
        plain = not _answers(qualifier) or name in LIMIT or _subject(name) <= {*words_of(level.name)}
        plain = one_target if targets(name) else plain
        if plain or _marks_the_lowest(qualifier, parse_numbers(_numbers_in(level), style, [])):
            used.append(qualifier)
        else:
            notes.append(
                f"{quoted(name)} was not used: if it marks the non-detections of {quoted(level.name)}, "
                "head it 'detected' or 'not detected'"
            )
    return used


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


# A value this many times under every other reading is a placeholder. Values that differ among themselves,
# as placeholders do once they are multiplied by a flow, must lie further down than a change of units would.
_FAR_UNDER, _FAR_UNDER_IF_VARIED = 100, 1e5
# Laboratories also write half the limit, or the limit over the root of 2.
_SUBSTITUTED = 1.4
_FEWEST_ALIKE, _NEIGHBOURS = 3, 8
# A pattern is put down to filling if its probability among measured values is under this.
_CHANCE = 1e-3
# A single run needs stronger evidence, since a long series has many runs to choose from.
_CHANCE_OF_ONE_RUN, _SHORTEST_RUN = 1e-6, 4
# Many short runs show filling if they make up this share of the days, and rounding cannot explain them.
_FILLED_SHARE, _FEWEST_REPEATS, _FINE_ROUNDING = 0.2, 5, 0.1
# Rounding moves a rate off its grid by up to this part of a step.
_OFF_GRID = 0.25
_WEEK = 7


def placeholders(values: np.ndarray) -> np.ndarray:
    """The positive values that stand for "not detected", such as 1e-20 among thousands.

    A mistake costs little: such a value is then known to be under the smallest other reading, which is true.
    """
    distinct, times = np.unique(values[values > 0], return_counts=True)
    if len(distinct) <= _FEWEST_ALIKE:
        return np.zeros(len(values), dtype=bool)
    gaps = np.diff(np.log(distinct))[: len(distinct) - _FEWEST_ALIKE]
    lowest = int(np.flatnonzero(gaps >= np.log(_FAR_UNDER_IF_VARIED)).max(initial=-1)) + 1
    if lowest < len(gaps) and (
        gaps[lowest] >= np.log(_FAR_UNDER) or _is_floor(distinct[lowest:], times[lowest:])
    ):
        lowest += 1
    return (values > 0) & (values < distinct[lowest])


def _is_floor(distinct: np.ndarray, times: np.ndarray) -> bool:
    """Whether the smallest value repeats, and stands apart from readings that are too precise to repeat."""
    above = distinct[1 : _NEIGHBOURS + 1]
    if times[0] < _FEWEST_ALIKE or len(above) < _NEIGHBOURS or above[0] < _SUBSTITUTED * distinct[0]:
        return False
    ties = times[1 : _NEIGHBOURS + 1].sum() - _NEIGHBOURS
    return bool(ties < times[0] / 2 and np.diff(above).min() < _FINE_ROUNDING * (above[0] - distinct[0]))


def filled_days(days: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows that only fill the days between readings. `days` are whole numbers."""
    by_day = pd.Series(values).groupby(days).mean().dropna()
    kept = by_day[~_between_sampling_days(by_day.index.to_numpy(), by_day.to_numpy())]
    kept = kept[~_in_unlikely_runs(kept.index.to_numpy(), kept.to_numpy())]
    return ~np.isin(days, kept.index) & ~np.isnan(values)


def _last_digit(values: np.ndarray) -> np.ndarray:
    """The unit of each value's last significant digit, such as 10 for 4,920."""
    parts = (f"{value:.9e}".split("e") for value in values)
    return np.array([10.0 ** (int(power) + 2 - len(digits.rstrip("0"))) for digits, power in parts])


def _between_sampling_days(days: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weekdays on which the values are always 0, never change or never bend, however rounded."""
    filled = np.zeros(len(days), dtype=bool)
    if len(days) <= _WEEK:
        return filled
    if (sampled := _on_weekdays_of(days, values > 0)) is not None:
        return ~sampled
    if (changing := _on_weekdays_of(days[1:], np.diff(values) != 0)) is not None:
        filled[1:] = ~changing
    elif (np.diff(days) == 1).all():
        unit = _last_digit(values)
        rounding = (unit[:-2] + 2 * unit[1:-1] + unit[2:]) * 0.51
        if (bending := _on_weekdays_of(days[1:-1], abs(np.diff(values, 2)) > rounding)) is not None:
            filled[1:-1] = ~bending
    return filled


def _on_weekdays_of(days: np.ndarray, events: np.ndarray) -> np.ndarray | None:
    """The days that share a weekday with an event, if events keep to fewer weekdays than chance allows."""
    weekdays = np.unique(days[events] % _WEEK)
    shared = np.isin(days % _WEEK, weekdays)
    chance = comb(_WEEK, len(weekdays)) * shared.mean() ** events.sum()
    return shared if chance < _CHANCE else None


def _grid_step(values: np.ndarray) -> float:
    """The step of which the closest values' differences are multiples, or 0 if there is none."""
    gaps = np.sort(np.diff(np.unique(values)))[:_NEIGHBOURS]
    step = gaps[gaps < (1 + _OFF_GRID) * gaps[0]].mean()
    multiples = gaps / step
    multiples = multiples[multiples < _NEIGHBOURS]
    on_grid = len(multiples) > 1 and (abs(multiples - multiples.round()) < _OFF_GRID).all()
    return float(step) if on_grid else 0.0


def _in_unlikely_runs(days: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Repeats of a value that is too precise to come again by chance, on whatever weekdays."""
    repeats = np.diff(values, prepend=np.nan) == 0
    heads, run = values[~repeats], np.cumsum(~repeats) - 1
    if not repeats.any() or len(np.unique(heads[heads > 0])) <= _FEWEST_ALIKE:
        return np.zeros(len(days), dtype=bool)
    nearby = pd.DataFrame({"step": abs(np.diff(heads, prepend=np.nan)), "unit": _last_digit(heads)})
    window = nearby.rolling(_WEEK, center=True, min_periods=1).median()
    # A rate has many digits and still moves in steps of one case, and a logarithm may have been rounded.
    ratio = np.expm1(min(_grid_step(np.log(heads[heads > 0])), 1))
    unit = np.max([window["unit"], np.full(len(heads), _grid_step(heads)), ratio * heads], axis=0)
    tie = np.minimum(unit / window["step"], 1).to_numpy()
    # Non-detections repeat of themselves, whatever number stands for them.
    lowest = heads <= heads[heads > 0].min()
    length = np.bincount(run)
    unexplained = repeats & ((tie < _FINE_ROUNDING) & ~lowest)[run]
    if unexplained.sum() >= max(_FEWEST_REPEATS, _FILLED_SHARE * len(days)):
        into_run = days - days[~repeats][run]
        new_week = np.diff(into_run // _WEEK, prepend=0) > 0
        return repeats & ~(lowest[run] & new_week)
    return repeats & ((length >= _SHORTEST_RUN) & (tie ** (length - 1) < _CHANCE_OF_ONE_RUN) & ~lowest)[run]
