"""Tell values that are not new cases: levels, averages, logarithms, and numbers that only fill gaps."""

import re
from math import comb

import numpy as np
import pandas as pd

from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.messages import Caution, quoted
from pymc_rt.tools.headers import DAY, LONGER_THAN_DAYS, WEEK, Words, fold, only_uses, other_words

# The key of `attrs` that says that a level's header has been checked for logarithms.
LINEAR = "linear"
KINDS = ACTIVE, BEDS, CONCENTRATIONS = "active cases", "beds in use", "concentrations"

_ACTIVE = Words("""active actives activecases actif actifs activ[oa]s ativ[oa]s attiv[io] aktiv* aktif
    actie[fv]* aktywn* prevalen* pravalenz* prevalens активн* 現在感染 現在の感染 現在患者 療養中 療養者 现有
    现存 現有 격리중 치료중""")
_NOW = Words("""current currently attual* aktuell* actuel* actual(es|mente) atua(is|lmente) huidig* ongoing
    still""")
_ILL = Words("ill sick infectious infiziert* erkrankt* isolat* isolament* quarantin* enfermos malades")
_BEDS = Words("""bed beds bedden *betten occup(ied|ancy|es|ati) ocupad* ocupac* belegt* *belegung *bezet*
    inpatients inneliggande ricoverati ospedalizzati internados 入院中 入院治療 病床 在院 재원""")
_WARD = Words("hosp* icu intensiv* ventilat* ward wards reanimation uci uti krankenhaus ziekenhuis")
_STAYING = Words("in on en im census patient* pacientes pazienti lits camas leitos letti terapia")
_CONCENTRATION = Words("""copies copias copie *kopien concentra* *konzentration* koncentr* viruslast pmmov rna
    litre* liter litro wastewater sewage abwasser* usees residuales reflue esgoto riool* 下水 濃度 浓度 污水
    하수""")
_GENE_COPIES = re.compile(r"\bgc ?(/|_?per_?|_) ?m?l\b|(/|per[ _])ml\b", re.IGNORECASE)
_VIRAL, _LOAD = Words("viral virale virus"), Words("load charge carga carica")
# These make a header one of events, whatever else it says.
EVENTS = Words("""new newly incident* incidence nouve* nuov* nuev* nov[oa]s neu neue* neuauf* nieuwe nowe
    новы* admi* ingres* entrees *aufnahme* *opname* surveillance finding tb tuberculosis 新規 新增 신규""")
_TERRITORY = Words("territor* palestin*")  # Which may be called occupied.
OUTCOME = Words("""recover* resolved cured healed discharged closed removed gueri* guariti dimessi genesen*
    recuperad* curados hersteld* death* dead died deces deceduti muert* fallecid* obitos todes* tote
    verstorben*""")
_HARM = {
    ACTIVE: "A case stays among them for many days, so R comes late and is pulled towards 1.",
    BEDS: "A patient stays among them for many days, so R comes late and is pulled towards 1.",
    CONCENTRATIONS: "Each sample is taken for the cases since the one before, so R may be far off.",
}

LOGARITHM = Words("log logs loge ln lg logarit* 対数 对数")
_JOINED_LOGARITHM = Words("log* ln* lg* *log *ln")
_SPELT_ALIKE = Words("""logan* logro* logem* login* logis* logg[ei]* lga lgas lgh lgd virolog* catalog analog
    lincoln koln hameln rinteln""")
# The natural logarithm of a large city's daily load is under this.
_LARGEST_LOGARITHM = 45

_WEEK = 7
_AVERAGE = Words("""averag* avg ave mean *avg smoothed dma sma moyen* lisse* mittel *mittel *mittelwert
    *schnitt* geglattet* media medio promedio gemiddeld* *medel* gjennomsnitt* gennemsnit* keskiarvo sredni*
    prumer* ortalama средн* 平均 日均 평균""")
_MOVING = Words("moving rolling movil movel mobile glissant* gleitend* trailing centred centered")
_DAYS = Words("""d da dma day days daily sevenday jour jours journalier* quotidien* dia dias diari[oa]* giorn*
    tag tage* taglich* *dag dagen daags* dagar* dage dager dni* дн* 日 天 일""")
_RATE = Words("rate ratio taux tasa taxa percent* pct % million* capita inzidenz* positivity 万 만")
_PER_PEOPLE = re.compile(r"10[ ,._]?000|100[ ,._]?(000|k)|1000", re.IGNORECASE)
_SEVEN_DAY_MEAN = re.compile(r"(?<![a-z\d])(7[ _-]?d?[ _-]?ma|ma[ _-]?7d?)(?![a-z\d])")
_PER_DAY = re.compile(r"(\b(per|par|pro|por|al) |/ ?)(day|jour|tag|dia|giorno|dag)\b")
# The share of rows that are copies, if only weekends are filled and if whole weeks are.
_COPIED_SHARES = (2 / 7, 6 / 7)
# The log-likelihood ratio against Poisson chance, and the runs, that a stretch of copies needs.
_EVIDENCE, _FEWEST_RUNS = 20.0, 3
# A rounded moving average also stays on one value for days, but then moves by less than this.
_JUMP = 3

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


