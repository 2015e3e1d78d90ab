"""Fills in the templates."""

import base64
from os import PathLike
from pathlib import Path

import jinja2
import pandas as pd

from pymc_rt import __version__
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


def render(template: str, title: str, subject: Subject, reading: str, command: str, **values: object) -> str:
    """`reading` is the reader's account of the data, and `command` would make the page again."""
    frame = {"title": title, "subject": subject, "reading": reading, "command": command}
    return _TEMPLATES.get_template(template).render(frame | values)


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
    title, shown = subject.heading("Reproduction number", view.place), {"view": view, "pictures": pictures}
    return render("estimate.html", title, subject, reading, command, change=change, **shown)
