"""How time and memory grow from 100 to 10,000 days.

    OPENBLAS_NUM_THREADS=1 python examples/benchmarks/scaling.py

The counts are simulated: waves in R, about 2,000 cases a day and a weekday pattern. BandedGibbs runs at
pm.sample's defaults, and its time to converge is the time in which it makes 400 effective draws of its
slowest day. Memory is the peak of what one chain allocates, without the stored draws.
"""

import argparse
import time
import tracemalloc

import numpy as np
from common import sample, worst

import pymc_rt as rt


def timed_sample(step, **options):
    """The result and its CPU seconds, less the time in which pm.sample compiles and converts."""
    cpu, wall = time.process_time(), time.perf_counter()
    idata = sample(step, **options)
    outside = time.perf_counter() - wall - idata.posterior.attrs["sampling_time"]
    return idata, time.process_time() - cpu - outside


def model(days):
    day, rng = np.arange(days), np.random.default_rng(days)
    R = 1 + 0.25 * np.sin(2 * np.pi * day / 70)
    weekday = np.array([0.8, 1.1, 1.15, 1.1, 1.1, 0.95, 0.8])[day % 7]
    return rt.renewal_model(rng.poisson(2000 * R * weekday), infectiousness=np.full(days, 2000))


def cost(make_step):
    """Microseconds an iteration, and megabytes."""
    step = make_step(thin=100)
    sample(step, tune=1, draws=1, chains=1)
    tracemalloc.start()
    sample(step, tune=1, draws=1, chains=1)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    _, seconds = timed_sample(step, tune=70, draws=30, chains=1)
    return 1e6 * seconds / (100 * step.thin), megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", nargs="+", type=int, default=[100, 1000, 10_000])
    for days in parser.parse_args().days:
        with model(days):
            for step in (rt.BandedGibbs, rt.PGdual, rt.Mdual):
                print(
                    "{} days, {}: {:.1f} µs an iteration, {:.1f} MB".format(days, step.__name__, *cost(step))
                )
            idata, seconds = timed_sample(rt.BandedGibbs(), var_names=["R"])
        ess, rhat = worst(idata.posterior)
        print(
            f"{days} days: {seconds:.1f} s, R-hat {rhat:.3f}, ESS {ess:.0f}, "
            f"converges in {400 * seconds / ess:.2f} s"
        )


if __name__ == "__main__":
    main()
