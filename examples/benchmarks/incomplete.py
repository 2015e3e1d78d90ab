"""How often the end of a series is called incomplete, with no header to help.

    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/incomplete.py

The German admissions, as they stood on 40 dates, are all incomplete. The Johns Hopkins counts are by date of
report, so they are complete. The constants were tuned on other dates, and on the other half of the countries.
"""

import time

import numpy as np
import pandas as pd
from common import hopkins_file, reference_folder

import pymc_rt as rt
from pymc_rt.reporting.ends.incomplete import incomplete_days

GERMAN_DATES = pd.date_range("2021-07-01", periods=40, freq="9D")
HOPKINS_DATES = pd.date_range("2020-06-15", "2023-03-01", freq="81D")
WINDOW_DAYS = 120
ENOUGH_CASES_IN_FOUR_WEEKS = 100


def checked(counts):
    began = time.perf_counter()
    days = incomplete_days(counts, None, False)
    return {"days": days, "warned": days > 0, "ms": 1000 * (time.perf_counter() - began)}


def germany():
    file = reference_folder() / "data" / "germany-hospitalisations-triangle.csv"
    triangle, rows = pd.read_csv(file, index_col=0, parse_dates=True), []
    for date in GERMAN_DATES:
        known = triangle[:date]
        age = (date - known.index).days.to_numpy()
        counts = known.where(np.arange(known.shape[1]) <= age[:, None]).sum(axis=1)
        row = checked(counts)
        rows.append(row | {"share": (counts / known.sum(axis=1)).iloc[-row["days"] - 1]})
    table = pd.DataFrame(rows, GERMAN_DATES)
    warned = table[table.warned]
    print(
        f"Germany: {table.warned.mean():.1%} of {len(table)} dates warned, in {table.ms.median():.0f} ms each"
    )
    print(f"  median days distrusted: {warned.days.median():.0f}")
    print(f"  median share seen on the last trusted day: {warned.share.median():.0%}")
    print(f"  missed: {', '.join(table.index[~table.warned].strftime('%Y-%m-%d'))}")


def hopkins():
    frame = rt.read_counts(hopkins_file())
    countries = sorted(set(pd.read_csv(hopkins_file())["Country/Region"]))[::2]
    windows = [
        frame[name][:end].tail(WINDOW_DAYS) for name in countries if name in frame for end in HOPKINS_DATES
    ]
    table = pd.DataFrame(
        checked(counts) | {"reports": "daily" if (counts.tail(28) > 0).sum() > 8 else "about weekly or less"}
        for counts in windows
        if counts.tail(28).sum() >= ENOUGH_CASES_IN_FOUR_WEEKS
    )
    print(f"Johns Hopkins: {table.warned.mean():.1%} of {len(table)} windows warned")
    print(table.groupby("reports").warned.agg(["mean", "size"]).round(3))


if __name__ == "__main__":
    germany()
    hopkins()
