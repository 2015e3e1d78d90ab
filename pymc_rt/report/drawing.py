"""What all charts share: colours, bands, axes, and users' text."""

import io
import unicodedata
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, font_manager, markers
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_rt.tools.arrays import Array

COUNT, DENOISED, R, FORECAST, FLAG = "#9aa3ab", "#b4432f", "#1f5fa8", "#7a5ea8", "#d98600"
INFECTIONS, SCENARIO, DARK, SHADE = "#2e8565", "#0b8fa3", "#333c44", "#f3e7c9"


def mark(axes: Axes, days: pd.Index) -> None:
    if len(days):
        axes.plot(
            days, np.zeros(len(days)), linestyle="", marker=markers.CARETUPBASE, color=FLAG, ms=6,
            mew=0, transform=axes.get_xaxis_transform(), zorder=4, label="Unusual report",
        )  # fmt: skip


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
    axes.margins(x=0.01)


def positions(axes: Axes, days: pd.Index) -> Array:
    axes.xaxis.update_units(days)
    return np.asarray(axes.convert_xunits(days), dtype=float)


def shade(axes: Axes, days: pd.Index, label: str) -> None:
    if len(days):
        at = positions(axes, days)
        axes.axvspan(at[0] - 0.5, at[-1] + 0.5, color=SHADE, linewidth=0, zorder=0, label=label)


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


def shortened(name: str, longest: int = 36) -> str:
    return name if len(name) <= longest else f"{name[: longest - 1]}…"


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


def as_png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
