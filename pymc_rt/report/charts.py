"""One place's chart: each signal with its denoised band above, and R with its bands below."""

import math

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_rt.data.days import DOUBTED, Flag
from pymc_rt.data.gaps import stretches
from pymc_rt.data.rules import WEEK
from pymc_rt.report import drawing
from pymc_rt.report.view import View
from pymc_rt.report.words import FEW_A_WEEK, about, figures
from pymc_rt.tools.series import Moment, day_after

DESK, PHONE = 9.0, 4.5
# Up to so many signals each have the whole width, and so line up with R.
_MOST_STACKED = 4
# A chart begins after so many days of zeros, if at most this share of the cases came before them.
_LONG_QUIET, _MOST_LEFT_OFF = 8 * WEEK, 0.1
# A forecast stretches the axis to at most this multiple of what the data need.
_ROOM_FOR_FORECAST = 1.8


def first_day(view: View) -> Moment:
    """Where a chart begins: months of zeros before an outbreak would squeeze it into a corner."""
    counts, first = view.summary["count"].fillna(0).clip(lower=0).to_numpy(), 0
    for start, stop in stretches(counts == 0) if view.plain else ():
        if stop - start >= _LONG_QUIET and counts[:start].sum() <= _MOST_LEFT_OFF * counts.sum():
            first = stop - 2 * WEEK
    return view.dates[first]


def days_per_unit(view: View) -> int:
    """The period for which a chart gives counts."""
    return WEEK if view.is_weekly else 1


