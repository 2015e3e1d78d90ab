"""Tell levels from new cases. A level, such as the beds in use, holds the same infection on many days."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.cells.numbers import NumberStyle, parse_numbers
from pymc_rt.reading.tables.column import Column
from pymc_rt.reading.vocabulary import Words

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
_MOSTLY = 0.8
_LEAST_ROWS = 5
# A running total falls, when it is corrected, in at most this share of its changes.
_CORRECTED = 0.15
# The search for a total and its outcomes is cubic in the columns.
_MOST_COLUMNS, _ROWS_TRIED = 16, 200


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


def _numbers(column: Column, style: NumberStyle) -> np.ndarray:
    try:
        return parse_numbers(column, style, [])
    except InputError:
        return np.full(len(column), np.nan)


def _by_day(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    return np.bincount(np.unique(days[known], return_inverse=True)[1], values[known])


def _seldom_falls(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).any() and (steps < 0).sum() <= _CORRECTED * (steps != 0).sum())


def _says_total(header: str) -> bool:
    return header in words.CASES and (header in words.CUMULATIVE or header in words.TOTAL)


def total_behind(
    column: Column, others: Sequence[Column], days: np.ndarray, style: NumberStyle
) -> Column | None:
    """The running total of which a column holds the active cases, to judge by the values."""
    if not others or column.name in _EVENTS or column.name in words.CUMULATIVE:
        return None
    others = sorted(others, key=lambda each: not (each.name in _OUTCOME or _says_total(each.name)))[
        :_MOST_COLUMNS
    ]
    # Tests, or a week's rolling sum, are also larger than the rise of a total.
    plain = words.only_uses(column.name, words.CASES, words.FILLER)
    own = _numbers(column, style)
    numbers = {each: _numbers(each, style) for each in others}
    running = {each: values for each, values in numbers.items() if _seldom_falls(_by_day(values, days))}
    daily, rows = _by_day(own, days), np.flatnonzero(own > 0)
    rows = rows[:: max(1, len(rows) // _ROWS_TRIED)]
    for total, values in running.items():
        # New cases add up to the rise of their total, and active ones to several times that.
        if total.name in words.OTHER_MEASURE or daily[1:].sum() < 2 * np.ptp(_by_day(values, days)):
            continue
        gone = (values - own)[rows]
        if (gone > 0).sum() < _LEAST_ROWS or np.mean(gone >= 0) < _MOSTLY:
            continue
        rises = _seldom_falls(daily)
        if plain and _says_total(total.name) and not rises and np.median(gone / values[rows]) > 0.5:
            return total
        # While the column only rises it may be a part of the total, such as the confirmed cases.
        outcomes = [each for each in running if each is not total and (each.name in _OUTCOME or not rises)]
        for size in (1, 2, 3):
            for parts in itertools.combinations(outcomes, size):
                ended = np.nansum([running[each][rows] for each in parts], axis=0)
                if np.mean((ended == gone)[gone > 0]) > _MOSTLY:
                    return total
    return None
