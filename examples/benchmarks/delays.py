"""The latent method's coverage on simulated outbreaks with delays, and its convergence on real ones.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/delays.py

Each outbreak lasts 120 days, has 8% daily noise, and is scored from its 15th day. The real windows are 120
days of the 30 countries with the most cases, up to each of two dates, with a 9-day delay.
"""

import argparse
from itertools import product

import pandas as pd
from common import hopkins_file, in_parallel, quiet_estimate, scores, timed, warm_up

import pymc_rt as rt

DAYS, FIRST_SCORED = 120, 14
TO_REPORT, TO_ONSET, TRUNCATION = rt.Delay.gamma(9, 4), rt.Delay.incubation("Covid-19"), rt.Delay.gamma(4, 3)
KINDS = {
    "daily": ({"delay": TO_REPORT}, "weekday"),
    "weekly": ({"delay": TO_REPORT}, "weekly"),
    "by onset": ({"delay": TO_ONSET, "truncation": TRUNCATION}, ()),
}
SHAPES, SIZES = ("waves", "ramp", "lockdown"), (30, 500, 20_000)
ENDS = ("2021-11-15", "2022-08-20")


def simulated(task):
    seed, (kind, size, shape, _) = task
    delays, faults = KINDS[kind]
    truth = rt.simulate(shape, days=DAYS, cases=size, faults=faults, noise=0.08, random_seed=seed, **delays)
    fit, seconds = timed(quiet_estimate, truth["count"], **delays)
    by_day = scores(fit.summary(), truth.R[FIRST_SCORED:])
    last = {"last day's coverage": by_day.coverage.iloc[-1], "converged": 100.0 * fit.converged}
    return {"kind": kind, "size": size, "shape": shape, **by_day.mean(), **last, "seconds": seconds}


def real(task):
    counts, end = task[0], pd.Timestamp(task[1])
    start = end - pd.Timedelta(days=DAYS - 1)
    fit, seconds = timed(quiet_estimate, counts[start:end], delay=TO_REPORT)
    return {"country": counts.name, "end": end, "converged": fit.converged, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=2, help="outbreaks of each kind, size and shape")
    parser.add_argument("--first-seed", type=int, default=20_000, help="the defaults were tuned on others")
    parser.add_argument("--countries", type=int, default=30)
    options = parser.parse_args()
    warm_up()
    if options.repeats:
        tasks = enumerate(product(KINDS, SIZES, SHAPES, range(options.repeats)), options.first_seed)
        fits = pd.DataFrame(in_parallel(simulated, list(tasks)))
        print(f"{len(fits)} outbreaks, at a median of {fits.seconds.median():.1f} CPU seconds")
        for by in (lambda _: "all", "kind", "size", "shape"):
            print(
                fits.groupby(by).mean(numeric_only=True).drop(columns="size", errors="ignore").round(3),
                flush=True,
            )
    if options.countries:
        frame = rt.read_counts(hopkins_file())
        largest = frame.sum().nlargest(options.countries).index
        fits = pd.DataFrame(in_parallel(real, [(frame[name], end) for name in largest for end in ENDS]))
        print(f"\n{fits.converged.sum()} of {len(fits)} real windows converged")
        print(f"CPU seconds: median {fits.seconds.median():.1f}, longest {fits.seconds.max():.0f}")
        print(fits.nlargest(8, "seconds"))


if __name__ == "__main__":
    main()