def named(header: str) -> str | None:
    """The kind of level that a header or a label speaks of."""
    if header in EVENTS | words.CUMULATIVE | _TERRITORY:
        return None
    viral_load = header in _VIRAL and header in _LOAD
    if (header in _CONCENTRATION or viral_load or _GENE_COPIES.search(header)) and header not in words.CASES:
        return CONCENTRATIONS
    # "Current week" is a count of new cases.
    now = header in _NOW and header not in DAY | LONGER_THAN_DAYS
    if header in _BEDS or (header in _WARD and (now or (header in _STAYING and header not in OUTCOME))):
        return BEDS
    return ACTIVE if header in _ACTIVE or (now and header in words.CASES | _ILL) else None


def warning(kind: str) -> str:
    return (
        f"These values look like {kind}, which are levels and not counts of new cases. {_HARM[kind]} "
        'Fit them as a Signal with kind="level" (--kind level) and a delay for how long an infection '
        "shows in them, or give new cases, new admissions or a running total."
    )


def may_be_logarithms(header: str, values: np.ndarray) -> bool:
    """Whether "log" begins or ends a word of the header, and the values are as small as logarithms."""
    joined = any(map(_JOINED_LOGARITHM.has_word, other_words(header, _SPELT_ALIKE)))
    return (joined or header in LOGARITHM) and not (values > _LARGEST_LOGARITHM).any()


def _is_average(header: str) -> bool:
    """Whether a header says that its values are averages of counts. A rate is none."""
    if header in _RATE or _PER_PEOPLE.search(header):
        return False
    text = fold(header).replace("_", " ")
    return header in _AVERAGE or bool(_SEVEN_DAY_MEAN.search(text) or _PER_DAY.search(text))


def _is_per_day(header: str) -> bool:
    """A "weekly average" may also be the mean of several weekly totals."""
    return header in _DAYS or bool(_SEVEN_DAY_MEAN.search(fold(header)))


def _days_apart(table: pd.DataFrame) -> int:
    steps = [
        np.diff(values.dropna().index.to_numpy("datetime64[D]")).astype(int) for _, values in table.items()
    ]
    return int(np.median(np.concatenate(steps))) if any(map(len, steps)) else 1


def _on_averages(header: str, step: int) -> str:
    return (
        f"The values of {quoted(header)} seem to be averages, but each is taken for the total of about "
        f"{step} days. If they are cases a day, the fitted and forecast counts are that many times too low. "
        "Give totals, under a header that does not say average."
    )


def as_totals(table: pd.DataFrame, headers: list[str], notes: list[str]) -> pd.DataFrame:
    """Weekly totals for daily averages that are a week apart. Other averages that skip days get a warning."""
    header = next(filter(_is_average, headers), None)
    if header is None or (step := _days_apart(table)) == 1:
        return table
    if step != _WEEK or not _is_per_day(header):
        notes.append(Caution(_on_averages(header, step)))
        return table
    notes.append(f"{quoted(header)} holds averages a day, which were multiplied by 7 to give weekly totals")
    return (_WEEK * table).round()


def doubts(counts: pd.Series) -> list[str]:
    """A Series keeps its name through arithmetic, so its values may have been multiplied already."""
    name = str(counts.name)
    # It may also be named after a place, such as Moyenne-Guinée.
    known = words.CASES | words.OTHER_MEASURE | words.NEW | words.FILLER | WEEK | _MOVING | _AVERAGE
    named = _is_average(name) and (_is_per_day(name) or only_uses(name, known))
    step = _days_apart(counts.to_frame()) if named and isinstance(counts.index, pd.DatetimeIndex) else 1
    return [_on_averages(name, step)] if step > 1 else []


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


def placeholders(values: np.ndarray) -> np.ndarray:
    """The positive values that stand for "not detected", such as 1e-20 among thousands.

    A mistake costs little: such a value is then known to be under the smallest other reading, which is true.
    """
    distinct, times = np.unique(values[values > 0], return_counts=True)
    if len(distinct) <= _FEWEST_ALIKE:
        return np.zeros(len(values), dtype=bool)
    gaps = np.diff(np.log(distinct))[: len(distinct) - _FEWEST_ALIKE]
    lowest = int(np.flatnonzero(gaps >= np.log(_FAR_UNDER_IF_VARIED)).max(initial=-1)) + 1
    far_under = lowest < len(gaps) and gaps[lowest] >= np.log(_FAR_UNDER)
    if far_under or _is_floor(distinct[lowest:], times[lowest:]):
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
