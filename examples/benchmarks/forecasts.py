"""Forecasts of the next two weeks' cases, beside those sent to the European Covid-19 Forecast Hub.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/forecasts.py

Each of the 72 fits takes ten weeks of the counts as they stood. The plain score is the weighted interval
score, and the log score is the same on log(1 + cases). The defaults were tuned on other countries and dates.
"""

import numpy as np
import pandas as pd
from common import in_parallel, quiet_estimate, reference_folder, short_estimate, warm_up

import pymc_rt as rt

LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
KEYS = ["forecast_date", "location", "horizon"]
METHODS = {
    "robust": lambda counts: quiet_estimate(counts, start=counts.index[-70]),
    "latent": lambda counts: short_estimate(counts, start=counts.index[-70], method="latent"),
    "latent, 9-day delay": lambda counts: short_estimate(
        counts, start=counts.index[-70], delay=rt.Delay.gamma(9, 4)
    ),
}


def table(name):
    return pd.read_csv(reference_folder() / "data" / "forecast-hub" / f"{name}.csv")


def forecast(task):
    (monday, location), rows = task
    counts, tables = rows.set_index(pd.to_datetime(rows.date)).value, []
    for name, estimate in METHODS.items():
        draws = estimate(counts).forecast_draws(13).to_numpy()
        # The hub's weeks begin on Sunday, the last day that is known.
        weeks = max(counts.iloc[-1], 0) + draws[:, :6].sum(axis=1), draws[:, 6:].sum(axis=1)
        for horizon, week in enumerate(weeks, 1):
            about = dict(zip(KEYS, (monday, location, horizon), strict=True)) | {"model": name}
            tables.append(pd.DataFrame(about | {"quantile": LEVELS, "value": np.quantile(week, LEVELS)}))
    return pd.concat(tables)


def scored(rows):
    levels, values, truth = rows["quantile"].to_numpy(), rows.value.to_numpy(), rows.observed.iloc[0]
    lower, upper = np.interp([0.025, 0.975], levels, values)

    def score(error):
        return 2 * np.maximum(levels * error, (levels - 1) * error).mean()

    return pd.Series(
        {
            "log score": score(np.log1p(truth) - np.log1p(values)),
            "plain score": score(truth - values),
            "coverage": 100.0 * (lower <= truth <= upper),
            "ratio of the ends": upper / max(lower, 1),
        }
    )


def main():
    warm_up()
    ours = in_parallel(forecast, list(table("counts").groupby(KEYS[:2])))
    rows = pd.concat([table("quantiles"), *ours]).merge(table("truth"), on=KEYS).sort_values("quantile")
    each = rows.groupby(["model", *KEYS])[["quantile", "value", "observed"]].apply(scored)
    means = dict.fromkeys(each, "mean") | {"ratio of the ends": "median"}
    print(each.groupby(["horizon", "model"]).agg(means).round(3))


if __name__ == "__main__":
    main()
