"""The papers' picture: each signal with its denoised band above, and R with its bands below."""

import math

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_rt.data.days import Flag
from pymc_rt.estimation.view import View
from pymc_rt.report import drawing
from pymc_rt.report.panels import draw_signal

DESK, PHONE = 9.0, 4.5
# Up to so many signals each have the whole width, and so line up with R.
_MOST_STACKED = 4
# With several signals, these are marked once.
_OF_R = Flag.UNINFORMED | Flag.NO_INFECTIOUSNESS | Flag.FEW_CASES | Flag.ASSUMED | Flag.EXTREME


def on_screen(view: View) -> Figure:
    from matplotlib import pyplot as plt

    figure = plt.figure(figsize=(DESK, 6), layout="constrained")
    if view.plain:
        draw_counts(figure, view)
    else:
        draw_signals(figure, view, DESK)
    return figure


def draw_counts(figure: Figure, view: View) -> None:
    """For a lone count."""
    top, bottom = figure.subplots(2, sharex=True)
    draw_signal(top, view)
    top.set_ylabel("New cases a day")
    _draw_R(bottom, view)
    drawing.mark_flags(bottom, view.dates, view.flags)
    _finish(figure, view)
    add_legends(figure, columns=(7, 4))


def draw_signals(figure: Figure, view: View, width: float) -> None:
    """A panel for each signal. The figure, whose layout is constrained, gets the height that they need."""
    signals, number = view.signals, len(view.signals)
    columns = 1 if number <= _MOST_STACKED else 2 if number <= 8 or width < DESK else 3
    rows = math.ceil(number / columns)
    heights = [2.6 if number == 1 else 1.8 if columns == 1 else 1.4] * rows + [2.6]
    figure.set_size_inches(width, sum(heights) + 0.9)
    grid = figure.add_gridspec(rows + 1, columns, height_ratios=heights)
    bottom = figure.add_subplot(grid[-1, :])
    for position, signal in enumerate(signals):
        axes = figure.add_subplot(grid[divmod(position, columns)], sharex=bottom if columns == 1 else None)
        draw_signal(axes, signal, ticks=5 if number == 1 else 3)
        drawing.mark_flags(axes, view.dates, signal.flags & ~int(_OF_R))
        if number > 1:
            name = drawing.shortened(signal.label, int(9 * width / columns))
            axes.set_title(**drawing.as_text(name, "label"), loc="left", fontsize=10, pad=3)
        if columns == 1:
            axes.set_ylabel("Level" if signal.is_level else "Count a day")
        else:
            drawing.label_days(axes, view.dates, columns)
            axes.tick_params(labelsize=8)
        axes.tick_params(labelbottom=columns > 1 and position >= number - columns)
    _draw_R(bottom, view)
    drawing.mark_flags(bottom, view.dates, view.flags & _OF_R)
    _finish(figure, view)
    for axes in figure.axes[1:] if columns > 1 else ():
        axes.set_xlim(bottom.get_xlim())
    entries: dict[str, Artist] = {}
    for axes in [*figure.axes[1:], bottom]:
        entries |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=5 if width >= DESK else 2, frameon=False,
        fontsize=9, columnspacing=1.2, handlelength=1.2, labelspacing=0.2,
    )  # fmt: skip


def _draw_R(axes: Axes, view: View) -> None:
    wide, narrow, days = view.summary, view.inner_band, view.dates
    drawing.band(axes, wide, "R", drawing.R, "R, 50% and 95%")
    unsure = Flag.UNINFORMED | (Flag.INCOMPLETE if view.plain else Flag(0))
    drawing.shade(
        axes, days[(view.flags & unsure) != 0], "Two readings" if view.read_both_ways else "Barely informed"
    )
    axes.fill_between(days, narrow.R_lower, narrow.R_upper, color=drawing.R, alpha=0.3, linewidth=0)
    axes.axhline(1, color="black", linewidth=0.8, linestyle="--")
    if view.ahead is not None:
        drawing.band(axes, pd.concat([wide.tail(1), view.ahead]), "R", drawing.FORECAST, None)
    lowest, highest = axes.get_ylim()
    axes.set_ylim(max(lowest - 0.04 * (highest - lowest), 0), min(highest, np.fmax(2.0, 1.6 * wide.R.max())))
    axes.set_ylabel("Reproduction number R")
    drawing.label_days(axes, days)


def _finish(figure: Figure, view: View) -> None:
    for axes in figure.axes:
        drawing.tidy(axes)
    if view.place:
        figure.suptitle(**drawing.as_text(view.place, "t"))


def add_legends(figure: Figure, columns: tuple[int, int]) -> None:
    for axes, number in zip(figure.axes, columns, strict=True):
        axes.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=number, frameon=False, fontsize=9,
            borderaxespad=0.1, columnspacing=1, handlelength=1.2, labelspacing=0.2,
        )  # fmt: skip
