"""Read a level, such as a concentration in wastewater: one reading a row, on any dates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import measures, places
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, find_column, headed, is_number, names, not_headed
from pymc_rt.reading.counts import described, span_of
from pymc_rt.reading.dates import PERIOD_DAYS, refuse_wrong_year, spacing
from pymc_rt.reading.layouts import is_calendar, is_row_counter
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted
from pymc_rt.reading.records import Records, combined, count_distinct, date_columns, dated_rows
from pymc_rt.reading.request import Request
from pymc_rt.reading.side_files import effect_column, effects_of
from pymc_rt.reading.snapshots import in_latest
from pymc_rt.reading.vocabulary import is_missing, yes_or_no
from pymc_rt.tools.headers import WEEK, Words, fold, only_uses, other_words, words_of

_BASES = {"e": np.e, "10": 10.0, "2": 2.0}
_ANALYSIS = Words("extraction")  # In a laboratory it is no snapshot.
_CYCLES = Words("ct cq")
_REPLICATE = Words("rep replica* replikat dilution")
_UNIT = Words("unit units unite unidad unita einheit eenheid scale")
_SITE = Words("""site sites plant wwtp wwtw stw sewershed catchment station facility works standort klaranlage
    rwzi edar depuratore""")
_SIZE = Words("pop population served size capacity flow einwohner*")
_LABORATORY = Words("lab labs laboratory labor")
# Each of their values has a scale of its own.
_SERIES = Words("lab labs laboratory labor target pathogen virus gene assay unit units method matrix analyte")
_OF_ONE_SAMPLE = Words("""rep replica* replikat duplicate well run sample probe bottle aliquot comment* note*
    remark* flag*""")
_FLOW = Words("flow* inflow debit durchfluss* zufluss* caudal portata debiet vazao")
_QUANTITY = Words("""conc* konz* rna arn dna copies copy copias copie *kopien gc cp gene* load* charge carga
    carica *last *fracht vracht vir* vl titer titre""")
_ADJUSTED = Words("""*norm *normali* *normiert* genorm* *adj *adjusted *correct* corrig* *korrigiert*
    *weighted""")
_CONDITIONS = Words("""samples specimens measurements proben echantillons muestras campioni metingen sites
    plants pop population served einwohner* temp temperatur* ph rain rainfall precipitation""")
_COUNTED = Words("count total taken collected tested reporting water")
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
_PERCENT = re.compile(r"%|per[ _]?cent(?!ile)|(?<![a-z])pct(?![a-z])|pourcent|prozent|porcent", re.IGNORECASE)

_LIMITS = "lod loq lloq llod mdl dl ld lq ql nwg bg limit"
_LIMIT = Words(f"{_LIMITS} limite *grenze")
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
_MEASURED_IN = r"(?: ?%| ?[a-zμ]+(?: copies)? ?/ ?[a-zμ]+)?"
_NUMBER = rf"(?P<number>[-+.,]?\d[\d.,' ]*(?:e[-+]?\d+)?){_MEASURED_IN}"
# As in "<500", "<500 (LOD)", "<LOD (500)" and "ND <500".
_WITH_A_LIMIT = [
    re.compile(rf"{_UNDER} ?{_NUMBER}(?: ?[(\[]? ?(?:{_A_LIMIT}|{_UNDETECTED.pattern}) ?[)\]]?)?"),
    re.compile(
        rf"(?:{_UNDETECTED.pattern})[ ,;:=(\[]*(?:{_UNDER}|{_A_LIMIT}|(?<=[ :=(\[]))[ :=]*{_NUMBER} ?[)\]]?"
    ),
]
_BELOW, _ABOVE = Words("below under unter sous bajo sotto onder less lt"), Words("above over uber")
_DETECTED = Words("""detect* detet* deteccion rileva* nachweis* nachgewiesen *nachweis aangetoond gedetecteerd
    positi[vf]* present presence quantifi* 検出 检出 검출""")
_ABSENT = Words("""nd bdl blod bloq blq nondetect* notdetect* undetect* censored negati[vf]* 不検出 未检出
    불검출""")
_REMARK = Words("""qual* flag* result* detect* remark* comment* note* status censor* bemerkung* ergebnis*
    befund""")
_ANY_TARGET = Words("""is was virus viral target pathogen rna gene pcr qpcr sample signal of the in y n yes yn
    left""")
_OF_A_CONTROL = Words("inhibit* control* contamina* blank ntc variant* mutation*")


class LevelOptions(NamedTuple):
    # A number, or the header of a column. It is written as the values are: before `log` and `flow`.
    limit: float | str | None = None
    flow: str | None = None
    log: str | None = None
    effects: Sequence[str] = ()

    def columns(self, among: Sequence[Column]) -> list[Column]:
        """Those that the options give a job."""
        wanted = {"limit": self.limit, "flow": self.flow}
        found = [find_column(among, name, key) for key, name in wanted.items() if isinstance(name, str)]
        return found + [effect_column(among, name)[0] for name in self.effects]


class LevelTable(NamedTuple):
    """A row a reading, oldest first."""

    # `place` ("" if the file names none), `level` (0 if not detected) and `limit` (NaN if not known).
    table: pd.DataFrame
    effects: pd.DataFrame
    header: str
    reading: str
    # Those for each place's series.
    attrs: dict[str, str]
    is_percentage: bool


def levels_of(columns: list[Column], request: Request, notes: list[str], options: LevelOptions) -> LevelTable:
    for name in ("cumulative", "sum_over", "unique"):
        if getattr(request, name):
            raise InputError(f"A level is never added up or counted. Leave out {option(name)}.")
    headers = [fold(column.name) for column in columns]
    if across := request.count is None and request.region and fold(request.region) in headers:
        request = replace(request, count=request.region, region=None)  # A column for each site.
    rows = dated_rows(columns, request, notes)
    # Chosen on all the sites, since one of them may have no detection.
    header = _level_column(rows.labels, request, options).name
    if across:  # The other sites' readings say nothing of this one, whatever their names.
        taken = [*options.columns(rows.labels), *filter(request.gives_job, rows.labels)]
        others = [other for other in headed(rows.labels, _SITE | words.PLACE) if other.name != header]
        rows = rows.without([other for other in others if other not in taken and _holds_results(other)])
    everywhere = _with_sites(rows, header, request, notes)
    rows = places.in_region(everywhere, request, notes)
    column = find_column(rows.labels, header, "count")
    rest = rows.without([column, *options.columns(rows.labels)]).labels
    level, limit = _values(column, rest, rows, request, options, notes)
    if not (read := ~np.isnan(level)).any():
        raise InputError(f"Every cell of {column} is blank. Choose other rows, or set {option('count')}.")
    labels = [label for label in rest if label.name != rows.places.name and not _is_qualifier(label)]
    read[read] = _of_one_series(replace(rows, labels=labels, values=level).take(read), request, notes)
    # Before the flow, which would make equal values differ.
    level = _measured(np.where(read, level, np.nan), limit, rows, _BASES.get(options.log or ""), notes)
    read = ~np.isnan(level)
    flow = 1 if options.flow is None else _flow(rows, options.flow, read, request, notes)
    for key, fits in (("limit", _LIMIT.__contains__), ("flow", _is_flow)):
        if getattr(options, key) is None and (unused := [label for label in labels if fits(label.name)]):
            notes.append(f"{unused[0]} was not used: to use it, set {option(key)}")
    if again := read.sum() - count_distinct(rows.places.codes[read], rows.day_codes[read]):
        notes.append(f"{plural(again, 'further reading')} of the same day kept as replicates, not summed")
    index = rows.index(_middle_days(rows, request, notes))
    place = rows.place.values[rows.place.codes] if rows.place else ""
    table = pd.DataFrame({"place": place, "level": level * flow, "limit": limit * flow}, index)
    effects = effects_of(rows.labels, options.effects, index, request, notes)
    table, effects = (part[read].sort_index(kind="stable") for part in (table, effects))
    table.attrs[measures.LINEAR] = True
    product = [header] if options.flow is None else [header, options.flow]
    what = f"{plural(len(table), 'reading')} of a level from {' times '.join(map(quoted, product))}"
    reading = str(described(what, span_of(table.index, rows), rows, request, notes)["reading"])
    says_percent = _PERCENT.search(header) or any(cell.endswith("%") for cell in column.sample)
    is_percentage = bool(says_percent and options.flow is None and table["level"].max() <= 100)
    return LevelTable(table, effects, " × ".join(product), reading, places.aliases(everywhere), is_percentage)


def _level_column(columns: list[Column], request: Request, options: LevelOptions) -> Column:
    if request.count is not None:
        return find_column(columns, request.count, "count")
    if not columns:
        raise InputError("The file has only dates. Add a column for the level.")
    taken = [*options.columns(columns), *filter(request.filters, columns)]
    numeric = [column for column in columns if column not in taken and _numbers_in(column).is_numeric]
    found = [column for column in numeric if not _describes_sample(column)]
    found = [column for column in found if len(numeric) == 1 or not is_row_counter(column)]
    named = [column for column in found if measures.named(column.name)]
    # Beside a concentration, a load that mentions the flow is derived from it.
    found = not_headed(named, _FLOW) or named or found
    if len(found) != 1:
        problem = "Several columns could hold the level" if found else "No column plainly holds a level"
        raise InputError(f"{problem}: {names(numeric if found else columns)}. Set {option('count')}.")
    return found[0]


def _describes_sample(column: Column) -> bool:
    """Whether numbers say where, when or how the level was measured."""
    header, known = column.name, _LIMIT | _REPLICATE | _CYCLES | words.IDENTIFIER
    where = only_uses(header, _SITE | _LABORATORY | words.AREA)
    when = words.names_snapshot(header) or (is_calendar(column) and not measures.named(header))
    how = header in known or _is_flow(header) or _is_condition(header) or _is_qualifier(column)
    return where or when or how


def _is_flow(header: str) -> bool:
    """A header that also names a quantity is of a level that has been multiplied by the flow."""
    return header in _FLOW and header not in _QUANTITY | _ADJUSTED and not _targets(header)


def _is_condition(header: str) -> bool:
    """Whether a header is of the number of samples, the population served, the weather or the like."""
    return header in _CONDITIONS and only_uses(header, _CONDITIONS | _COUNTED | words.FILLER)


def _targets(header: str) -> set[str]:
    """The pathogens that a header names, with their genes or types."""
    found = {name for name, spellings in _PATHOGENS.items() if header in spellings}
    found |= {gene or kind for gene, kind in _GENE_OR_TYPE.findall(fold(header))}
    return found | {"covid"} if found & {"n1", "n2", "n3"} else found


def _is_site(column: Column, days: np.ndarray) -> bool:
    named = (column.name in _SITE or words.names_place(column.name)) and column.name not in _SIZE
    if not named or not column.filled.any() or (len(column.values) > 1 and not column.recurs):
        return False
    # Results under such a header may be the readings of another site.
    if not _holds_results(column):
        return True
    return not _is_condition(column.name) and places.numbers_places(column, days, words.PLACE | _SITE)


def _with_sites(rows: Records, header: str, request: Request, notes: list[str]) -> Records:
    sites = [label for label in rows.labels if label.name != header and _is_site(label, rows.days)]
    if request.region is None:
        # The finest division, by its names rather than its codes.
        sites = [site for site in sites if not request.filters(site) or len(site.unified().values) == 1]
        sites = sorted(sites, key=lambda site: (-len(site.unified().values), site.is_numeric))[:1]
    elif any(label.rows_equal(request.region).any() for label in rows.labels):
        sites = [site for site in sites if site.rows_equal(request.region).any()]
    if request.region_column is None and len(sites) == 1:
        request = replace(request, region_column=sites[0].name)
    return places.with_places(rows, request, notes)


def _of_one_series(rows: Records, request: Request, notes: list[str]) -> np.ndarray:
    """The rows that no later snapshot replaces. Rows of several series raise."""
    site, free = rows.places.codes, [label for label in rows.labels if not request.filters(label)]
    cell = combined(site, rows.day_codes)
    snapshot = _snapshot_column(replace(rows, labels=free), cell, request)
    sample = cell if snapshot is None else combined(cell, snapshot.codes)
    for label in (label.unified() for label in free if label is not snapshot):
        if count_distinct(site, label.codes) == count_distinct(site) or not label.recurs:
            continue
        header, numeric = label.name, _numbers_in(label).is_numeric
        plainly = only_uses(header, _SERIES | words.GROUP | words.IDENTIFIER | words.FILLER)
        named = header in _SERIES | words.GROUP and (plainly or not numeric)
        unknown = not numeric and header not in _OF_ONE_SAMPLE and label.filled.all()
        within_days = count_distinct(sample, label.codes) > count_distinct(sample)
        if named or _is_site(label, rows.days) or (unknown and within_days):
            raise InputError(
                f"The rows differ in {label} ({listing(label.values, 15)}), so they may be several series. "
                f"Keep one with {option('where')}. If they are replicates on one scale, list them all there, "
                f"as in {quoted('|'.join(label.values[:2]))}."
            )
        if unknown:
            notes.append(f"rows that differ in {label} were read as one series")
    every = np.ones(len(cell), dtype=bool)
    return every if snapshot is None else in_latest(snapshot, cell, every, request, notes)


def _snapshot_column(rows: Records, cell: np.ndarray, request: Request) -> Column | None:
    named = not_headed((label for label in rows.labels if words.names_snapshot(label.name)), _ANALYSIS)
    for column in named + date_columns(rows.labels, request):
        again = count_distinct(cell, column.codes) - count_distinct(cell)
        # Replicates that were analysed on different days differ, and snapshots mostly agree.
        unchanged = count_distinct(cell, rows.values, column.codes) - count_distinct(cell, rows.values)
        if again and (column in named or unchanged > again / 2):
            return column
    return None


def _split(cell: str) -> tuple[str, bool]:
    """A cell's number as text, and whether it is a non-detection."""
    if _UNDETECTED.fullmatch(text := fold(cell)):
        return "", True
    under = next(filter(None, (form.fullmatch(text) for form in _WITH_A_LIMIT)), None)
    number = (under["number"] if under else cell).removesuffix("%").strip()
    return (number, bool(under)) if is_number(number) else (cell, False)


