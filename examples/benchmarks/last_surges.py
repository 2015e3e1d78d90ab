"""Fits of Johns Hopkins' daily cases that end on a surge, most of which were backlogs.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/last_surges.py [SERIES]

The last R is scored against a fit made four weeks later, and the forecast against the next week's reports.
"""

import sys

import numpy as np
import pandas as pd
from common import hopkins_file, in_parallel, quiet_estimate, scores

import pymc_rt as rt

DAY = pd.Timedelta(days=1)


def surges(number):
    """Days with thrice the cases of the week before, and of the same weekday in the last two weeks."""
    places = rt.read_counts(hopkins_file())["2020-06-01":"2022-06-30"]
    week = places.rolling(7).median().shift(1)
    usual = np.maximum(week, np.maximum(places.shift(7), places.shift(14)))
    found = np.argwhere((places > 3 * usual + 20) & (week >= 10))
    found = found[(found[:, 0] >= 100) & (found[:, 0] < len(places) - 28)]
    for day, place in np.random.default_rng(1).permutation(found)[:number]:
        yield places.iloc[day - 100 : day + 29, place]


def scored(counts):
    end = counts.index[100]
    fit, later = (quiet_estimate(known, start=end - 56 * DAY) for known in (counts[:end], counts))
    draws = np.sort(np.log(10 + fit.forecast_draws(7).sum(axis=1).clip(lower=0).to_numpy()))
    reported = np.log(10 + counts[end + DAY : end + 7 * DAY].clip(lower=0).sum())
    levels = (np.arange(len(draws)) + 0.5) / len(draws)
    return dict(scores(fit.summary(), later.summary().R[[end]]).iloc[0]) | {
        "forecast CRPS": 2 * np.mean((draws - reported) * ((draws > reported) - levels)),
        "forecast coverage": 100.0 * (np.quantile(draws, 0.025) <= reported <= np.quantile(draws, 0.975)),
    }


if __name__ == "__main__":
    rows = pd.DataFrame(in_parallel(scored, list(surges(int(sys.argv[1]) if sys.argv[1:] else 120))))
    print(rows.agg(["mean", "sem", "median", "count"]).round(3))
