"""Today's R and the last week's total, from the German admissions as they stood on 40 dates.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/nowcasts.py

Each fit takes eight weeks, and only what had been reported. Hindsight is the latent method on the complete
counts, up to four weeks later. The chain ladder learns the share seen from the last 56 days, and its counts
go to the robust method. Nothing was tuned on these dates.
"""

import argparse

import numpy as np
import pandas as pd
from common import in_parallel, quiet_estimate, reference_folder, scores, warm_up

WEEK = pd.Timedelta(days=7)


def as_of(triangle, date):
    known = triangle[:date]
    return known.where(np.arange(known.shape[1]) <= (date - known.index).days.to_numpy()[:, None])


def chain_ladder(known):
    running = known.tail(56).cumsum(axis=1).to_numpy()
    later, earlier = running[:, 1:], running[:, :-1] * np.isfinite(running[:, 1:])
    to_come = np.cumprod((np.nansum(later, axis=0) / np.nansum(earlier, axis=0))[::-1])[::-1]
    return (known.sum(axis=1) * np.append(to_come, 1.0)[known.count(axis=1) - 1]).round()


def scored(date):
    file = reference_folder() / "data" / "germany-hospitalisations-triangle.csv"
    triangle = pd.read_csv(file, index_col=0, parse_dates=True)
    known, complete, start = as_of(triangle, date), triangle.sum(axis=1), date - 8 * WEEK
    hindsight = (
        quiet_estimate(complete, start=start, end=date + 4 * WEEK, method="latent").summary().R[[date]]
    )
    fit, ladder = quiet_estimate(known.sum(axis=1), truncation=known, start=start), chain_ladder(known)
    total, draws = complete[:date].tail(7).sum(), fit.idata.posterior["nowcast"][..., -7:].sum("date").values
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975])
    rows = []
    for name, result, week in (("triangle", fit, median), ("chain ladder", None, ladder.tail(7).sum())):
        summary = (result or quiet_estimate(ladder, start=start, complete=True)).summary()
        row = scores(summary, hindsight).iloc[0].to_dict()
        row["width"] = summary.R_upper[date] - summary.R_lower[date]
        row["week's log error"] = abs(np.log(week / total))
        row["week's coverage"] = 100.0 * (lower <= total <= upper) if result else np.nan
        row["converged"] = 100.0 * result.converged if result else np.nan
        rows.append(row | {"method": name})
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", default="2021-07-01")
    parser.add_argument("--dates", type=int, default=40)
    parser.add_argument("--apart", type=int, default=9, help="days between them")
    options = parser.parse_args()
    warm_up()
    dates = pd.date_range(options.first, periods=options.dates, freq=f"{options.apart}D")
    print(
        pd.DataFrame([row for rows in in_parallel(scored, dates) for row in rows])
        .groupby("method")
        .mean()
        .round(3)
    )


if __name__ == "__main__":
    main()