def _numbers_in(column: Column) -> Column:
    return column.mapped(lambda cell: _split(cell)[0])


def _holds_results(column: Column) -> bool:
    """Even if none of them is a number."""
    return _numbers_in(column).is_numeric or all(map(is_missing, _numbers_in(column).values))


def _undetected_answer(header: str) -> bool | None:
    """The answer that means "not detected" under a header such as "virus detected" or "below LOD"."""
    of_limit = header in _LIMIT | _DETECTED
    if header in _ABSENT or (of_limit and (header in _BELOW or "<" in header)):
        return True
    if of_limit and (header in _ABOVE or ">" in header):
        return False
    if header in _DETECTED and header not in _LIMIT:
        # The "no" of "detected (yes/no)" negates nothing.
        return header in words.NEGATION and "yes" not in words_of(header)
    return True if _UNDETECTED.fullmatch(fold(header)) else None


def _answers(column: Column) -> bool:
    return column.is_flag and any(yes_or_no(cell) is not None for cell in column.values)


def _marks(column: Column) -> np.ndarray:
    """The rows that a column beside the results calls non-detections."""
    if _answers(column):
        answer = _undetected_answer(column.name)
        return column.rows_where(lambda cell: answer is not None and yes_or_no(cell) is answer)
    # Under another header, "ND" would be another analyte's result.
    remark = column.name in _REMARK | _DETECTED and not _numbers_in(column).is_numeric
    return column.rows_where(lambda cell: cell in _SIGNS or (remark and _UNDETECTED.fullmatch(fold(cell))))


