"""One signal with its fit: counts as bars, and a level as points."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from pymc_rt.data.days import Flag
from pymc_rt.estimation.view import View
from pymc_rt.report import drawing
from pymc_rt.report.words import figures

# Readings that span more than this factor are drawn on a logarithmic axis.
_WIDE_RANGE = 30


def draw_signal(axes: Axes, view: View, ticks: int = 5) -> None:
    fitted = view.summary[view.begun]
    if view.is_level:
        _draw_points(axes, view.points)
    else:
        bars = bars_of(view)
        _draw_bars(axes, bars, "Reported, a day" if view.plain and (bars.span > 1).any() else "Reported")
    drawing.band(axes, fitted, "denoised", drawing.DENOISED, "Denoised, 95%")
    _draw_lasting_error(axes, view)
    if view.ahead is not None:
        label = "Forecast" if view.transmission is None else "Scenario"
        drawing.band(axes, pd.concat([fitted.tail(1), view.ahead]), "denoised", drawing.FORECAST, label)
    if view.is_level:
        _scale_levels(axes, view, ticks)
        return
    if _shows_infections(view):
        drawing.band(axes, view.summary, "infections", drawing.INFECTIONS, "Infections")
    _draw_nowcast(axes, view, bars)
    short = "May be incomplete" if view.read_both_ways else "Incomplete"
    drawing.shade(axes, view.dates[(view.flags & (Flag.PARTIAL | Flag.INCOMPLETE)) != 0], short)
    axes.set_ylim(0, 1.08 * ceiling(view))
    for day, count in bars.height[bars.height > axes.get_ylim()[1]].nlargest(3).items():
        axes.annotate(
            f"{count:,.0f} ↑", (day, 0.98), xycoords=axes.get_xaxis_transform(), ha="right", va="top", size=8
        )
    axes.yaxis.set_major_locator(ticker.MaxNLocator(ticks, integer=True))
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))


def _shows_infections(view: View) -> bool:
    return view.delay is not None and view.gives_scale


def ceiling(view: View) -> float:
    """The top of a signal's axis. A dump would flatten everything else, so it may be cut off."""
    summary, ahead = view.summary, view.ahead
    curves = [summary.denoised[view.begun].max(), 0 if ahead is None else ahead.denoised.max()]
    if view.is_level:
        return float(np.nanmax([*curves, *view.points.value]))
    peak = np.nanmax([*curves, summary.infections.max() if _shows_infections(view) else 0, 1])
    bars = bars_of(view)
    nowcast = (
        (summary.nowcast_upper / bars.span)[(view.flags & Flag.PARTIAL) != 0] if "nowcast" in summary else []
    )
    return float(np.clip(np.nanmax([0, *bars.height, *nowcast]), 1.2 * peak, 3 * peak))


def bars_of(view: View) -> pd.DataFrame:
    """For each report, on its last day: the days that it covers, and its cases a day."""
    counts, ends = view.summary["count"].clip(lower=0), view.spans > 0
    totals = counts.groupby(np.cumsum(ends[::-1])[::-1]).transform("sum")[ends & counts.notna()]
    span = pd.Series(view.spans, counts.index)[totals.index]
    return pd.DataFrame({"span": span, "height": totals / span})


def _draw_bars(axes: Axes, bars: pd.DataFrame, label: str) -> None:
    """A total is as wide as its period. One shape for all draws much faster than a rectangle each."""
    last, half = drawing.positions(axes, bars.index), 0.4 if len(bars) < 200 else 0.5
    left, right = last - bars.span.to_numpy() + 1 - half, last + half
    corners, heights = np.column_stack([left, left, right, right]), np.outer(bars.height, [0, 1, 1, 0])
    axes.fill(corners.ravel(), heights.ravel(), color=drawing.COUNT, linewidth=0, label=label)


def _draw_nowcast(axes: Axes, view: View, bars: pd.DataFrame) -> None:
    days = view.dates[(view.flags & Flag.PARTIAL) != 0].intersection(bars.index)
    if len(days):
        span = bars.span[days].to_numpy()
        middle, lower, upper = (
            view.summary.loc[days, f"nowcast{end}"] / span for end in ("", "_lower", "_upper")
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
    lowest, highest = view.points.value.min(), ceiling(view)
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
    error, denoised = view.lasting_error, view.summary.denoised
    if (error != 1).any():
        at = (drawing.positions(axes, view.dates)[:, None] + [-0.5, 0.5]).ravel()
        axes.fill_between(
            at, np.repeat(denoised, 2), np.repeat(denoised * error, 2), np.repeat(error != 1, 2),
            color=drawing.FLAG, alpha=0.55, linewidth=0, zorder=1.5, label="Lasting error",
        )  # fmt: skip
