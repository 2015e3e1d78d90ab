"""Every place in the Johns Hopkins file: does the latest interval hold the estimate made four weeks later?

    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/countries.py

Each fit takes 70 days. "Latest" is the day that the answer in words is for. A place reports weekly or less if
it has at most five reports in its last four weeks. The defaults were tuned on other dates.
"""

import argparse
import time

import pandas as pd
from common import hopkins_file, quiet_estimate

import pymc_rt as rt
from pymc_rt.report.view import View

LENGTH, LATER = pd.Timedelta(days=69), pd.Timedelta(days=28)
ENOUGH_CASES = 100


def compared(frame, end):
    quiet, began = {"random_seed": 0, "progressbar": False}, time.perf_counter()
    result = rt.estimate_regions(frame[:end], serial_interval="Covid-19", start=end - LENGTH, **quiet)
    status = result.status[frame[end - LENGTH : end].clip(lower=0).sum() >= ENOUGH_CASES]
    print(f"To {end:%Y-%m-%d}, in {time.perf_counter() - began:.0f} s. {result}")
    print(f"  of the {len(status)} with {ENOUGH_CASES} cases: {status.status.value_counts().to_dict()}")
    later = (
        rt.estimate_regions(
            frame[: end + LATER], serial_interval="Covid-19", start=end + LATER - LENGTH, **quiet
        )
        .summary()
        .R.dropna()
    )
    rows = {}
    for name, fit in result._fits.items():
        latest = View(fit).latest
        if (R := later.get((name, latest.name))) is not None:
            rows[name] = {
                "held": 100.0 * (latest.R_lower <= R <= latest.R_upper),
                "width": latest.R_upper - latest.R_lower,
                "warned": 100.0 * bool(fit.warnings),
                "weekly or less": (frame[name][:end].tail(28) > 0).sum() <= 5,
                "R": latest.R,
                "later": R,
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ends", nargs="+", default=["2022-12-09", "2021-08-09"])
    parser.add_argument("--every", type=int, default=1, help="take only each so-manyth place")
    options = parser.parse_args()
    frame = rt.read_counts(hopkins_file())
    quiet_estimate(frame["France"], start="2021-01-01", end="2021-02-01")
    measures = {"held": ["size", "mean"], "width": "median", "warned": "mean"}
    for end in map(pd.Timestamp, options.ends):
        fits = compared(frame.iloc[:, :: options.every], end)
        for by in (lambda _: "all", "weekly or less"):
            print(fits.groupby(by).agg(measures).round(2))
        print(fits[fits.held == 0].round(2), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
