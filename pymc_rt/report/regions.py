"""The page of many regions: their total, a ranking, a small chart of each, and a heat map."""

import math
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, dates
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from pymc_rt.data.gaps import stretches
from pymc_rt.data.rules import WEEK
from pymc_rt.report import charts, drawing, pages, words
from pymc_rt.report.changes import NOT_ESTIMATED, Answer, Answers, Change
from pymc_rt.report.latest import row_of
from pymc_rt.report.view import View
from pymc_rt.report.words import FEW_A_WEEK, Subject, about, figures
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import day_after, day_label

_SHADES = colormaps["RdBu_r"].with_extremes(bad="#c9c9c9")
# Logarithmic, so that halving and doubling look equally strong.
_SCALE = colors.LogNorm(0.5, 2.0, clip=True)
_LEGEND = (0.5, 0.7, 1.0, 1.4, 2.0)
_MOST_LABELS, _LONGEST_LABEL = 250, 36
# A change of trend is large if it is by so many categories, and the first few such are unfolded.
_LARGE_CHANGE, _MOST_UNFOLDED = 2, 6
_DAYS_SKETCHED = 26 * WEEK
# In the units of the template's view box.
_LEFT, _RIGHT = 68, 394
_COUNTS, _R = (110, 8), (190, 126)


class Region:
    """What the overview shows of a region. Unlike a view it holds no draws, so all fit in memory."""

    def __init__(self, key: Hashable, view: View, earlier: Answer | None, population: float | None) -> None:
        self.name = view.place if view.place != view.name else str(key)
        self.R, self.sketch, self.change = view.summary.R, _sketch(view), Change.of(view, earlier)
        self.headline, self.outlook, self.peak = words.headline(view), words.outlook(view), words.peak(view)
        self.averted, self.answer = words.averted(view), words.answer(view) + words.effects(view)
        self.notes, self.warnings, self.convergence = view.notes, view.warnings, view.convergence
        # Its row of `latest()`, and today's trend, which an old estimate does not give.
        self.row: dict[str, Any] = row_of(view, population)
        self.stale, self.trend = view.stale, NOT_ESTIMATED if view.stale else str(self.row["trend"])
        most = np.nanmax([view.last_week, view.next_week[0], 0])
        self.has_few = not view.is_level and bool(most < FEW_A_WEEK)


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
            regions[key] = Region(key, view, (earlier or {}).get(str(key)), population.get(key))
        self.rows = {key: region.row for key, region in regions.items()}
        self.missing = status.drop(list(regions))
        self.total = regions.pop(total, None)
        lacking = sum(key != total for key in self.missing.index)
        self.trends = [region.trend for region in regions.values()] + [NOT_ESTIMATED] * lacking
        self.has_rates = bool(population) and not self.view.is_level
        self.by_rate = self.has_rates and all(key in population for key in regions)
        self.places = sorted(regions.values(), key=self._rank)
        self.regions = [self.total, *self.places] if self.total else self.places

    def _rank(self, region: Region) -> tuple[bool, bool, float]:
        """By next week's burden times the chance of a rise. Levels of two places need not share a scale."""
        row = region.row
        burden = 1.0 if self.view.is_level else row["next_week_per_100k" if self.by_rate else "next_week"]
        chance = row["p_above_1" if np.isnan(row["p_rise"]) else "p_rise"]
        is_unsound = region.stale or not region.convergence.reached
        # Where every place is falling, the burden still orders them.
        return is_unsound, region.has_few, -np.nan_to_num(burden * max(chance, 0.01))

    @property
    def headline(self) -> list[str]:
        total = None if self.total is None or self.total.stale else self.total.trend
        return words.headline_of_places(self.view.noun, total, self.trends)

    def page(self, borders: int, subject: Subject) -> str:
        changed = {place: place.change.steps for place in self.places if place.change and place.change.steps}
        large = [place for place, steps in changed.items() if steps >= _LARGE_CHANGE and not place.has_few]
        unfolded = large[:_MOST_UNFOLDED]
        shown = {
            "view": self.view,
            "borders": borders,
            "pictures": self.total and charts.estimate_pngs(self.view),
            "large_changes": unfolded,
            "small_changes": [place for place in changed if place not in unfolded],
        }
        title = subject.heading("Reproduction number", f"{len(self.trends)} regions")
        return pages.render("regions.html", title, subject, overview=self, **shown)

    @cached_property
    def heat_map_png(self) -> bytes:
        return drawing.as_png(self.draw_heat_map(Figure()), 130)

    def draw_heat_map(self, figure: Figure) -> Figure:
        """R with a row for each region and a column for each day. The figure gets the height for that."""
        R = pd.concat([region.R.rename(region.name) for region in self.regions], axis=1, sort=True).T
        labelled = np.arange(0, len(R), math.ceil(len(R) / _MOST_LABELS))
        names = [drawing.printable(name, _LONGEST_LABEL) for name in R.index[labelled]]
        height = 1.6 + 0.14 * max(len(names), 8)
        figure.set_size_inches(drawing.DESK, height)
        axes = figure.subplots()
        days = dates.date2num(R.columns) if isinstance(R.columns, pd.DatetimeIndex) else R.columns
        extent = (days[0] - 0.5, days[-1] + 0.5, len(R) - 0.5, -0.5)
        image = axes.imshow(R, _SHADES, _SCALE, aspect="auto", extent=extent, interpolation="nearest")
        axes.set_yticks(labelled, names, fontsize=8)
        for tick, name in zip(axes.get_yticklabels(), names, strict=True):
            drawing.set_text(tick, name)
        # Margins in inches, since Matplotlib's own layout draws the figure twice.
        left = 0.25 + cast(Bbox, axes.yaxis.get_tightbbox()).width / figure.dpi
        figure.subplots_adjust(left / drawing.DESK, 0.5 / height, 0.98, 1 - 1.1 / height)
        if self.total:
            axes.axhline(0.5, color="black", linewidth=0.8)
        drawing.label_days(axes, R.columns)
        axes.tick_params(top=True, labeltop=len(labelled) > 30)
        key = figure.add_axes((0.25, 1 - 0.7 / height, 0.5, 0.14 / height))
        label = "Reproduction number R (grey: no estimate)"
        figure.colorbar(image, key, location="top", extend="both", ticks=_LEGEND, format="%g", label=label)
        key.minorticks_off()
        return figure


