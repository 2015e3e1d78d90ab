"""Coverage and error on outbreaks with a known R, beside Cori's estimator and the published settings.

    python examples/benchmarks/calibration.py

Each simulation lasts 112 days and is scored on its last 84. Cori's window is 7 days, centred; its last three
days repeat the last window. The published settings get 300 draws, enough for their scores.
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from common import in_parallel, quiet_estimate

import pymc_rt as rt

SHAPES, SIZES = ("waves", "ramp", "lockdown"), (30, 500, 20_000)
FAULTS = ("clean", "weekday", "dumps", "empty_weekends", "weekly")
FIRST_SCORED = 28


def scored_days(truth, serial_interval=None):
    counts, options = truth["count"], {"start": truth.index[FIRST_SCORED], "serial_interval": serial_interval}
    fits = {
        "robust": quiet_estimate(counts, **options).summary(),
        "Cori": rt.cori(counts, serial_interval=serial_interval).reindex(truth.index).shift(-3).ffill(),
        "published": quiet_estimate(counts, method="paper", chains=2, draws=150, **options).summary(),
    }
    R, tables = truth.R[FIRST_SCORED:], []
    for name, fit in fits.items():
        fit = fit.reindex(R.index)
        outside = (fit.R_lower - R).clip(lower=0) + (R - fit.R_upper).clip(lower=0)
        scores = {
            "coverage": 100.0 * (outside == 0).where(fit.R.notna()).astype(float),
            "error": (fit.R - R).abs(),
            "interval score": fit.R_upper - fit.R_lower + 2 / 0.05 * outside,
        }
        tables.append(pd.DataFrame(scores).assign(estimator=name, last=R.index == R.index[-1]))
    return pd.concat(tables, ignore_index=True)


def simulated(task):
    seed, (shape, size, fault, _) = task
    truth = rt.simulate(shape, cases=size, faults=() if fault == "clean" else fault, random_seed=seed)
    return scored_days(truth).assign(shape=shape, size=size, fault=fault)


def outside_curve(task):
    name, seed = task
    if name == "Gostic et al. 2020":
        R, cases = np.interp(np.arange(150), [60, 67, 90, 97], [2.0, 0.8, 0.8, 1.15]), 1500
    else:
        R, cases = np.where(np.arange(300) < 120, 2.0, 0.8), 100_000
    return scored_days(rt.simulate(R, cases=cases, random_seed=seed)).assign(curve=name)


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
    curves = product(("Gostic et al. 2020", "rtestim"), range(options.repeats))
    show(pd.concat(in_parallel(outside_curve, curves)), "curve")


if __name__ == "__main__":
    main()
