"""What all charts share: colours, bands, panels above a panel of R, and users' text."""

import io
import math
import unicodedata
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

COUNT, DENOISED, R, FORECAST, FLAG = "#9aa3ab", "#b4432f", "#1f5fa8", "#7a5ea8", "#d98600"
INFECTIONS, SCENARIO, DARK, SHADE = "#2e8565", "#0b8fa3", "#333c44", "#f3e7c9"
# In inches: the widths of a figure, the gap between panels, a line of a legend, and a figure of an axis.
DESK, PHONE, _GAP, _LINE, _FIGURE = 9.0, 4.5, 0.5, 0.17, 0.085
# Up to so many panels each have the whole width, and so line up with R.
_MOST_STACKED = 4


def panels(figure: Figure, number: int = 1) -> list[Axes]:
    """So many for the data, and a last one for R."""
    columns = 1 if number <= _MOST_STACKED else 2
    inches = [2.2 if number == 1 else 1.5 if columns == 1 else 1.0] * math.ceil(number / columns) + [2.2]
    grid = figure.add_gridspec(len(inches), columns, height_ratios=inches)
    for position in range(number):
        axes = figure.add_subplot(grid[divmod(position, columns)])
        axes.tick_params(labelbottom=columns > 1 and position >= number - columns)
    figure.add_subplot(grid[-1, :])
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.25)
        axes.margins(x=0.01)
        if columns == 1 and axes is not figure.axes[0]:
            axes.sharex(figure.axes[0])
    return figure.axes


def finish_R(axes: Axes, highest: float) -> None:
    """`highest` is the largest estimate. A wide interval far above it would flatten the rest."""
    axes.axhline(1, color="black", linewidth=0.8, linestyle="--")
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom - 0.04 * (top - bottom), 0), min(top, np.fmax(2.0, 1.6 * highest)))
    axes.set_ylabel("Reproduction number R")


def lay_out(figure: Figure, days: pd.Index, title: str, width: float = DESK) -> Figure:
    """Sizes a figure of `panels`, and adds its dates and legends. Matplotlib's own layout draws it twice."""
    *above, below = figure.axes
    grid: Any = below.get_gridspec()
    entries = {handle.get_label(): handle for axes in above for handle in axes.get_legend_handles_labels()[0]}
    per_line, has_names = 5 if width == DESK else 2, len(above) > 1
    _legend(above[0], list(entries.values()), per_line, raised=17 * has_names)
    _legend(below, below.get_legend_handles_labels()[0], per_line, raised=0)
    top = 0.15 + _LINE * math.ceil(len(entries) / per_line) + 0.25 * has_names + 0.33 * bool(title)
    figures = [len(tick.get_text()) for axes in above for tick in axes.get_yticklabels()]
    left, inches = 0.42 + _FIGURE * max(4, *figures), grid.get_height_ratios()
    height = top + sum(inches) + _GAP * len(inches)
    figure.set_size_inches(width, height)
    gaps = {"hspace": _GAP / np.mean(inches), "wspace": 2 * (left - 0.2) / (width - 2 * left)}
    figure.subplots_adjust(left / width, _GAP / height, 1 - 0.2 / width, 1 - top / height, **gaps)
    set_text(figure.suptitle("", y=1 - 0.1 / height), title)
    label_days(below, days)
    for axes in above if grid.ncols > 1 else ():
        label_days(axes, days, columns=2)
        axes.set(xlim=below.get_xlim(), ylabel="")
        axes.tick_params(labelsize=8)
    return figure


def _legend(axes: Axes, entries: list[Artist], per_line: int, raised: int) -> None:
    """So many points above the panel."""
    corner = axes.transAxes + ScaledTranslation(0, raised / 72, axes.figure.dpi_scale_trans)
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "bbox_transform": corner}
    place |= {"borderaxespad": 0.1, "columnspacing": 1, "handlelength": 1.2, "labelspacing": 0.2}
    if entries:
        axes.legend(handles=entries, ncols=per_line, frameon=False, fontsize=9, **place)


def band(axes: Axes, table: pd.DataFrame, name: str, colour: str, label: str | None) -> None:
    bounds = table[f"{name}_lower"], table[f"{name}_upper"]
    axes.fill_between(table.index, *bounds, color=colour, alpha=0.22, linewidth=0, zorder=2)
    axes.plot(table.index, table[name], color=colour, linewidth=1.5, label=label)


def label_days(axes: Axes, days: pd.Index, columns: int = 1) -> None:
    if isinstance(days, pd.DatetimeIndex):
        inches = axes.figure.bbox.width / axes.figure.dpi / columns
        locator = dates.AutoDateLocator(minticks=3 if columns == 1 else 2, maxticks=int(inches) + 2)
        axes.xaxis.set_major_locator(locator)
        years = ["", *["%Y" * (columns == 1)] * 5]
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, offset_formats=years))
    elif columns == 1:
        axes.set_xlabel("Day")


def printable(text: str, longest: int = 200) -> str:
    """A user's text on one line, with the code point of any letter that no font has."""
    text = text if len(text) <= longest else f"{text[: longest - 1]}…"
    text = "".join(" " if unicodedata.category(letter) == "Cc" else letter for letter in text)
    if not all(map(_family_with, text)):
        problem = f"No installed font can draw {text!r}, so the chart shows code points."
        warnings.warn(f"{problem} Install a Noto font.", stacklevel=2)
    return "".join(letter if _family_with(letter) else f"[U+{ord(letter):04X}]" for letter in text)


def set_text(artist: Text, text: str, longest: int = 200) -> None:
    """Shows a user's text as it is."""
    fonts = dict.fromkeys(["DejaVu Sans", *filter(None, map(_family_with, text))])
    artist.set(text=printable(text, longest), fontfamily=list(fonts), parse_math=False, usetex=False)


@cache
def _family_with(letter: str) -> str | None:
    upright = [font for font in font_manager.fontManager.ttflist if font.style == "normal"]
    for font in sorted(upright, key=lambda font: (font.name != "DejaVu Sans", "Sans" not in font.name)):
        if font.weight in (400, "normal", "regular") and "Last Resort" not in font.name:
            with suppress(OSError, RuntimeError):
                if font_manager.get_font(font.fname).get_char_index(ord(letter)):
                    return str(font.name)
    return None


def as_png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def on_screen() -> Figure:
    """One that a notebook shows. Only this needs pyplot, which is slow to import."""
    from matplotlib import pyplot as plt

    return plt.figure()
