"""The latent method where the reports go wrong for days on end, at its defaults.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/lasting_errors.py

England's cases are scored against its infection survey. In the simulations, a week's reports fall to 40%, and
the next week's make up for that. `--announce` also fits them with those days as `holidays`.
"""

import argparse

import england
import numpy as np
import pandas as pd
from common import hopkins_file, in_parallel, quiet_estimate, scores, warm_up

import pymc_rt as rt

DELAY, SHAPES, KEPT = rt.Delay.gamma(9, 4), ("waves", "ramp", "lockdown"), 0.4


def with_holiday(seed):
    """An outbreak, its counts with a holiday week, and that week's days."""
    rng, size = np.random.default_rng(seed), (300, 5000)[seed % 2]
    truth = rt.simulate(
        SHAPES[seed % 3], days=120, cases=size, faults="weekday", delay=DELAY, random_seed=seed
    )
    counts, first = truth["count"].copy(), rng.integers(35, 85)
    held = rng.binomial(counts.iloc[first : first + 7].astype(int), 1 - KEPT)
    counts.iloc[first : first + 7] -= held
    counts.iloc[first + 7 : first + 14] += rng.multinomial(held.sum(), np.arange(7, 0, -1) / 28)
    return truth, counts, counts.index[first : first + 7]


def holiday(task):
    seed, announced = task
    truth, counts, days = with_holiday(seed)
    fit = quiet_estimate(counts, delay=DELAY, holidays=days if announced else None)
    return {"announced": announced, **scores(fit.summary(), truth.R[14:]).mean(), "converged": fit.converged}


def against_survey(end):
    fit = quiet_estimate(
        england.window(end).cases, serial_interval=england.INTERVAL, delay=england.DELAYS["cases"]
    )
    R, truth = fit.summary(), england.survey_R(end)
    spread = float(fit.idata.posterior["superspreading"].median())
    peaks = {"highest R": R.R[truth.index].max(), "the survey's": truth.max(), "superspreading": spread}
    # The default method knows no delay, so it is moved back by the mean one.
    plain = quiet_estimate(england.window(end).cases, serial_interval=england.INTERVAL).summary()
    robust = scores(plain.shift(-round(england.DELAYS["cases"].mean)), truth).mean().add_prefix("robust ")
    return {"end": end, **scores(R, truth).mean(), **robust, **peaks, "converged": fit.converged}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--announce", action="store_true")
    options = parser.parse_args()
    warm_up()
    table = pd.DataFrame(in_parallel(against_survey, england.ENDS)).set_index("end")
    print(table.round(3), table.mean().round(3), sep="\n", flush=True)
    tasks = [(seed, announced) for seed in range(30_000, 30_006) for announced in {False, options.announce}]
    print(pd.DataFrame(in_parallel(holiday, tasks)).groupby("announced").mean().round(3), flush=True)
    fit = quiet_estimate(
        rt.read_counts(hopkins_file(), region="Malaysia")[:"2022-06-10"].tail(120), delay=DELAY
    )
    print(f"Malaysia to 2022-06-10: highest R {fit.summary().R.max():.2f}, converged {fit.converged}")


if __name__ == "__main__":
    main()
