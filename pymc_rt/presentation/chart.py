"""The papers' picture: counts with their denoised band above, and R with its bands below."""

import unicodedata
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_rt.arrays import Array
from pymc_rt.estimation.view import View
from pymc_rt.reporting.flags import Flag

_COUNT, _DENOISED, _R, _FORECAST, _FLAG = "#9aa3ab", "#b4432f", "#1f5fa8", "#7a5ea8", "#d98600"
# Marking every silent day of a weekly series would hide the faults that matter.
_ROUTINE = Flag.GAP | Flag.WEEKLY | Flag.CATCH_UP


def on_screen(view: View) -> Figure:
    from matplotlib import pyplot as plt

    figure = plt.figure(figsize=(9, 6), layout="constrained")
    draw(figure, view)
    return figure


def draw(figure: Figure, view: View) -> None:
    wide, narrow, ahead, title = view.summary, view.inner_band, view.ahead, view.name
    top, bottom = figure.subplots(2, sharex=True)
    days = wide.index
    _bars(top, wide["count"].clip(lower=0).dropna(), 0.4 if len(days) < 200 else 0.5)
    _band(top, wide, "denoised", _DENOISED, "Denoised, 95%")
    _band(bottom, wide, "R", _R, "R, 50% and 95%")
    bottom.fill_between(days, narrow.R_lower, narrow.R_upper, color=_R, alpha=0.3, linewidth=0)
    bottom.axhline(1, color="black", linewidth=0.8, linestyle="--")
    if ahead is not None:
        for axes, name in ((top, "denoised"), (bottom, "R")):
            _band(
                axes, pd.concat([wide.tail(1), ahead]), name, _FORECAST, "Forecast" if axes is top else None
            )
    marked = days[flagged(view)]
    if len(marked):
        along_axis = bottom.get_xaxis_transform()
        bottom.plot(
            marked,
            [0.025] * len(marked),
            "^",
            color=_FLAG,
            markersize=4,
            transform=along_axis,
            label="Flagged day",
        )

    top.set_ylim(0, 1.08 * count_ceiling(view))
    for day, count in wide["count"][wide["count"] > top.get_ylim()[1]].nlargest(3).items():
        top.annotate(
            f"{count:,.0f} ↑", (day, 0.98), xycoords=top.get_xaxis_transform(), ha="right", va="top", size=8
        )
    lowest, highest = bottom.get_ylim()
    bottom.set_ylim(max(lowest - 0.04 * (highest - lowest), 0), min(highest, max(2.0, 1.6 * wide.R.max())))
    top.set_ylabel("New cases")
    top.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    top.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    bottom.set_ylabel("Reproduction number R")
    label_days(bottom, days)
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.25)
        axes.margins(x=0.01)
        axes.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=3,
            frameon=False,
            fontsize=9,
            borderaxespad=0.1,
            columnspacing=1,
            handlelength=1.2,
        )
    if title:
        figure.suptitle(**as_text(title, "t"))


def flagged(view: View) -> Array:
    return (view.flags & ~int(_ROUTINE)) != 0


def count_ceiling(view: View) -> float:
    """The top of the counts' axis. A dump would flatten everything else, so it may be cut off."""
    summary, ahead = view.summary, view.ahead
    peak = np.nanmax([summary.denoised.max(), 0 if ahead is None else ahead.denoised.max(), 1])
    has_totals = (view.flags & (Flag.WEEKLY | Flag.CATCH_UP)).any()
    return float(np.clip(summary["count"].max(), 1.2 * peak, (8 if has_totals else 3) * peak))


def label_days(axes: Axes, days: pd.Index) -> None:
    if isinstance(days, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(
            minticks=3, maxticks=int(axes.figure.bbox.width / axes.figure.dpi) + 2
        )
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, offset_formats=["", *["%Y"] * 5]))
    else:
        axes.set_xlabel("Day")


def _bars(axes: Axes, counts: pd.Series, half_width: float) -> None:
    """One shape for all days, which draws much faster than a rectangle each."""
    axes.xaxis.update_units(counts.index)
    corners = np.add.outer(axes.convert_xunits(counts.index), half_width * np.array([-1, -1, 1, 1]))
    heights = np.outer(counts, [0, 1, 1, 0])
    axes.fill(corners.ravel(), heights.ravel(), color=_COUNT, linewidth=0, label="Reported")


def _band(axes: Axes, table: pd.DataFrame, name: str, colour: str, label: str | None) -> None:
    bounds = table[f"{name}_lower"], table[f"{name}_upper"]
    axes.fill_between(table.index, *bounds, color=colour, alpha=0.22, linewidth=0, zorder=2)
    axes.plot(table.index, table[name], color=colour, linewidth=1.5, label=label)


def as_text(text: str, key: str) -> dict[str, Any]:
    """Matplotlib's arguments to show a user's text as it is, with the text under `key`."""
    text = "".join(" " if unicodedata.category(letter) == "Cc" else letter for letter in text)
    families = {letter: _family_with(letter) for letter in text}
    if None in families.values():
        warnings.warn(
            f"No installed font can draw {text!r}, so the chart shows code points. Install a Noto font.",
            stacklevel=2,
        )
    shown = "".join(letter if families[letter] else f"[U+{ord(letter):04X}]" for letter in text)
    fonts = list(dict.fromkeys(["DejaVu Sans", *filter(None, families.values())]))
    return {key: shown, "fontfamily": fonts, "parse_math": False, "usetex": False}


@cache
def _family_with(letter: str) -> str | None:
    fonts = sorted(
        font_manager.fontManager.ttflist,
        key=lambda font: (font.name != "DejaVu Sans", "Sans" not in font.name),
    )
    for font in fonts:
        if (
            font.style == "normal"
            and font.weight in (400, "normal", "regular")
            and "Last Resort" not in font.name
        ):
            try:
                if font_manager.get_font(font.fname).get_char_index(ord(letter)):
                    return str(font.name)
            except (OSError, RuntimeError):
                continue
    return None