def _is_qualifier(column: Column) -> bool:
    """Whether a column says which rows are detections, of the level or of something else."""
    return _undetected_answer(column.name) is not None if _answers(column) else bool(_marks(column).any())


def _qualifiers(header: str, number: np.ndarray, beside: Sequence[Column], notes: list[str]) -> list[Column]:
    """The columns that mark the non-detections of this level, and not those of another pathogen."""
    known = _LIMIT | _BELOW | _ABOVE | _DETECTED | words.NEGATION | _ABSENT | _REMARK | _ANY_TARGET
    results = [other.name for other in beside if _numbers_in(other).is_numeric and not _is_qualifier(other)]
    wanted = _targets(header)

    def may_be_of_level(name: str) -> bool:
        if wanted and (named := _targets(name)):
            return named <= wanted or wanted <= named
        shared = [len(other_words(name, known).intersection(words_of(other))) for other in (header, *results)]
        return name not in _OF_A_CONTROL and shared[0] == max(shared)

    used, found = [], [column for column in beside if _marks(column).any() and may_be_of_level(column.name)]
    for column in found:
        name, marked = column.name, _marks(column)
        if _targets(name):
            plain = bool(wanted) or sum(bool(_targets(other.name)) for other in found) == 1
        else:
            foreign = other_words(name, known) - set(words_of(header))
            plain = not _answers(column) or name in _LIMIT or not foreign
        if plain or not pd.Series(number[marked]).max() > pd.Series(number[~marked]).min():
            used.append(column)
        else:
            remedy = (
                f"if it marks the non-detections of {quoted(header)}, head it 'detected' or 'not detected'"
            )
            notes.append(f"{column} was not used: {remedy}")
    return used


