"""Small outbreaks of an Ebola-like disease: `probability_ended`, and four-week forecasts, at the defaults.

    python examples/benchmarks/endings.py

R is 1.2 to 2.2 until 8 to 40 cases are counted, and then 0.3 to 0.9. Each outbreak is fitted once, on one of
the 150 days after that fall. Every tenth is also fitted 90 days after its last.
"""

import numpy as np
import pandas as pd
from common import in_parallel, quiet_estimate, warm_up

import pymc_rt as rt

OUTBREAKS, DAYS, EBOLA = 300, 900, rt.SerialInterval.of("Ebola")


def outbreak(rng):
    while True:
        early, late, noticed = rng.uniform(1.2, 2.2), rng.uniform(0.3, 0.9), rng.integers(8, 41)
        cases = np.r_[np.zeros(len(EBOLA)), 2, np.zeros(DAYS)]
        for day in range(len(EBOLA) + 1, len(cases)):
            R = early if cases.sum() < noticed else late
            cases[day] = rng.poisson(R * (EBOLA.weights[::-1] @ cases[day - len(EBOLA) : day]))
        if cases.sum() >= noticed and not cases[-150:].any():
            cases = cases[len(EBOLA) :]
            return pd.Series(cases, pd.date_range("2024-01-01", periods=len(cases))), np.argmax(
                cases.cumsum() >= noticed
            )


def scored(seed):
    rng = np.random.default_rng(seed)
    cases, fall = outbreak(rng)
    ends = {"any": fall + rng.integers(1, 151)} | (
        {} if seed % 10 else {"quiet": np.flatnonzero(cases)[-1] + 91}
    )
    rows = []
    for kind, end in ends.items():
        try:
            fit = quiet_estimate(cases[:end], serial_interval=EBOLA, complete=True)
        except rt.InputError as error:
            print(seed, error)
            continue
        totals = fit.forecast_draws(28).sum(axis=1)
        lower, upper = totals.quantile([0.025, 0.975])
        found = {"probability": fit.probability_ended(), "ended": not cases[end:].any()}
        found |= {
            "covered": lower <= cases[end : end + 28].sum() <= upper,
            "with a case": (totals > 0).mean(),
        }
        rows.append({"kind": kind} | found)
    return rows


if __name__ == "__main__":
    warm_up()
    table = pd.DataFrame([row for rows in in_parallel(scored, range(OUTBREAKS)) for row in rows])
    print(table.groupby("kind").mean().round(3), table.kind.value_counts(), sep="\n")
    fits = table[table.kind == "any"].drop(columns="kind")
    groups = fits.groupby(pd.cut(fits.probability, [-1, 0.1, 0.3, 0.5, 0.7, 0.9, 1]), observed=True)
    print(groups.mean().assign(fits=groups.size()).round(2))
