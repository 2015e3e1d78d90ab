"""Fills in the templates."""

import base64
from collections.abc import Hashable
from dataclasses import dataclass

import jinja2
import pandas as pd

from pymc_rt import __version__
from pymc_rt.data.days import Flag
from pymc_rt.estimation.backtests.result import Backtest
from pymc_rt.estimation.regions.result import RegionalEstimates
from pymc_rt.report import backtest, pictures, words
from pymc_rt.report.changes import Answer, Change
from pymc_rt.report.latest import row_of
from pymc_rt.report.sketch import sketch
from pymc_rt.report.view import View
from pymc_rt.report.words import Subject
from pymc_rt.tools.mixing import Convergence
from pymc_rt.tools.series import day_label

_MOST_CHARTS = 12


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
    signed=lambda value: "" if pd.isna(value) else f"{value:+.2f}".replace("-", "−"),
    chance=words.chance_in_words,
    shade=pictures.shade,
    strip=lambda R: pictures.strip_png(R.to_numpy()),
    number=lambda value, digits=0: "" if pd.isna(value) else f"{value:,.{digits}f}",
    png=lambda picture: f"data:image/png;base64,{base64.b64encode(picture).decode()}",
)


def estimate_page(
    view: View,
    charts: tuple[bytes, bytes],
    change: Change | None,
    subject: Subject,
    reading: str,
    command: str,
) -> str:
    return _TEMPLATES.get_template("estimate.html").render(
        title=subject.heading("Reproduction number", view.place),
        subject=subject,
        change=change,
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
    # Its row of `latest()`.
    row: dict[str, object]
    change: Change | None

    @classmethod
    def of(cls, key: Hashable, view: View, earlier: Answer | None) -> "Region":
        name = view.place if view.place != view.name else str(key)
        return cls(
            key, name, view.summary.R, view.latest, words.answer(view) + words.effects(view),
            view.notes, view.warnings, view.convergence, sketch(view), not view.warnings and not view.stale,
            row_of(view), Change.of(view, earlier),
        )  # fmt: skip


def ranked(regions: list[Region]) -> list[Region]:
    """The highest latest R first, but any that is stale or warned of after all the sound ones."""
    return sorted(regions, key=lambda region: (not region.sound, -region.latest.R))


def regions_page(
    result: RegionalEstimates,
    regions: list[Region],
    latest: pd.DataFrame,
    view: View,
    subject: Subject,
    reading: str,
    command: str,
) -> str:
    """`view` is that of any region, for the assumptions that all share."""
    by_key, compared = {region.key: region for region in regions}, "previous_trend" in latest
    changed = [
        (own.name if (own := by_key.get(key)) else key, row.previous_trend, row.trend, own and own.change)
        for key, row in latest.iterrows()
        if compared and row.previous_trend != row.trend
    ]
    return _TEMPLATES.get_template("regions.html").render(
        title=subject.heading("Reproduction number", f"{len(latest)} regions"),
        subject=subject,
        trends=words.trends(
            latest.trend, pd.Series([each.row["trend"] for each in regions if not each.sound])
        ),
        compared=compared,
        changed=changed,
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


def backtest_page(test: Backtest, subject: Subject, reading: str, command: str) -> str:
    labels, several = test._findings.labels, "region" in test.estimates
    return _TEMPLATES.get_template("backtest.html").render(
        title=subject.heading("Backtest", f"{len(labels)} regions" if several else labels[""]),
        subject=subject,
        verdict=backtest.verdict(test),
        by_horizon=test.scores("horizon"),
        by_place=test.scores("region").rename(labels) if several else None,
        charts=[
            (labels[name], pictures.backtest_png(test, name))
            for name in backtest.largest_first(test)[:_MOST_CHARTS]
        ],
        reading=reading,
        command=command,
    )
