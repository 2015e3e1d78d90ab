"""Averages that stand where totals belong, such as a 7-day average that is given once a week."""

import re

import numpy as np
import pandas as pd

from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.messages import Caution, quoted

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


def as_totals(table: pd.DataFrame, header: str, notes: list[str]) -> pd.DataFrame:
    """Weekly totals for daily averages that are a week apart. Other averages that skip days get a warning."""
    if not is_average(header) or (step := _days_apart(table)) == 1:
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
