"""The geometry of a region's small SVG chart. Matplotlib would take longer to draw one than to fit it."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_rt.data.gaps import stretches
from pymc_rt.report import charts, drawing
from pymc_rt.report.view import View
from pymc_rt.report.words import figures
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import day_label

# In the units of the template's view box.
_LEFT, _RIGHT = 58, 394
_COUNTS, _R = (70, 8), (190, 86)


def sketch(view: View) -> dict[str, str | float]:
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