def _sketch(view: View) -> dict[str, object]:
    """The geometry of an SVG chart. Matplotlib would take longer to draw one than to fit it."""
    first = max(charts.first_day(view), day_after(view.dates[-1], -_DAYS_SKETCHED))
    panel, R = charts.Panel(view, first), view.summary.loc[first:].filter(regex="^R")
    days = R.index if view.future is None else R.index.append(view.future.dates)
    width, most = (_RIGHT - _LEFT) / len(days), panel.ceiling
    highest = min(np.fmax(R.R_upper.max(), 1.1), np.fmax(2.0, 1.6 * R.R.max()))
    R_range = np.floor(10 * np.fmin(R.R_lower.min(), 0.9)) / 10, np.ceil(10 * highest) / 10

    def placed(values: pd.Series, is_R: bool = False) -> Array:
        """A row of x and y for each."""
        y = np.interp(values, R_range, _R) if is_R else np.interp(values, (0, most), _COUNTS)
        return np.column_stack([_LEFT + width * (days.get_indexer(values.index) + 0.5), y])

    paths = dict.fromkeys(["bars", "points", "undetected", "forecast", "spread"], "")
    if (points := panel.points) is not None:
        paths["points"] = _marks(placed(points.value[~points.censored]), "h0")
        paths["undetected"] = _marks(placed(points.value[points.censored]), "m-2 -2h4l-2 4z")
    else:
        for (x, y), span in zip(placed(panel.bars.height), panel.bars.span, strict=True):
            right, left = x + 0.4 * width, max(x + (0.6 - span) * width, _LEFT)
            paths["bars"] += f"M{right:.1f} {_COUNTS[0]}V{y:.0f}H{left:.1f}V{_COUNTS[0]}"
    for ahead, _, _ in panel.forecasts[:1]:
        paths["forecast"] = _path(placed(ahead.denoised))
        paths["spread"] = _path(placed(ahead.denoised_lower), placed(ahead.denoised_upper))
    return paths | {
        "denoised": _path(placed(panel.curves.denoised)),
        "R": _path(placed(R.R, True)),
        "band": _path(placed(R.R_lower, True), placed(R.R_upper, True)),
        "flags": _marks(placed(pd.Series(0, view.dates[view.marked].intersection(days))), "m-2 6l2-4 2 4z"),
        "one": float(np.interp(1, R_range, _R).round(1)),
        "most": figures(most) if view.is_level else about(most, 3),
        "unit": "level" if view.is_level else "a week" if view.is_weekly else "a day",
        "lowest": f"{R_range[0]:g}",
        "highest": f"{R_range[1]:g}",
        "first": day_label(days[0]),
        "last": day_label(days[-1]),
    }


def _marks(points: Array, shape: str) -> str:
    return "".join(f"M{x:.1f} {y:.1f}{shape}" for x, y in points.tolist())


def _path(forth: Array, back: Array | None = None) -> str:
    """A line, or the outline of a band, broken where there are no values."""
    parts = []
    for start, stop in stretches(~np.isnan(forth[:, 1])):
        points = forth[start:stop] if back is None else np.vstack([forth[start:stop], back[start:stop][::-1]])
        parts.append("M" + " ".join(f"{x:.1f} {y:.1f}" for x, y in points.tolist()))
    return "".join(parts)
