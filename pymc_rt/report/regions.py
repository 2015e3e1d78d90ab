"""The page of many regions: their total, a ranking, a small chart of each, and a heat map."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, dates
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pymc_rt.data.gaps import stretches
from pymc_rt.data.rules import WEEK
from pymc_rt.report import charts, drawing, pages, words
from pymc_rt.report.changes import NOT_ESTIMATED, Answer, Answers, Change
from pymc_rt.report.latest import row_of
from pymc_rt.report.view import View
from pymc_rt.report.words import FEW_A_WEEK, PeakInWords, Subject, about, figures
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import Convergence
from pymc_rt.tools.series import day_after, day_label

_SHADES = colormaps["RdBu_r"].with_extremes(bad="#c9c9c9")
# Logarithmic, so that halving and doubling look equally strong.
_SCALE = colors.LogNorm(0.5, 2.0, clip=True)
_LEGEND = (0.5, 0.7, 1.0, 1.4, 2.0)
_MOST_LABELS = 250
# A change of trend is large if it is by so many categories, and the first few such are unfolded.
_LARGE_CHANGE, _MOST_UNFOLDED = 2, 6
_DAYS_SKETCHED = 26 * WEEK
# In the units of the template's view box.
_LEFT, _RIGHT = 68, 394
_COUNTS, _R = (110, 8), (190, 126)


@dataclass(frozen=True)
class Region:
    """What the overview shows of a region. Unlike a view it holds no draws, so all fit in memory."""

    key: Hashable
    name: str
    R: pd.Series
    headline: str
    outlook: list[str]
    peak: PeakInWords | None
    averted: list[str]
    answer: list[str]
    notes: list[str]
    warnings: list[str]
    convergence: Convergence
    sketch: dict[str, str | float]
    stale: bool
    # Its row of `latest()`.
    row: dict[str, Any]
    change: Change | None

    @classmethod
    def of(cls, key: Hashable, view: View, earlier: Answer | None, population: float | None) -> "Region":
        name = view.place if view.place != view.name else str(key)
        return cls(
            key, name, view.summary.R, words.headline(view), words.outlook(view), words.peak(view),
            words.averted(view), words.answer(view) + words.effects(view), view.notes, view.warnings,
            view.convergence, sketch(view), view.stale, row_of(view, population), Change.of(view, earlier),
        )  # fmt: skip

    @property
    def trend(self) -> str:
        """Today's, which an old estimate does not give."""
        return NOT_ESTIMATED if self.stale else str(self.row["trend"])

    @property
    def has_few(self) -> bool:
        return bool(np.nanmax([self.row["last_week"], self.row["next_week"], 0]) < FEW_A_WEEK)


class Overview:
    """The `total`, if there is one with an estimate, and the other `places` in the order of their concern.

    `status` has a row for every region, and `views` are those of the regions with an estimate.
    """

    def __init__(
        self,
        views: Iterable[tuple[Hashable, View]],
        status: pd.DataFrame,
        total: Hashable | None,
        population: Mapping[Hashable, float],
        earlier: Answers | None,
    ) -> None:
        self.earlier, regions = earlier, dict[Hashable, Region]()
        for key, view in views:
            if key == total or not regions:
                # The total's, or else any region's for the assumptions that all share.
                self.view = view
            regions[key] = Region.of(key, view, (earlier or {}).get(str(key)), population.get(key))
        self.rows = {key: region.row for key, region in regions.items()}
        self.missing = status.drop(list(regions))
        self.total = regions.pop(total, None)
        self.trends = [
            regions[key].trend if key in regions else NOT_ESTIMATED for key in status.index if key != total
        ]
        self.has_rates = bool(population) and not self.view.is_level
        self.by_rate = self.has_rates and all(key in population for key in regions)
        self.places = sorted(regions.values(), key=self._rank)
        self.regions = [self.total, *self.places] if self.total else self.places

    def _rank(self, region: Region) -> tuple[bool, bool, float]:
        """By next week's burden times the chance of a rise. Levels of two places need not share a scale."""
        row, is_level = region.row, self.view.is_level
        burden = 1.0 if is_level else row["next_week_per_100k" if self.by_rate else "next_week"]
        chance = row["p_above_1" if np.isnan(row["p_rise"]) else "p_rise"]
        is_unsound = region.stale or not region.convergence.reached
        # Where every place is falling, the burden still orders them.
        return is_unsound, region.has_few and not is_level, -np.nan_to_num(burden * max(chance, 0.01))

    @property
    def headline(self) -> list[str]:
        total = None if self.total is None or self.total.stale else self.total.trend
        return words.headline_of_places(self.view.noun, total, self.trends)

    def _changes(self) -> tuple[list[Region], list[Region]]:
        """The places whose trend has changed: those to unfold, and the rest."""
        changed = [(place, place.change) for place in self.places if place.change]
        large = [
            place
            for place, change in changed
            if change.steps >= _LARGE_CHANGE and (self.view.is_level or not place.has_few)
        ][:_MOST_UNFOLDED]
        unfolded = {place.key for place in large}
        return large, [place for place, change in changed if change.steps and place.key not in unfolded]

    def page(self, borders: int, subject: Subject, reading: str = "", command: str = "") -> str:
        large, small = self._changes()
        return pages.render(
            "regions.html",
            title=subject.heading("Reproduction number", f"{len(self.trends)} regions"),
            subject=subject,
            overview=self,
            view=self.view,
            pictures=self.total and charts.estimate_pngs(self.view),
            large_changes=large,
            small_changes=small,
            borders=borders,
            reading=reading,
            command=command,
        )

    @cached_property
    def heat_map_png(self) -> bytes:
        return drawing.as_png(self.draw_heat_map(Figure(layout="constrained")), 130)

    def draw_heat_map(self, figure: Figure) -> Figure:
        """R with a row for each region and a column for each day. The figure gets the height for that."""
        R = pd.concat([region.R.rename(region.name) for region in self.regions], axis=1, sort=True).T
        labelled = np.arange(0, len(R), math.ceil(len(R) / _MOST_LABELS))
        height = 1.8 + 0.14 * max(len(labelled), 8)
        figure.set_size_inches(charts.DESK, height)
        axes = figure.subplots()
        days = dates.date2num(R.columns) if isinstance(R.columns, pd.DatetimeIndex) else R.columns
        extent = (days[0] - 0.5, days[-1] + 0.5, len(R) - 0.5, -0.5)
        shown = axes.imshow(
            R, cmap=_SHADES, norm=_SCALE, aspect="auto", extent=extent, interpolation="nearest"
        )
        texts = [drawing.as_text(drawing.shortened(str(name)), "text") for name in R.index[labelled]]
        axes.set_yticks(
            labelled, [text["text"] for text in texts], fontsize=8, parse_math=False, usetex=False
        )
        for label, text in zip(axes.get_yticklabels(), texts, strict=True):
            label.set_fontfamily(text["fontfamily"])
        if self.total:
            axes.axhline(0.5, color="black", linewidth=0.8)
        drawing.label_days(axes, R.columns)
        axes.tick_params(top=True, labeltop=len(labelled) > 30)
        bar = figure.colorbar(shown, location="top", shrink=0.6, aspect=35, pad=0.1 / height, extend="both")
        bar.set_ticks(_LEGEND, labels=[f"{value:g}" for value in _LEGEND])
        bar.minorticks_off()
        bar.set_label("Reproduction number R (grey: no estimate)")
        return figure


