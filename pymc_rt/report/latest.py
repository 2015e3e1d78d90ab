"""One row for each place: its latest R and trend, its next week, and its earlier answer."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from pymc_rt.report.changes import NOT_ESTIMATED, Answer, trend_of
from pymc_rt.report.view import View
from pymc_rt.report.words import no_trend
from pymc_rt.tools.series import day_label

# How a place's fit ended.
OK, NOT_CONVERGED, NO_ESTIMATE, FAILED = "ok", "not converged", "no estimate", "failed"
_OF_THE_DAY = ["R", "R_lower", "R_upper", "p_above_1", "growth_rate", "doubling_time"]
_OF_WEEKS = ["last_week", "next_week", "next_week_lower", "next_week_upper", "p_rise"]
_RATES = ["last_week_per_100k", "next_week_per_100k"]
_SINCE = ["previous_date", "previous_R", "previous_trend", "revised_R"]


def row_of(view: View, population: float | None = None) -> dict[str, object]:
    latest, stale = view.latest, [f"The latest estimate is for {day_label(view.latest_day)}."] * view.stale
    row = {"date": latest.name, **latest[_OF_THE_DAY], "trend": trend_of(view.p_growing)}
    row |= dict(zip(_OF_WEEKS, [view.last_week, *view.next_week, view.p_rise], strict=True))
    if population and not view.is_level:
        row |= {f"{week}_per_100k": 1e5 * row[week] / population for week in _OF_WEEKS[:2]}
    return row | {"warnings": " ".join([*no_trend(view), *view.warnings] or stale)}


def since_row(summary: pd.DataFrame | None, earlier: Answer | None) -> dict[str, object]:
    if earlier is None:
        return {"previous_trend": NOT_ESTIMATED}
    revised = np.nan if summary is None else summary["R"].get(earlier.day, np.nan)
    return dict(zip(_SINCE, (earlier.day, earlier.R, earlier.trend, revised), strict=True))


def latest_table(
    rows: Mapping[Hashable, Mapping[str, object]], compared: bool, rates: bool = False
) -> pd.DataFrame:
    regions = pd.Index(list(rows), name="region", tupleize_cols=False)
    columns = ["date", *_OF_THE_DAY, "trend", *_OF_WEEKS, *_RATES * rates, "warnings", *_SINCE * compared]
    return pd.DataFrame(list(rows.values()), regions, columns).infer_objects()
