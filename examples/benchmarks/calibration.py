"""Coverage and error on outbreaks with a known R, beside Cori's estimator and the published settings.

    python examples/benchmarks/calibration.py

Each simulation lasts 112 days and is scored on its last 84. Cori's window is 7 days, centred; its last three
days repeat the last window. The published settings get 300 draws, enough for their scores, and are scored
only on the series that they do not refuse.
"""

import argparse
from contextlib import suppress
from itertools import product

import pandas as pd
from common import in_parallel, quiet_estimate, scores

import pymc_rt as rt

SHAPES, SIZES = ("waves", "ramp", "lockdown"), (30, 500, 20_000)
FAULTS = ("clean", "weekday", "dumps", "empty_weekends", "weekly")
FIRST_SCORED = 28


def scored_days(truth, serial_interval="Covid-19"):
    counts, options = truth["count"], {"start": truth.index[FIRST_SCORED], "serial_interval": serial_interval}
    fits = {
        "robust": quiet_estimate(counts, **options).summary(),
        "Cori": rt.cori(counts, serial_interval=serial_interval).reindex(truth.index).shift(-3).ffill(),
    }
    with suppress(rt.InputError):
        fits["published"] = quiet_estimate(counts, method="paper", chains=2, draws=150, **options).summary()
    R = truth.R[FIRST_SCORED:]
    tables = [
        scores(fit, R).assign(estimator=name, last=R.index == R.index[-1]) for name, fit in fits.items()
    ]
    return pd.concat(tables, ignore_index=True)


def simulated(task):
    seed, (shape, size, fault, _) = task
    truth = rt.simulate(shape, cases=size, faults=() if fault == "clean" else fault, random_seed=seed)
    return scored_days(truth).assign(shape=shape, size=size, fault=fault)


def show(days, *by):
    table = days.groupby([*by, "estimator"])[["coverage", "error", "interval score"]].mean()
    print(table.unstack().round(3) if by else table.round(3), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=6, help="outbreaks of each shape, size and fault")
    parser.add_argument("--first-seed", type=int, default=10_000, help="the defaults were tuned on others")
    options = parser.parse_args()
    tasks = list(enumerate(product(SHAPES, SIZES, FAULTS, range(options.repeats)), options.first_seed))
    days = pd.concat(in_parallel(simulated, tasks))
    unscored = days[days.estimator == "robust"].error.isna().mean()
    print(f"{len(tasks)} outbreaks; robust gave no R on {unscored:.2%} of days")
    for by in ((), ("fault",), ("size",), ("shape",), ("last",)):
        show(days, *by)


if __name__ == "__main__":
    main()
