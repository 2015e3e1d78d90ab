"""One place's chart: each signal with its denoised band above, and R with its bands below."""

import numpy as np
import pandas as pd
from matplotlib import markers, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_rt.data.days import DOUBTED, Flag
from pymc_rt.data.fit import Future
from pymc_rt.data.gaps import stretches
from pymc_rt.data.rules import WEEK
from pymc_rt.report import drawing
from pymc_rt.report.view import View, band
from pymc_rt.report.words import FEW_A_WEEK, about, figures
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import Moment, day_after

# A chart begins after so many days of zeros, if at most this share of the cases came before them.
_LONG_QUIET, _MOST_LEFT_OFF = 8 * WEEK, 0.1
# A forecast stretches the axis to at most this multiple of what the data need.
_ROOM_FOR_FORECAST = 1.8
# Readings that span more than this factor are drawn on a logarithmic axis.
_WIDE_RANGE = 30


def first_day(view: View) -> Moment:
    """Where a chart begins: months of zeros before an outbreak would squeeze it into a corner."""
    counts, first = view.summary["count"].fillna(0).clip(lower=0).to_numpy(), 0
    for start, stop in stretches(counts == 0) if view.plain else ():
        if stop - start >= _LONG_QUIET and counts[:start].sum() <= _MOST_LEFT_OFF * counts.sum():
            first = stop - 2 * WEEK
    return view.dates[first]


class Panel:
    """What is drawn of a signal from its `first` day on. Weekly data are given by the week."""

    def __init__(self, view: View, first: Moment) -> None:
        self.view, self.unit = view, WEEK if view.is_weekly else 1
        self.curves = view.summary[view.begun].loc[first:].filter(regex="denoised|infections") * self.unit
        self.shows_infections = view.delay is not None and view.inputs.signal.sets_scale and not view.is_level
        # Each with its colour and label.
        self.forecasts = [(self._joined(future), colour, label) for future, colour, label in _futures(view)]
        # For each report, on its last day: the days that it covers, and its height.
        counts, ends = view.summary["count"].clip(lower=0), view.spans > 0
        totals = counts.groupby(np.cumsum(ends[::-1])[::-1]).transform("sum")
        bars = pd.DataFrame({"span": view.spans, "height": totals})[ends & counts.notna()].loc[first:]
        self.bars = bars.assign(height=bars.height / bars.span * self.unit)
        self.points = view.points[view.points.index >= first] if view.is_level else None
        partial = view.partial.filter(regex="nowcast").filter(bars.index, axis=0)
        self.nowcast = partial.div(bars.span[partial.index], axis=0) * self.unit

    def _joined(self, future: Future) -> pd.DataFrame:
        """The forecast as `denoised`, joined to the fit. Weekly data have each total at its week's middle."""
        ahead = pd.DataFrame(band("denoised", future.cases), future.dates) * self.unit
        if self.view.is_weekly and len(future.dates) >= WEEK:
            weeks = self.view.table(future, "week").filter(regex="^count")
            middles = future.dates[WEEK // 2 :: WEEK][: len(weeks)]
            ahead = pd.DataFrame(weeks.to_numpy(), middles, ahead.columns)
        return pd.concat([self.curves[ahead.columns].tail(1), ahead])

    @property
    def ceiling(self) -> float:
        """The top of its axis. A dump or a forecast's tail would flatten the rest."""
        if self.points is not None:
            top = np.nanmax([self.curves.denoised.max(), *self.points.value])
        else:
            infections = self.curves.infections.max() if self.shows_infections else 0
            peak = np.nanmax([self.curves.denoised.max(), infections, 1])
            tallest = np.nanmax([0, *self.bars.height, *self.nowcast.to_numpy().ravel()])
            # Among small counts, a bar far above the curve is no dump.
            top = np.clip(tallest, 1.2 * peak, max(3 * peak, FEW_A_WEEK))
        ahead = [curve.denoised_upper.max() for curve, _, _ in self.forecasts]
        return float(min(np.nanmax([top, *ahead]), _ROOM_FOR_FORECAST * top))


def _futures(view: View) -> list[tuple[Future, str, str]]:
    if view.future is None:
        return []
    scenario = [] if view.baseline is None else [(view.future, drawing.SCENARIO, "Scenario")]
    return [(view.baseline or view.future, drawing.FORECAST, "Forecast"), *scenario]


def estimate_pngs(view: View) -> tuple[bytes, bytes]:
    """The chart for a desk and for a phone."""
    figure = draw(Figure(), view)
    desk = drawing.as_png(figure, 130)
    return desk, drawing.as_png(drawing.lay_out(figure, view.dates, "", drawing.PHONE), 160)


def on_screen(view: View) -> Figure:
    return draw(drawing.on_screen(), view)


def draw(figure: Figure, view: View) -> Figure:
    first, number = first_day(view), len(view.signals)
    *above, below = drawing.panels(figure, number)
    for axes, signal in zip(above, view.signals, strict=True):
        _draw_signal(axes, Panel(signal, first), ticks=5 if number == 1 else 3)
        if number > 1:
            drawing.set_text(axes.set_title("", loc="left", fontsize=10, pad=3), signal.label, longest=40)
    _draw_R(below, view, first)
    if first != view.dates[0]:
        below.set_xlim(first, day_after(view.dates[-1] if view.future is None else view.future.dates[-1], 1))
    return drawing.lay_out(figure, view.dates, view.place)


def _draw_R(axes: Axes, view: View, first: Moment) -> None:
    wide, narrow = view.summary.loc[first:], view.R_at(0.5).loc[first:]
    drawing.band(axes, wide, "R", drawing.R, "R, 50% and 95%")
    unsure = Flag.UNINFORMED | (DOUBTED if view.plain else Flag(0))
    label = "Two readings" if view.read_both_ways else "Too recent to tell"
    _shade(axes, view.dates[view.has(unsure)], label)
    axes.fill_between(narrow.index, narrow.R_lower, narrow.R_upper, color=drawing.R, alpha=0.3, linewidth=0)
    for future, colour, _ in _futures(view):
        ahead = pd.DataFrame(band("R", future.R), future.dates)
        drawing.band(axes, pd.concat([wide.tail(1), ahead]), "R", colour, None)
    drawing.finish_R(axes, wide.R.max())


def _draw_signal(axes: Axes, panel: Panel, ticks: int) -> None:
    view, ceiling = panel.view, panel.ceiling
    if panel.points is None:
        _draw_bars(axes, panel)
    else:
        _draw_points(axes, panel.points)
    drawing.band(axes, panel.curves, "denoised", drawing.DENOISED, "Denoised, 95%")
    if ((error := view.lasting_error) != 1).any():
        at = (_positions(axes, view.dates)[:, None] + [-0.5, 0.5]).ravel()
        denoised, error = np.repeat(view.summary.denoised * panel.unit, 2), np.repeat(error, 2)
        shape = axes.fill_between(at, denoised, denoised * error, error != 1, linewidth=0, zorder=1.5)
        shape.set(color=drawing.FLAG, alpha=0.55, label="Reports ran high or low")
    for curve, colour, label in panel.forecasts:
        drawing.band(axes, curve, "denoised", colour, label)
        if view.is_weekly:
            axes.lines[-1].set(marker="o", markersize=3.5, markevery=slice(1, None))
    if len(days := view.dates[view.marked]):
        (marks,) = axes.plot(days, np.zeros(len(days)), ls="", transform=axes.get_xaxis_transform(), zorder=4)
        marks.set(marker=markers.CARETUPBASE, color=drawing.FLAG, ms=6, mew=0, label="Unusual report")
    axes.set_ylim(0, 1.08 * ceiling)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(ticks, integer=not view.is_level))
    if panel.points is None:
        _draw_rest_of_count(axes, panel)
    elif ceiling > _WIDE_RANGE * (lowest := panel.points.value.min()):
        axes.set(ylim=(lowest / 3, ceiling * 1.5), yscale="log")
        axes.yaxis.set_major_locator(ticker.LogLocator(numticks=ticks + 2))
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    axes.yaxis.set_major_formatter(lambda value, _: figures(value) if view.is_level else about(value, 3))
    counted = view.noun.capitalize() if view.plain else "Count"
    axes.set_ylabel("Level" if view.is_level else f"{counted} a {'week' if view.is_weekly else 'day'}")