def curve_ahead(view: View) -> pd.DataFrame | None:
    """The forecast as `denoised`, joined to the fit. Weekly data have each week's total, at its middle."""
    if view.ahead is None:
        return None
    columns = ["denoised", "denoised_lower", "denoised_upper"]
    ahead = view.ahead[columns] * days_per_unit(view)
    if view.is_weekly and view.weeks is not None:
        middles = [day_after(day, -(WEEK // 2)) for day in view.weeks.index]
        ahead = pd.DataFrame(view.weeks[["count", "count_lower", "count_upper"]].to_numpy(), middles, columns)
    return pd.concat([view.summary[columns].tail(1) * days_per_unit(view), ahead])


def _forecasts(view: View) -> list[tuple[View, str, str]]:
    """Each with its colour and label."""
    if view.baseline is not None:
        return [(view.baseline, drawing.FORECAST, "Forecast"), (view, drawing.SCENARIO, "Scenario")]
    return [] if view.future is None else [(view, drawing.FORECAST, "Forecast")]


def _unit(view: View) -> str:
    return f"{view.noun.capitalize() if view.plain else 'Count'} a {'week' if view.is_weekly else 'day'}"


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
    top.set_ylabel(_unit(view))
    _draw_R(bottom, view)
    _finish(figure, view)
    add_legends(figure, columns=(9, 4))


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
        if number > 1:
            name = drawing.shortened(signal.label, int(9 * width / columns))
            axes.set_title(**drawing.as_text(name, "label"), loc="left", fontsize=10, pad=3)
        if columns == 1:
            axes.set_ylabel("Level" if signal.is_level else _unit(signal))
        else:
            drawing.label_days(axes, view.dates, columns)
            axes.tick_params(labelsize=8)
        axes.tick_params(labelbottom=columns > 1 and position >= number - columns)
    _draw_R(bottom, view)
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
    first, days = first_day(view), view.dates
    wide, narrow = view.summary.loc[first:], view.inner_band.loc[first:]
    drawing.band(axes, wide, "R", drawing.R, "R, 50% and 95%")
    unsure = Flag.UNINFORMED | (DOUBTED if view.plain else Flag(0))
    drawing.shade(
        axes,
        days[(view.flags & unsure) != 0],
        "Two readings" if view.read_both_ways else "Too recent to tell",
    )
    axes.fill_between(narrow.index, narrow.R_lower, narrow.R_upper, color=drawing.R, alpha=0.3, linewidth=0)
    axes.axhline(1, color="black", linewidth=0.8, linestyle="--")
    for forecast, colour, _ in _forecasts(view):
        drawing.band(axes, pd.concat([wide.tail(1), forecast.ahead]), "R", colour, None)
    lowest, highest = axes.get_ylim()
    axes.set_ylim(max(lowest - 0.04 * (highest - lowest), 0), min(highest, np.fmax(2.0, 1.6 * wide.R.max())))
    axes.set_ylabel("Reproduction number R")
    drawing.label_days(axes, days)


def _finish(figure: Figure, view: View) -> None:
    for axes in figure.axes:
        drawing.tidy(axes)
    if (first := first_day(view)) != view.dates[0]:
        last = view.dates[-1] if view.future is None else view.future.dates[-1]
        figure.axes[0].set_xlim(first, day_after(last, 1))
    if view.place:
        figure.suptitle(**drawing.as_text(view.place, "t"))


def add_legends(figure: Figure, columns: tuple[int, int]) -> None:
    for axes, number in zip(figure.axes, columns, strict=True):
        axes.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=number, frameon=False, fontsize=9,
            borderaxespad=0.1, columnspacing=1, handlelength=1.2, labelspacing=0.2,
        )  # fmt: skip


# Readings that span more than this factor are drawn on a logarithmic axis.
_WIDE_RANGE = 30


def draw_signal(axes: Axes, view: View, ticks: int = 5) -> None:
    per_unit, first = days_per_unit(view), first_day(view)
    if view.is_level:
        _draw_points(axes, view.points)
    else:
        bars = bars_of(view).loc[first:]
        is_spread = view.plain and (bars.span != per_unit).any() and not view.is_weekly
        _draw_bars(axes, bars, "Reported, a day" if is_spread else "Reported")
    curves = view.summary.filter(regex="denoised|infections") * per_unit
    drawing.band(axes, curves[view.begun], "denoised", drawing.DENOISED, "Denoised, 95%")
    _draw_lasting_error(axes, view)
    for forecast, colour, label in _forecasts(view):
        drawing.band(axes, curve_ahead(forecast), "denoised", colour, label)
        if view.is_weekly:
            axes.lines[-1].set(marker="o", markersize=3.5, markevery=slice(1, None))
    drawing.mark(axes, view.dates[view.marked])
    if view.is_level:
        _scale_levels(axes, view, ticks)
        return
    if _shows_infections(view):
        drawing.band(axes, curves, "infections", drawing.INFECTIONS, "Infections")
    _draw_nowcast(axes, view, bars)
    short = "May be incomplete" if view.read_both_ways else "Incomplete"
    drawing.shade(axes, view.dates[(view.flags & (Flag.PARTIAL | Flag.INCOMPLETE)) != 0], short)
    axes.set_ylim(0, 1.08 * ceiling(view, first))
    for day, count in bars.height[bars.height > axes.get_ylim()[1]].nlargest(3).items():
        axes.annotate(
            f"{count:,.0f} ↑", (day, 0.98), xycoords=axes.get_xaxis_transform(), ha="right", va="top", size=8
        )
    axes.yaxis.set_major_locator(ticker.MaxNLocator(ticks, integer=True))
    axes.yaxis.set_major_formatter(lambda value, position: about(value, 3))


def _shows_infections(view: View) -> bool:
    return view.delay is not None and view.gives_scale


def ceiling(view: View, first: Moment) -> float:
    """The top of a signal's axis from that day on. A dump or a forecast's tail would flatten the rest."""
    summary, per_unit = view.summary[view.begun].loc[first:], days_per_unit(view)
    if view.is_level:
        top = np.nanmax([summary.denoised.max(), *view.points.value[view.points.index >= first]])
    else:
        infections = summary.infections.max() if _shows_infections(view) else 0
        peak = np.nanmax([per_unit * summary.denoised.max(), per_unit * infections, 1])
        bars, is_partial = bars_of(view).loc[first:], (view.flags & Flag.PARTIAL) != 0
        nowcast = view.summary.nowcast_upper[is_partial] / bars.span * per_unit if is_partial.any() else []
        # Among small counts, a bar far above the curve is no dump.
        top = np.clip(np.nanmax([0, *bars.height, *nowcast]), 1.2 * peak, max(3 * peak, FEW_A_WEEK))
    curves = [curve_ahead(forecast) for forecast, _, _ in _forecasts(view)]
    ahead = [curve.denoised_upper.max() for curve in curves if curve is not None]
    return float(min(np.nanmax([top, *ahead]), _ROOM_FOR_FORECAST * top))


def bars_of(view: View) -> pd.DataFrame:
    """For each report, on its last day: the days that it covers, and its height in the chart's unit."""
    counts, ends = view.summary["count"].clip(lower=0), view.spans > 0
    totals = counts.groupby(np.cumsum(ends[::-1])[::-1]).transform("sum")[ends & counts.notna()]
    span = pd.Series(view.spans, counts.index)[totals.index]
    return pd.DataFrame({"span": span, "height": totals / span * days_per_unit(view)})


def _draw_bars(axes: Axes, bars: pd.DataFrame, label: str) -> None:
    """A total is as wide as its period. One shape for all draws much faster than a rectangle each."""
    last, half = (
        drawing.positions(axes, bars.index),
        0.5 if len(bars) >= 200 else 0.4 if bars.span.median() < WEEK else 0.15,
    )
    left, right = last - bars.span.to_numpy() + 1 - half, last + half
    corners, heights = np.column_stack([left, left, right, right]), np.outer(bars.height, [0, 1, 1, 0])
    axes.fill(corners.ravel(), heights.ravel(), color=drawing.COUNT, linewidth=0, label=label)


def _draw_nowcast(axes: Axes, view: View, bars: pd.DataFrame) -> None:
    days = view.dates[(view.flags & Flag.PARTIAL) != 0].intersection(bars.index)
    if len(days):
        span = bars.span[days].to_numpy()
        middle, lower, upper = (
            view.summary.loc[days, f"nowcast{end}"] / span * days_per_unit(view)
            for end in ("", "_lower", "_upper")
        )
        at = drawing.positions(axes, days) - (span - 1) / 2
        axes.vlines(at, lower, upper, color=drawing.DARK, linewidth=0.8)
        axes.plot(at, middle, "o", color=drawing.DARK, markersize=2.5, label="Nowcast")


def _draw_points(axes: Axes, points: pd.DataFrame) -> None:
    seen, unseen = points.value[~points.censored], points.value[points.censored]
    axes.plot(seen.index, seen, "o", color=drawing.DARK, markersize=3, alpha=0.7, mew=0, label="Measured")
    if len(unseen):
        label = "Not detected, at its limit"
        axes.plot(
            unseen.index, unseen, "v", color=drawing.DARK, markersize=4, mfc="none", mew=0.7, label=label
        )


def _scale_levels(axes: Axes, view: View, ticks: int) -> None:
    lowest, highest = view.points.value.min(), ceiling(view, view.dates[0])
    if highest > _WIDE_RANGE * lowest:
        axes.set_yscale("log")
        axes.set_ylim(lowest / 3, highest * 1.5)
        axes.yaxis.set_major_locator(ticker.LogLocator(numticks=ticks + 2))
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.set_ylim(0, 1.1 * highest)
        axes.yaxis.set_major_locator(ticker.MaxNLocator(ticks))
    axes.yaxis.set_major_formatter(lambda value, position: figures(value))


def _draw_lasting_error(axes: Axes, view: View) -> None:
    """Between the denoised curve and where the reports ran, on the stretches that are flagged for it."""
    error, denoised = view.lasting_error, view.summary.denoised * days_per_unit(view)
    if (error != 1).any():
        at = (drawing.positions(axes, view.dates)[:, None] + [-0.5, 0.5]).ravel()
        axes.fill_between(
            at, np.repeat(denoised, 2), np.repeat(denoised * error, 2), np.repeat(error != 1, 2),
            color=drawing.FLAG, alpha=0.55, linewidth=0, zorder=1.5, label="Reports ran high or low",
        )  # fmt: skip


def estimate_pngs(view: View) -> tuple[bytes, bytes]:
    """The chart for a desk and for a phone. Margins in inches spare Matplotlib a trial drawing of each."""
    if not view.plain:
        return _signals_png(view, DESK, 130), _signals_png(view, PHONE, 160)
    figure = Figure()
    draw_counts(figure, view)
    counts, R = figure.axes
    left = 0.42 + 0.082 * max(len(about(counts.get_ylim()[1], 3)), 4)
    # On a phone the legend has two columns, and takes this many inches.
    legend = 0.16 * math.ceil(len(counts.get_legend_handles_labels()[0]) / 2)
    pictures = []
    for width, height, top, dpi in ((DESK, 6, 0.65, 130), (PHONE, 5.4 + legend, 0.15 + legend, 160)):
        figure.set_size_inches(width, height)
        figure.subplots_adjust(left / width, 0.5 / height, 1 - 0.15 / width, 1 - top / height, hspace=0.24)
        drawing.label_days(R, view.dates)
        if width == PHONE:
            add_legends(figure, columns=(2, 2))
        pictures.append(drawing.as_png(figure, dpi))
        for title in figure.texts:
            title.set_visible(False)
    return pictures[0], pictures[1]


def _signals_png(view: View, width: float, dpi: int) -> bytes:
    figure = Figure(layout="constrained")
    draw_signals(figure, view, width)
    return drawing.as_png(figure, dpi)
