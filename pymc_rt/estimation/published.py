"""`estimate(method="paper")`: the published settings, and a warning where they are known to fail."""

import numpy as np
import pandas as pd
import pymc as pm

from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.models.published import renewal_model
from pymc_rt.reporting import flags
from pymc_rt.reporting.gaps import assign_reports
from pymc_rt.reporting.preparation import LEAST_INFECTIOUSNESS
from pymc_rt.series import interpolated, renewal_data

# Past these, the intervals missed the true R on most days of simulated outbreaks.
_MOST_GAPS, _MOST_CASES = 0.1, 1000


def prepare(
    counts: pd.Series,
    imported: pd.Series,
    interval: SerialInterval,
    start: object,
    end: object,
    notes: list[str],
    cautions: list[str],
) -> pd.DataFrame:
    """The table of days, with the columns that a result needs. The only repair is the papers' own."""
    clipped = counts.clip(lower=0)
    data = renewal_data(clipped, serial_interval=interval, start=start, end=end)
    last = counts.index.get_loc(data.dates[-1]) + 1
    used = slice(max(last - len(data.dates) - len(interval), 0), last)
    table = pd.DataFrame({"count": counts, "imported": imported, "observation": clipped - imported}).iloc[
        used
    ]
    shown = table.index.isin(data.dates)
    table["cases"] = interpolated(clipped.iloc[used].to_numpy())
    table["infectiousness"] = interval.infectiousness(table.cases)
    infectious, negative = table.infectiousness >= LEAST_INFECTIOUSNESS, table["count"] < 0
    table = table.assign(
        shown=shown,
        estimated=shown & infectious,
        reported=table["count"].notna(),
        held=False,
        weekday=1.0,
        spike=0,
        ordinary_scale=1.0,
        bend_scale=1.0,
        flag=flags.joined(
            {
                flags.NEGATIVE: negative,
                flags.MISSING: table["count"].isna(),
                flags.NO_INFECTIOUSNESS: ~infectious,
            }
        ),
    )
    if negative.any():
        notes.append(f"Negative counts were set to zero: {flags.dates_in_words(table.index[negative])}.")
    if (blank := table["count"].isna()).any():
        notes.append(f"Missing days are unobserved: {flags.dates_in_words(table.index[blank])}.")
    values = table["count"].to_numpy()
    gaps = (assign_reports(values) != np.arange(len(values))) & (values >= 0)
    if gaps[shown].mean() > _MOST_GAPS:
        cautions.append(
            f"{gaps[shown].mean():.0%} of these days have no report, as with weekly totals or empty "
            "weekends. The published settings take them as true zeros, so R may be far too low. "
            "Use method='robust'."
        )
    elif np.nanmean(data.counts) > _MOST_CASES:
        cautions.append(
            "With counts this large the published settings give intervals that are far too narrow. "
            "Use method='robust' for intervals that hold."
        )
    return table


def published_model(days: pd.DataFrame) -> pm.Model:
    days = days[days.shown]
    return renewal_model(days.observation, infectiousness=days.infectiousness)
