"""Fills in the templates."""

import base64
from collections.abc import Hashable
from dataclasses import dataclass

import jinja2
import pandas as pd

from pymc_rt import __version__
from pymc_rt.estimation.view import View
from pymc_rt.mixing import Convergence
from pymc_rt.presentation import pictures, words
from pymc_rt.presentation.sketch import sketch
from pymc_rt.regions.result import RegionalEstimates
from pymc_rt.reporting.flags import Flag
from pymc_rt.series import day_label

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("pymc_rt.presentation"),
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
    flagged=lambda view: view.summary[view.flags != 0],
    chance=words.chance_in_words,
    shade=pictures.shade,
    strip=lambda R: pictures.strip_png(R.to_numpy()),
    number=lambda value, digits=0: "" if pd.isna(value) else f"{value:,.{digits}f}",
    png=lambda picture: f"data:image/png;base64,{base64.b64encode(picture).decode()}",
)


def estimate_page(view: View, charts: tuple[bytes, bytes], reading: str, command: str) -> str:
    return _TEMPLATES.get_template("estimate.html").render(
        view=view,
        answer=words.answer(view),
        effects=words.effects(view),
        dates=view.dates,
        wide=charts[0],
        narrow=charts[1],
        reading=reading,
        command=command,
    )


@dataclass(frozen=True)
class Region:
    """What the overview shows of a region. Unlike a view it holds no draws, so all fit in memory."""

    key: Hashable
    name: str
    R: pd.Series
    latest: pd.Series
    answer: list[str]
    notes: list[str]
    warnings: list[str]
    convergence: Convergence
    sketch: dict[str, str | float]
    # Its latest R is recent, and comes with no warning.
    sound: bool

    @classmethod
    def of(cls, key: Hashable, view: View) -> "Region":
        return cls(
            key, str(key), view.summary.R, view.latest, words.answer(view) + words.effects(view),
            view.notes, view.warnings, view.convergence, sketch(view), not view.warnings and not view.stale,
        )  # fmt: skip


def ranked(regions: list[Region]) -> list[Region]:
    """The highest latest R first, but any that is stale or warned of after all the sound ones."""
    return sorted(regions, key=lambda region: (not region.sound, -region.latest.R))


def regions_page(
    result: RegionalEstimates, regions: list[Region], view: View, reading: str, command: str
) -> str:
    """`view` is that of any region, for the assumptions that all share."""
    return _TEMPLATES.get_template("regions.html").render(
        regions=regions,
        view=view,
        status=result.status,
        missing=result.status.drop([region.key for region in regions]),
        borders=len(result.borders),
        dates=view.dates,
        legend=pictures.LEGEND,
        reading=reading,
        command=command,
    )
