"""Fills in the templates."""

import base64
from os import PathLike
from pathlib import Path

import jinja2
import pandas as pd

from pymc_rt import __version__
from pymc_rt.data.days import Flag
from pymc_rt.report import charts, words
from pymc_rt.report.changes import IN_WORDS, Change
from pymc_rt.report.view import View
from pymc_rt.report.words import Subject
from pymc_rt.tools.files import staging, writing
from pymc_rt.tools.series import day_label


def _flagged(view: View) -> pd.DataFrame:
    """A row for each run of days with the same faults, by its first. Only a lone day has its count."""
    days = view.summary.assign(flag=view.faults, until=view.dates)
    runs = days.groupby((days.flag != days.flag.shift()).cumsum())
    days = days.assign(
        until=runs.until.transform("last"), count=days["count"].where(runs.flag.transform("size") == 1)
    )
    return days[(runs.cumcount() == 0) & (days.flag != "")]


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("pymc_rt.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(version=__version__)
_TEMPLATES.filters.update(
    day=day_label,
    about=words.about,
    figures=words.figures,
    forecast=words.forecast,
    partial=lambda view: view.summary[(view.flags & Flag.PARTIAL) != 0],
    flagged=_flagged,
    scenario=words.scenario,
    averted=words.averted,
    first_day=charts.first_day,
    listed=words.listed,
    trend=IN_WORDS.get,
    chance=lambda value: "" if pd.isna(value) else words.chance_in_words(value),
    number=lambda value, digits=0: "" if pd.isna(value) else f"{value:z,.{digits}f}".replace("-", "−"),
    png=lambda picture: f"data:image/png;base64,{base64.b64encode(picture).decode()}",
)


def render(template: str, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(values)


def write(path: str | PathLike[str], page: str) -> None:
    """An existing file is replaced only on success."""
    file = Path(path)
    with staging(file.parent) as scratch, writing(file.name):
        (scratch / file.name).write_bytes(page.encode(errors="replace"))


def estimate_page(
    view: View,
    pictures: tuple[bytes, bytes],
    change: Change | None,
    subject: Subject,
    reading: str = "",
    command: str = "",
) -> str:
    return render(
        "estimate.html",
        title=subject.heading("Reproduction number", view.place),
        subject=subject,
        change=change,
        view=view,
        headline=words.headline(view),
        outlook=words.outlook(view),
        peak=words.peak(view),
        answer=words.answer(view)[len(words.ended(view)) :],
        effects=words.effects(view),
        pictures=pictures,
        reading=reading,
        command=command,
    )
