"""Tell values that are not new cases: levels such as the beds in use, averages and copied counts."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column
from pymc_rt.reading.messages import Caution, quoted
from pymc_rt.reading.numbers import NumberStyle, parse_numbers
from pymc_rt.tools.headers import Words, only_uses

KINDS = ACTIVE, BEDS, CONCENTRATIONS = "active cases", "beds in use", "concentrations"

_ACTIVE = Words(
    """active actives activecases actif actifs activ[oa]s ativ[oa]s attiv[io] aktiv* aktif actie[fv]* aktywn*
    prevalen* pravalenz* prevalens активн* 現在感染 現在の感染 現在患者
    療養中 療養者 现有 现存 現有 격리중 치료중"""
)
_NOW = Words(
    "current currently attual* aktuell* actuel* actual(es|mente) atua(is|lmente) huidig* ongoing still"
)
_ILL = Words("ill sick infectious infiziert* erkrankt* isolat* isolament* quarantin* enfermos malades")
_BEDS = Words(
    """bed beds bedden *betten occup(ied|ancy|es|ati) ocupad* ocupac* belegt* *belegung *bezet*
    inpatients inneliggande ricoverati ospedalizzati internados 入院中 入院治療 病床 在院 재원"""
)
_WARD = Words("hosp* icu intensiv* ventilat* ward wards reanimation uci uti krankenhaus ziekenhuis")
_STAYING = Words("in on en im census patient* pacientes pazienti lits camas leitos letti terapia")
_CONCENTRATION = Words(
    """copies copias copie *kopien concentra* *konzentration* koncentr* viruslast pmmov rna litre* liter
    litro wastewater sewage abwasser* usees residuales reflue esgoto riool* 下水 濃度 浓度 污水 하수"""
)
_GENE_COPIES = re.compile(r"\bgc ?(/|_?per_?|_) ?m?l\b|(/|per[ _])ml\b", re.IGNORECASE)
_VIRAL, _LOAD = Words("viral virale virus"), Words("load charge carga carica")
# These make a header one of events, whatever else it says.
_EVENTS = Words(
    """new newly incident* incidence nouve* nuov* nuev* nov[oa]s neu neue* neuauf* nieuwe nowe новы* admi*
    ingres* entrees *aufnahme* *opname* surveillance finding tb tuberculosis 新規 新增 신규"""
)
_TERRITORY = Words("territor* palestin*")  # Which may be called occupied.
_OUTCOME = Words(
    """recover* resolved cured healed discharged closed removed gueri* guariti dimessi genesen* recuperad*
    curados hersteld* death* dead died deces deceduti muert* fallecid* obitos todes* tote verstorben*"""
)
_HARM = {
    ACTIVE: "A case stays among them for many days, so R comes late and is pulled towards 1.",
    BEDS: "A patient stays among them for many days, so R comes late and is pulled towards 1.",
    CONCENTRATIONS: "Each sample is taken for the cases since the one before, so R may be far off.",
}
# Corrections break the arithmetic of a published table on some days.
_MOSTLY, _LEAST_DAYS = 0.8, 5
# A running total falls, when it is corrected, in at most this share of its changes.
_CORRECTED = 0.15

_WEEK = 7
_AVERAGE = words.Words(
    """averag* avg ave mean *avg smoothed dma sma moyen* lisse* mittel *mittel *mittelwert *schnitt*
    geglattet* media medio promedio gemiddeld* *medel* gjennomsnitt* gennemsnit* keskiarvo sredni* prumer*
    ortalama средн* 平均 日均 평균"""
)
_MOVING = words.Words("moving rolling movil movel mobile glissant* gleitend* trailing centred centered")
_DAYS = words.Words(
    """d da dma day days daily sevenday jour jours journalier* quotidien* dia dias diari[oa]* giorn* tag tage*
    taglich* *dag dagen daags* dagar* dage dager dni* дн* 日 天 일"""
)
_RATE = words.Words("rate ratio taux tasa taxa percent* pct % million* capita inzidenz* positivity 万 만")
_PER_PEOPLE = re.compile(r"10[ ,._]?000|100[ ,._]?(000|k)|1000", re.IGNORECASE)
_SEVEN_DAY_MEAN = re.compile(r"(?<![a-z\d])(7[ _-]?d?[ _-]?ma|ma[ _-]?7d?)(?![a-z\d])")
_PER_DAY = re.compile(r"(\b(per|par|pro|por|al) |/ ?)(day|jour|tag|dia|giorno|dag)\b")
# The share of rows that are copies, if only weekends are filled and if whole weeks are.
_COPIED_SHARES = (2 / 7, 6 / 7)
# The log-likelihood ratio against Poisson chance, and the runs, that a stretch of copies needs.
_EVIDENCE, _FEWEST_RUNS = 20.0, 3
# A rounded moving average also stays on one value for days, but then moves by less than this.
_JUMP = 3


def named(header: str) -> str | None:
    """The kind of level that a header or a label speaks of."""
    if header in _EVENTS or header in words.CUMULATIVE or header in _TERRITORY:
        return None
    viral_load = header in _VIRAL and header in _LOAD
    if (header in _CONCENTRATION or viral_load or _GENE_COPIES.search(header)) and header not in words.CASES:
        return CONCENTRATIONS
    # "Current week" is a count of new cases.
    now = header in _NOW and not any(header in unit for unit in (words.DAY, *words.LONGER_THAN_DAYS))
    if header in _BEDS or (header in _WARD and (now or (header in _STAYING and header not in _OUTCOME))):
        return BEDS
    return ACTIVE if header in _ACTIVE or (now and (header in words.CASES or header in _ILL)) else None


def warning(kind: str) -> str:
    return (
        f"These values look like {kind}, which are levels and not counts of new cases. {_HARM[kind]} "
        'Fit them as a Signal with kind="level" (--kind level) and a delay for how long an infection '
        "shows in them, or give new cases, new admissions or a running total."
    )


def total_behind(
    column: Column, others: Sequence[Column], days: np.ndarray, style: NumberStyle
) -> Column | None:
    """The running total of which a column seems to hold the active cases."""
    if column.name in _EVENTS or column.name in words.CUMULATIVE or column.name in words.OTHER_MEASURE:
        return None

    def by_day(counts: Column) -> np.ndarray:
        with suppress(InputError):
            return pd.Series(parse_numbers(counts, style, [])).groupby(days).sum().to_numpy()
        return np.zeros(len(np.unique(days)))

    active, ended = by_day(column), sum(by_day(other) for other in others if other.name in _OUTCOME)
    falls, plain = not _seldom_falls(active), only_uses(column.name, words.CASES, words.FILLER)
    for total in (other for other in others if other.name not in words.OTHER_MEASURE):
        running = by_day(total)
        gone, rises = running - active, np.diff(running).clip(0)
        if min((gone > 0).sum(), (rises > 0).sum()) < _LEAST_DAYS or np.mean(gone >= 0) < _MOSTLY:
            continue
        # New cases add up to the rise of their total, and active ones to several times that.
        if not _seldom_falls(running) or active[1:].sum() < 2 * rises.sum():
            continue
        named = total.name in words.CASES and (total.name in words.CUMULATIVE or total.name in words.TOTAL)
        # Under another header, the cases that are no longer active must be a running total themselves.
        unnamed = active[1:].sum() > 4 * rises.sum() and np.mean(np.diff(gone) < 0) < 0.02
        # While a column only rises it may be a part of the total, such as the confirmed cases.
        if falls and ((plain and named) or (unnamed and total.name not in _OUTCOME)):
            return total
        if np.mean((gone == ended)[gone > 0]) > _MOSTLY:
            return total
    return None


def _seldom_falls(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).any() and (steps < 0).sum() <= _CORRECTED * (steps != 0).sum())


def is_average(header: str) -> bool:
    """Whether a header says that its values are averages of counts. A rate is none."""
    if header in _RATE or _PER_PEOPLE.search(header):
        return False
    text = words.fold(header).replace("_", " ")
    return header in _AVERAGE or bool(_SEVEN_DAY_MEAN.search(text) or _PER_DAY.search(text))


def _is_per_day(header: str) -> bool:
    """A "weekly average" may also be the mean of several weekly totals."""
    return header in _DAYS or bool(_SEVEN_DAY_MEAN.search(words.fold(header)))


def _steps(values: pd.Series) -> np.ndarray:
    """The days from each value to the next."""
    if not isinstance(values.index, pd.DatetimeIndex):
        return np.empty(0, dtype=int)
    return np.diff(values.dropna().index.to_numpy().astype("datetime64[D]")).astype(int)


def _days_apart(table: pd.DataFrame) -> int:
    steps = np.concatenate([_steps(values) for _, values in table.items()])
    return int(np.median(steps)) if len(steps) else 1


def _warning(header: str, step: int) -> Caution:
    return Caution(
        f"The values of {quoted(header)} seem to be averages, but each is taken for the total of about "
        f"{step} days. If they are cases a day, the fitted and forecast counts are that many times too low. "
        "Give totals, under a header that does not say average."
    )


def as_totals(table: pd.DataFrame, headers: list[str], notes: list[str]) -> pd.DataFrame:
    """Weekly totals for daily averages that are a week apart. Other averages that skip days get a warning."""
    header = next(filter(is_average, headers), None)
    if header is None or (step := _days_apart(table)) == 1:
        return table
    if step != _WEEK or not _is_per_day(header):
        notes.append(_warning(header, step))
        return table
    notes.append(f"{quoted(header)} holds averages a day, which were multiplied by 7 to give weekly totals")
    return (_WEEK * table).round()


def doubts(counts: pd.Series) -> list[str]:
    """A Series keeps its name through arithmetic, so its values may have been multiplied already."""
    name = str(counts.name)
    # It may also be named after a place, such as Moyenne-Guinée.
    known = (words.CASES, words.OTHER_MEASURE, words.NEW, words.FILLER, words.WEEK, _MOVING, _AVERAGE)
    if not is_average(name) or not (_is_per_day(name) or words.only_uses(name, *known)):
        return []
    step = _days_apart(counts.to_frame())
    return [str(_warning(name, step))] if step > 1 else []


def copied_rows(counts: pd.Series) -> pd.Index:
    """The dates that repeat the count before, in the stretch where chance explains that least, if any."""
    known = counts.dropna()
    values = known.to_numpy().clip(0).astype(np.int64)
    # Counts that are rounded to hundreds repeat as often as small ones.
    unit = np.gcd.reduce(values, initial=0)
    values = values // unit if unit and unit % 5 == 0 else values
    starts = np.flatnonzero(np.diff(values, prepend=-1))
    lengths = np.diff(starts, append=len(values))
    jumps = np.pad(np.abs(np.diff(values[starts])) >= _JUMP, 1)
    length_at = np.zeros(len(values) + _WEEK, dtype=int)
    length_at[starts] = lengths
    weekly = (length_at[starts + _WEEK] == lengths) | (length_at[starts - _WEEK] == lengths)
    copied = np.repeat((jumps[:-1] & jumps[1:]) | weekly, lengths) & (values > 0)
    copied[starts] = False
    # No Poisson mean makes a count likelier than this.
    chance = 1 / np.sqrt(2 * np.pi * values.clip(1))
    best, rows = _EVIDENCE, np.empty(0, dtype=int)
    for share in _COPIED_SHARES if copied.any() else ():
        ratios = np.where(copied, share / chance, np.minimum((1 - share) / (1 - chance), 1))
        total = np.append(0, np.log(ratios).cumsum())
        stop = int((total - np.minimum.accumulate(total)).argmax())
        first = int(total[: stop + 1].argmin())
        found = first + np.flatnonzero(copied[first:stop])
        if total[stop] - total[first] > best and (np.diff(found) > 1).sum() + 1 >= _FEWEST_RUNS:
            best, rows = total[stop] - total[first], found
    return known.index[rows]
