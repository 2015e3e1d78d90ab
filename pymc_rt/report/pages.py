"""Fills in the templates."""

import base64
from os import PathLike

import jinja2
import pandas as pd

from pymc_rt import __version__
from pymc_rt.report import charts, words
from pymc_rt.report.changes import IN_WORDS
from pymc_rt.report.view import View
from pymc_rt.report.words import Subject
from pymc_rt.tools.files import replacing
from pymc_rt.tools.series import day_label


def _flagged(view: View) -> pd.DataFrame:
    """A row for each run of days with the same faults, by its first. Only a lone day has its count."""
    days = view.summary.assign(flag=view.faults, until=view.dates)
    runs = days.groupby((days.flag != days.flag.shift()).cumsum())
    is_lone = runs.flag.transform("size") == 1
    days = days.assign(until=runs.until.transform("last"), count=days["count"].where(is_lone))
    return days[(runs.cumcount() == 0) & (days.flag != "")]


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("pymc_rt.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(version=__version__, words=words, first_day=charts.first_day, flagged=_flagged)
_TEMPLATES.filters.update(
    day=day_label,
    about=words.about,
    figures=words.figures,
    trend=IN_WORDS.get,
    chance=lambda value: "" if pd.isna(value) else words.chance_in_words(value),
    number=lambda value, digits=0: "" if pd.isna(value) else f"{value:z,.{digits}f}".replace("-", "−"),
    png=lambda picture: f"data:image/png;base64,{base64.b64encode(picture).decode()}",
)


def render(template: str, title: str, subject: Subject, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(title=title, subject=subject, **values)


def write(path: str | PathLike[str], page: str) -> None:
    """An existing file is replaced only on success."""
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
