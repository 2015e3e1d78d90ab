"""One row for each place: its latest R and trend, its next week, and its earlier answer."""

from collections.abc import Hashable, Iterable, Mapping
from os import PathLike
from typing import Protocol

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.report.view import View
from pymc_rt.tools.series import day_label

# As the US CDC publishes them.
TRENDS = ("growing", "likely growing", "not changing", "likely declining", "declining", "not estimated")
NOT_ESTIMATED = TRENDS[-1]
_OF_THE_DAY = ["R", "R_lower", "R_upper", "p_above_1", "growth_rate", "doubling_time"]
_COLUMNS = [
    "date",
    *_OF_THE_DAY,
    "trend",
    "last_week",
    "next_week",
    "next_week_lower",
    "next_week_upper",
    "warnings",
]
_SINCE = ["previous_date", "previous_R", "previous_trend", "revised_R"]


def trend_of(p_above_1: float) -> str:
    if np.isnan(p_above_1):
        return NOT_ESTIMATED
    return TRENDS[
        2 - int(p_above_1 > 0.75) - int(p_above_1 > 0.9) + int(p_above_1 < 0.25) + int(p_above_1 < 0.1)
    ]


class Result(Protocol):
    def _headlines(self) -> dict[Hashable, pd.Series | None]:
        """By place, the summary's row for the day that its answer is about."""


def earlier_headlines(
    since: Result | str | PathLike[str], names: Iterable[Hashable]
) -> dict[str, pd.Series | None]:
    """By the text of each of these names that the earlier result has."""
    from pymc_rt.estimation.regions.loading import load_previous

    result = load_previous(since) if isinstance(since, str | PathLike) else since
    if not hasattr(result, "_headlines"):
        raise InputError(
            "since must be an earlier result, the file that it was saved in, or that file's folder."
        )
    earlier, now = {str(name): row for name, row in result._headlines().items()}, list(map(str, names))
    if len(earlier) == len(now) == 1 and "" in (*earlier, *now):
        return dict(zip(now, earlier.values(), strict=True))
    if earlier.keys().isdisjoint(now):
        raise InputError(
            f"The earlier result is for {next(iter(earlier))!r} and has none of these places, such as "
            f"{now[0]!r}. Give a result for the same places, under the same names."
        )
    return earlier


def row_of(view: View) -> dict[str, object]:
    latest, stale = view.latest, [f"The latest estimate is for {day_label(view.latest_day)}."] * view.stale
    row = {"date": latest.name, **latest[_OF_THE_DAY], "trend": trend_of(latest.p_above_1)}
    row |= dict(zip(_COLUMNS[-5:-1], [view.last_week, *view.next_week], strict=True))
    return row | {"warnings": " ".join(view.warnings or stale)}


def since_row(summary: pd.DataFrame | None, earlier: pd.Series | None) -> dict[str, object]:
    if earlier is None:
        return {"previous_trend": NOT_ESTIMATED}
    revised = np.nan if summary is None else summary["R"].get(earlier.name, np.nan)
    return dict(zip(_SINCE, (earlier.name, earlier.R, trend_of(earlier.p_above_1), revised), strict=True))


def latest_table(rows: Mapping[Hashable, Mapping[str, object]], compared: bool) -> pd.DataFrame:
    regions = pd.Index(list(rows), name="region", tupleize_cols=False)
    return pd.DataFrame(list(rows.values()), regions, _COLUMNS + _SINCE * compared).infer_objects()