def _results(
    column: Column, beside: Sequence[Column], request: Request, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number, and whether it is a non-detection. The number is then its limit, or NaN."""
    number = request.numbers.parse(_numbers_in(column), notes)
    if (undetected := column.rows_where(lambda cell: _split(cell)[1])).any():
        example = column.cell(undetected.argmax())
        notes.append(f"{plural(undetected.sum(), 'cell')} such as {quoted(example)} read as not detected")
        if any(_UNQUANTIFIED.fullmatch(fold(cell)) for cell in column.values):
            notes.append("what was detected but not quantified is likewise only known to be under the limit")
        if is_missing(example.replace("/", "")):
            notes.append(f"if {quoted(example)} means that there are no data, leave those cells blank")
    for qualifier in _qualifiers(column.name, number, beside, notes):
        if (marked := _marks(qualifier) & ~undetected).any():
            notes.append(f"{plural(marked.sum(), 'row')} not detected, by {qualifier}")
            # Beside a word, the number may be a stand-in such as half the limit.
            number[marked & ~qualifier.rows_where(_SIGNS.__contains__)] = np.nan
            undetected |= marked
    return number, undetected


def _values(
    column: Column,
    beside: list[Column],
    rows: Records,
    request: Request,
    options: LevelOptions,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The levels and their limits, no longer as logarithms."""
    number, undetected = _results(column, beside, request, notes)
    scales = [column.name, *(cell for other in rows.labels if other.name in _UNIT for cell in other.values)]
    typical = np.array(pd.Series(number).median())
    logged = any(text in measures.LOGARITHM or measures.may_be_logarithms(text, typical) for text in scales)
    if options.log is None and (logged or column.name in _CYCLES):
        kind = "logarithms" if logged else "PCR cycles, which fall as the level rises"
        raise InputError(
            f"{column} seems to hold {kind}. Give the level on its own scale, or set {option('log')} to the "
            "base of its logarithms: e, 10, 2 or none."
        )
    if isinstance(options.limit, str):
        cells = _numbers_in(find_column(rows.labels, options.limit, "limit"))
        limit = request.numbers.parse(cells, [])
    else:
        limit = np.full(len(number), options.limit, dtype=float)
    limit = np.where(undetected & ~np.isnan(number), number, limit)
    if base := _BASES.get(options.log or ""):
        with np.errstate(over="ignore"):
            number, limit = base**number, base**limit
        if np.isinf([number, limit]).any():
            raise RowError(f"The values are too large to be logarithms. Leave out {option('log')}.")
        notes.append(f"values and limits read as logarithms to base {options.log}")
    if (negative := number < 0).any():
        raise RowError(
            f"{quoted(column.cell(negative.argmax()))} in {column} is negative. Write 0 for not detected, "
            f"and leave blank what was not measured. For logarithms, set {option('log')}."
        )
    if (limit <= 0).any() or np.isinf(limit).any():
        raise RowError(f"{option('limit')} must be a number above 0, or blank where it is not known.")
    return np.where(undetected, 0.0, number), limit


def _measured(
    level: np.ndarray, limit: np.ndarray, rows: Records, base: float | None, notes: list[str]
) -> np.ndarray:
    """The levels with NaN on filled days, and 0 for placeholders."""
    filled, undetected = np.zeros((2, len(level)), dtype=bool)
    for at_site in pd.Series(level).groupby(rows.places.codes).indices.values():
        refuse_wrong_year(rows.days[at_site])
        filled[at_site] = measures.filled_days(rows.day_codes[at_site], level[at_site])
        undetected[at_site] = measures.placeholders(np.where(filled[at_site], np.nan, level[at_site]))
    undetected &= np.isnan(limit)
    if filled.any():
        notes.append(
            f"left out {plural(filled.sum(), 'row')} that only fill the days between readings, with repeated "
            "values, straight lines or zeros: each reading counts once, on its first day"
        )
    if undetected.any():
        example = np.log(level[undetected][0]) / np.log(base) if base else level[undetected][0]
        notes.append(
            f"{plural(undetected.sum(), 'value')} such as {example:.3g}, well under every other reading, "
            f"read as not detected: if they were measured, set {option('limit')} below them"
        )
    level = np.where(filled, np.nan, np.where(undetected, 0.0, level))
    # Zeros that are not the lowest logarithms cannot be told from readings of 1 by their size.
    zeros, others = ((level == 1) & ~(limit > 1)).sum(), level[(level > 0) & (level != 1)]
    if base and 0 < zeros < len(others):
        remedy = "write ND where they mean not detected, and leave them blank where nothing was measured"
        if others.max() < 0.1:
            raise RowError(f"The logarithms include zeros, far above every other reading: {remedy}.")
        if zeros > 2 * np.unique(others, return_counts=True)[1].max():
            notes.append(f"{zeros} logarithms of 0 read as levels of 1: {remedy}")
    return level


def _flow(rows: Records, header: str, read: np.ndarray, request: Request, notes: list[str]) -> np.ndarray:
    column = find_column(rows.labels, header, "flow")
    flow, site = pd.Series(request.numbers.amounts(column, notes)), rows.places.codes
    # Replicates often give their day's flow once.
    flow = flow.fillna(flow.groupby([site, rows.days]).transform("first"))
    if blank := flow[read].isna().sum():
        notes.append(f"{plural(blank, 'reading')} without a flow given the median flow")
        flow = flow.fillna(flow.groupby(site).transform("median"))
    if len(bad := rows.days[read & ~(flow > 0)]):
        raise RowError(f"{column} has no flow above 0 for {bad[0]}. Correct it, or drop {option('flow')}.")
    return flow.to_numpy()


def _middle_days(rows: Records, request: Request, notes: list[str]) -> np.ndarray:
    """A period's average is a reading on its middle day."""
    shift = (PERIOD_DAYS.get(rows.date_style, spacing(rows.days)) - 1) // 2
    side = request.dated_by or (rows.dated_by if rows.dates_from in WEEK else None)
    if not shift or not (side := "start" if rows.date_style in PERIOD_DAYS else side):
        return rows.days
    notes.append(f"each period's value dated by its middle day, {plural(shift, 'day')} from its {side}")
    return rows.days + np.timedelta64(shift if side == "start" else -shift, "D")