def sketch(view: View) -> dict[str, str | float]:
    """The geometry of an SVG chart. Matplotlib would take longer to draw one than to fit it."""
    first = max(charts.first_day(view), day_after(view.dates[-1], -_DAYS_SKETCHED))
    summary, ahead = view.summary.loc[first:], charts.curve_ahead(view.baseline or view)
    days = summary.index if view.future is None else summary.index.append(view.future.dates)
    width = (_RIGHT - _LEFT) / len(days)
    most = charts.ceiling(view, first)
    highest = min(np.fmax(summary.R_upper.max(), 1.1), np.fmax(2.0, 1.6 * summary.R.max()))
    lowest, highest = np.floor(10 * np.fmin(summary.R_lower.min(), 0.9)) / 10, np.ceil(10 * highest) / 10

    def across(index: pd.Index) -> Array:
        return _LEFT + width * (days.get_indexer(index) + 0.5)

    def height_of(values: ArrayLike) -> Array:
        return np.interp(np.asarray(values), (0, most), _COUNTS)

    def level(values: ArrayLike) -> Array:
        return np.interp(np.asarray(values), (lowest, highest), _R)

    x, marks = (
        across(summary.index),
        dict.fromkeys(["bars", "points", "undetected", "forecast", "spread"], ""),
    )
    if view.is_level:
        points = view.points[view.points.index >= first]
        for at, height, censored in zip(
            across(points.index), height_of(points.value), points.censored, strict=True
        ):
            if censored:
                marks["undetected"] += f"M{at - 2:.1f} {height - 2:.1f}h4l-2 4z"
            else:
                marks["points"] += f"M{at:.1f} {height:.1f}h0"
    else:
        bars = charts.bars_of(view).loc[first:]
        last = across(bars.index) + 0.4 * width
        widths = np.minimum(width * (bars.span - 0.2), last - _LEFT)
        for at, wide, top in zip(last, widths, height_of(bars.height), strict=True):
            if top < _COUNTS[0]:
                marks["bars"] += f"M{at:.1f} {_COUNTS[0]}V{top:.0f}h-{wide:.2f}V{_COUNTS[0]}"
    if ahead is not None:
        later = across(ahead.index)
        marks["forecast"] = _path(later, height_of(ahead.denoised))
        marks["spread"] = _path(later, height_of(ahead.denoised_lower), height_of(ahead.denoised_upper))
    marked = view.dates[view.marked].intersection(days)
    return {
        **marks,
        "denoised": _path(x, height_of(summary.denoised * charts.days_per_unit(view))),
        "R": _path(x, level(summary.R)),
        "band": _path(x, level(summary.R_lower), level(summary.R_upper)),
        "flags": "".join(f"M{at - 2:.0f} 116l2-4 2 4z" for at in across(marked)),
        "one": float(level(1.0).round(1)),
        "most": figures(most) if view.is_level else about(most, 3),
        "unit": "level" if view.is_level else "a week" if view.is_weekly else "a day",
        "lowest": f"{lowest:g}",
        "highest": f"{highest:g}",
        "first": day_label(days[0]),
        "last": day_label(days[-1]),
    }


def _path(x: Array, forth: Array, back: Array | None = None) -> str:
    """A line, or the outline of a band, broken where there are no values."""
    parts = []
    for start, stop in stretches(~np.isnan(forth)):
        points = list(zip(x[start:stop], forth[start:stop], strict=True))
        if back is not None:
            points += list(zip(x[start:stop], back[start:stop], strict=True))[::-1]
        parts.append("M" + " ".join(f"{across:.1f} {down:.1f}" for across, down in points))
    return "".join(parts)
