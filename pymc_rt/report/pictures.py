"""Results as PNG pictures, drawn without a display."""

import io
import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, dates, image
from matplotlib.figure import Figure

from pymc_rt.estimation.backtests.result import Backtest
from pymc_rt.report import backtest, charts, drawing
from pymc_rt.report.view import View
from pymc_rt.tools.arrays import Array

_SHADES = colormaps["RdBu_r"].with_extremes(bad="#c9c9c9")
# Logarithmic, so that halving and doubling look equally strong.
_SCALE = colors.LogNorm(0.5, 2.0, clip=True)
LEGEND = (0.5, 0.7, 1.0, 1.4, 2.0)
_MOST_LABELS = 250


def _png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def estimate_pngs(view: View) -> tuple[bytes, bytes]:
    """The chart for a desk and for a phone. Margins in inches spare Matplotlib a trial drawing of each."""
    if not view.plain:
        return _signals_png(view, charts.DESK, 130), _signals_png(view, charts.PHONE, 160)
    figure = Figure()
    charts.draw_counts(figure, view)
    counts, R = figure.axes
    left = 0.42 + 0.082 * max(len(f"{counts.get_ylim()[1]:,.0f}"), 4)
    pictures = []
    for width, height, top, dpi in ((charts.DESK, 6, 0.65, 130), (charts.PHONE, 5.8, 0.6, 160)):
        figure.set_size_inches(width, height)
        figure.subplots_adjust(left / width, 0.5 / height, 1 - 0.15 / width, 1 - top / height, hspace=0.24)
        drawing.label_days(R, view.dates)
        if width == charts.PHONE:
            charts.add_legends(figure, columns=(3, 2))
        pictures.append(_png(figure, dpi))
        for title in figure.texts:
            title.set_visible(False)
    return pictures[0], pictures[1]


def _signals_png(view: View, width: float, dpi: int) -> bytes:
    figure = Figure(layout="constrained")
    charts.draw_signals(figure, view, width)
    return _png(figure, dpi)


def backtest_png(test: Backtest, region: Hashable) -> bytes:
    figure = Figure(figsize=(charts.DESK, 5.5), layout="constrained")
    backtest.draw(figure, test, region)
    return _png(figure, 110)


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
    return _png(figure, 130)


def strip_png(R: Array) -> bytes:
    """One row of the heat map, a pixel a day."""
    buffer = io.BytesIO()
    image.imsave(buffer, _SHADES(_SCALE(np.ma.masked_invalid([R]))), format="png", metadata={"Software": ""})
    return buffer.getvalue()


def shade(R: float) -> str:
    return colors.to_hex(_SHADES(_SCALE(R)))