def _draw_points(axes: Axes, points: pd.DataFrame) -> None:
    seen, unseen = points.value[~points.censored], points.value[points.censored]
    axes.plot(seen.index, seen, "o", color=drawing.DARK, markersize=3, alpha=0.7, mew=0, label="Measured")
    if len(unseen):
        label = "Not detected, at its limit"
        axes.plot(unseen.index, unseen, "v", color=drawing.DARK, ms=4, mfc="none", mew=0.7, label=label)


def _draw_bars(axes: Axes, panel: Panel) -> None:
    """A total is as wide as its period. One shape for all draws much faster than a rectangle each."""
    bars, last = panel.bars, _positions(axes, panel.bars.index)
    half = 0.5 if len(bars) >= 200 else 0.4 if bars.span.median() < WEEK else 0.15
    left, right = last - bars.span.to_numpy() + 1 - half, last + half
    corners, heights = np.column_stack([left, left, right, right]), np.outer(bars.height, [0, 1, 1, 0])
    is_spread = panel.view.plain and panel.unit == 1 and (bars.span != 1).any()
    label = "Reported, a day" if is_spread else "Reported"
    axes.fill(corners.ravel(), heights.ravel(), color=drawing.COUNT, linewidth=0, label=label)


def _draw_rest_of_count(axes: Axes, panel: Panel) -> None:
    """The infections, what is incomplete, and the heights of bars that run off the top."""
    view, bars, nowcast = panel.view, panel.bars, panel.nowcast
    if panel.shows_infections:
        drawing.band(axes, panel.curves, "infections", drawing.INFECTIONS, "Infections")
    if len(nowcast):
        at = _positions(axes, nowcast.index) - (bars.span[nowcast.index].to_numpy() - 1) / 2
        axes.vlines(at, nowcast.nowcast_lower, nowcast.nowcast_upper, color=drawing.DARK, linewidth=0.8)
        axes.plot(at, nowcast.nowcast, "o", color=drawing.DARK, markersize=2.5, label="Nowcast")
    short = view.dates[view.has(Flag.PARTIAL | Flag.INCOMPLETE)]
    _shade(axes, short, "May be incomplete" if view.read_both_ways else "Incomplete")
    along_top = axes.get_xaxis_transform()
    for day, count in bars.height[bars.height > axes.get_ylim()[1]].nlargest(3).items():
        axes.annotate(f"{count:,.0f} ↑", (day, 0.98), xycoords=along_top, ha="right", va="top", size=8)


def _positions(axes: Axes, days: pd.Index) -> Array:
    axes.xaxis.update_units(days)
    return np.asarray(axes.convert_xunits(days), dtype=float)


def _shade(axes: Axes, days: pd.Index, label: str) -> None:
    if len(days):
        at = _positions(axes, days)
        axes.axvspan(at[0] - 0.5, at[-1] + 0.5, color=drawing.SHADE, linewidth=0, zorder=0, label=label)
