"""Nowcasts of three hubs' targets from their triangles as they stood, at the defaults.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/hub_nowcasts.py

A target is the total of some dates once all the triangle's columns are in. The score is the weighted interval
score on the German hub's seven quantiles, and the bias is that of the median's logarithm.
"""

import numpy as np
import pandas as pd
from common import in_parallel, quiet_estimate, warm_up
from forecasts import read

import pymc_rt as rt
from pymc_rt.estimation.backtests.scores import weighted_interval_score

HUBS = ("germany", "sari-2024", "dengue-1990s")
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


def scored(task):
    hub, date, targets = task
    (setting,) = read(f"hubs/{hub}", "settings").itertuples()
    known = read(f"hubs/{hub}", "triangle").set_index("date")[:date].tail(120)
    known = known.where(np.arange(known.shape[1]) <= np.arange(len(known))[::-1, None])
    start = max(date - pd.Timedelta(days=setting.days_fitted - 1), known.index[0])
    interval = rt.SerialInterval.gamma(setting.si_mean, setting.si_sd)
    fit = quiet_estimate(known.sum(axis=1), truncation=known, start=start, serial_interval=interval)
    rows = []
    for target in targets.itertuples():
        draws = fit.idata.posterior["nowcast"].sel(date=known[target.first_date : target.last_date].index)
        quantiles = np.quantile(draws.sum("date"), LEVELS)
        rows.append(
            {
                "hub": hub,
                "horizon": target.horizon,
                "score": weighted_interval_score(np.array(target.truth), quantiles, LEVELS),
                "coverage": 100.0 * (quantiles[0] <= target.truth <= quantiles[-1]),
                "bias": np.log1p(quantiles[3]) - np.log1p(target.truth),
                "converged": 100.0 * fit.converged,
            }
        )
    return rows


if __name__ == "__main__":
    warm_up()
    tasks = [
        (hub, *each) for hub in HUBS for each in read(f"hubs/{hub}", "targets").groupby("reference_date")
    ]
    table = pd.DataFrame([row for rows in in_parallel(scored, tasks) for row in rows])
    print("The latest week", table.query("horizon == 0").groupby("hub").mean().round(3), sep="\n")
    print("All horizons", table.groupby("hub").mean().round(3), sep="\n")
