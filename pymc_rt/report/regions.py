"""The page of many regions, with its heat map and a small chart of each."""

import io
import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, dates, image
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pymc_rt.data.gaps import stretches
from pymc_rt.report import charts, drawing, pages, words
from pymc_rt.report.changes import Answer, Change
from pymc_rt.report.latest import row_of
from pymc_rt.report.view import View
from pymc_rt.report.words import Subject, figures
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import Convergence
from pymc_rt.tools.series import day_label

_SHADES = colormaps["RdBu_r"].with_extremes(bad="#c9c9c9")
# Logarithmic, so that halving and doubling look equally strong.
_SCALE = colors.LogNorm(0.5, 2.0, clip=True)
LEGEND = (0.5, 0.7, 1.0, 1.4, 2.0)
_MOST_LABELS = 250
# In the units of the template's view box.
_LEFT, _RIGHT = 58, 394
_COUNTS, _R = (70, 8), (190, 86)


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
    def of(cls, key: Hashable, view: View, earlier: Answer | None, population: float | None) -> "Region":
        name = view.place if view.place != view.name else str(key)
        return cls(
            key, name, view.summary.R, view.latest, words.answer(view) + words.effects(view),
            view.notes, view.warnings, view.convergence, sketch(view), not view.warnings and not view.stale,
            row_of(view, population), Change.of(view, earlier),
        )  # fmt: skip


def ranked(regions: list[Region]) -> list[Region]:
    """The highest latest R first, but any that is stale or warned of after all the sound ones."""
    return sorted(regions, key=lambda region: (not region.sound, -region.latest.R))


def regions_page(
    status: pd.DataFrame,
    borders: int,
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
    return pages.render(
        "regions.html",
        shade=shade,
        strip=strip_png,
        title=subject.heading("Reproduction number", f"{len(latest)} regions"),
        subject=subject,
        trends=words.trends(
            latest.trend, pd.Series([each.row["trend"] for each in regions if not each.sound])
        ),
        compared=compared,
        changed=changed,
        regions=regions,
        view=view,
        status=status,
        missing=status.drop([region.key for region in regions]),
        borders=borders,
        dates=view.dates,
        legend=LEGEND,
        reading=reading,
        command=command,
    )


def sketch(view: View) -> dict[str, str | float]:
    """The geometry of an SVG chart. Matplotlib would take longer to draw one than to fit it."""
    summary = view.summary
    width = (_RIGHT - _LEFT) / len(summary)
    x = _LEFT + width * (np.arange(len(summary)) + 0.5)
    most = charts.ceiling(view)
    highest = min(max(summary.R_upper.max(), 1.1), max(2.0, 1.6 * summary.R.max()))
    lowest, highest = np.floor(10 * min(summary.R_lower.min(), 0.9)) / 10, np.ceil(10 * highest) / 10

    def height_of(values: ArrayLike) -> Array:
        return np.interp(np.asarray(values), (0, most), _COUNTS)

    def level(values: ArrayLike) -> Array:
        return np.interp(np.asarray(values), (lowest, highest), _R)

    marks = {"bars": "", "points": "", "undetected": ""}
    if view.is_level:
        points = view.points
        for at, height, censored in zip(
            x[summary.index.get_indexer(points.index)], height_of(points.value), points.censored, strict=True
        ):
            if censored:
                marks["undetected"] += f"M{at - 2:.1f} {height - 2:.1f}h4l-2 4z"
            else:
                marks["points"] += f"M{at:.1f} {height:.1f}h0"
    else:
        bars = charts.bars_of(view)
        last = x[summary.index.get_indexer(bars.index)] + 0.4 * width
        for at, wide, top in zip(last, width * (bars.span - 0.2), height_of(bars.height), strict=True):
            if top < _COUNTS[0]:
                marks["bars"] += f"M{at:.1f} {_COUNTS[0]}V{top:.0f}h-{wide:.2f}V{_COUNTS[0]}"
    return {
        **marks,
        "denoised": _path(x, height_of(summary.denoised)),
        "R": _path(x, level(summary.R)),
        "band": _path(x, level(summary.R_lower), level(summary.R_upper)),
        "flags": "".join(f"M{at - 2:.0f} 196l2-4 2 4z" for at in x[drawing.are_faults(view.flags)]),
        "one": float(level(1.0).round(1)),
        "most": figures(most) if view.is_level else f"{most:,.0f}",
        "unit": "Level" if view.is_level else "Cases" if view.plain else "Count",
        "lowest": f"{lowest:g}",
        "highest": f"{highest:g}",
        "first": day_label(summary.index[0]),
        "last": day_label(summary.index[-1]),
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


def heat_map_png(R: pd.DataFrame) -> bytes:
    """`R` has a row a region and a column a day."""
    labelled = np.arange(0, len(R), math.ceil(len(R) / _MOST_LABELS))
    height = 1.8 + 0.14 * max(len(labelled), 8)
    figure = Figure(figsize=(9, height), layout="constrained")
    axes = figure.subplots()
    days = dates.date2num(R.columns) if isinstance(R.columns, pd.DatetimeIndex) else R.columns
    extent = (days[0] - 0.5, days[-1] + 0.5, len(R) - 0.5, -0.5)
    shown = axes.imshow(R, cmap=_SHADES, norm=_SCALE, aspect="auto", extent=extent, interpolation="nearest")
    texts = [drawing.as_text(drawing.shortened(str(name)), "text") for name in R.index[labelled]]
    axes.set_yticks(labelled, [text["text"] for text in texts], fontsize=8, parse_math=False, usetex=False)
    for label, text in zip(axes.get_yticklabels(), texts, strict=True):
        label.set_fontfamily(text["fontfamily"])
    drawing.label_days(axes, R.columns)
    axes.tick_params(top=True, labeltop=len(labelled) > 30)
    bar = figure.colorbar(shown, location="top", shrink=0.6, aspect=35, pad=0.1 / height, extend="both")
    bar.set_ticks(LEGEND, labels=[f"{value:g}" for value in LEGEND])
    bar.minorticks_off()
    bar.set_label("Reproduction number R (grey: no estimate)")
    return drawing.as_png(figure, 130)


def strip_png(R: pd.Series) -> bytes:
    """One row of the heat map, a pixel a day."""
    buffer = io.BytesIO()
    image.imsave(
        buffer, _SHADES(_SCALE(np.ma.masked_invalid([R.to_numpy()]))), format="png", metadata={"Software": ""}
    )
    return buffer.getvalue()


def shade(R: float) -> str:
    return colors.to_hex(_SHADES(_SCALE(R)))
