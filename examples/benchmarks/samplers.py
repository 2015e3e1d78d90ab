"""Effective draws per CPU second, for our samplers and for NUTS.

    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/samplers.py

Every row is 4 chains of 1000 + 1000 draws on one core, in a process of its own. Tuning is counted and
compiling is not. ESS is the smallest bulk value over the days of R, and means little if R-hat is above 1.01.
The NUTS rows need the `benchmarks` extra. Where one would pass the time cap it gets fewer draws.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pymc as pm
from common import hopkins_file, reference_case, sample, worst
from nuts import nuts_model

import pymc_rt as rt
from pymc_rt.series import renewal_data


def country(name, start, end):
    data = renewal_data(rt.read_counts(hopkins_file(), region=name).clip(lower=0), start=start, end=end)
    return {"counts": data.counts, "infectiousness": data.infectiousness}


def mixture():
    france = reference_case("france-68")
    return {name: france[name] for name in ("counts", "infectiousness", "r_init")} | {"outliers": "mixture"}


CASES = {
    **{name: partial(reference_case, name) for name in ("france-68", "italy-35", "spain-70-empty-weekends")},
    "low-counts-70": partial(country, "New Zealand", "2021-03-01", "2021-05-09"),
    "mixture-68": mixture,
    "germany-120": partial(country, "Germany", "2021-03-01", "2021-06-28"),
    "italy-1000": partial(country, "Italy", "2020-04-01", "2022-12-26"),
}


def timed_sample(step, **options):
    """The result and its CPU seconds, less the time in which pm.sample compiles and converts."""
    cpu, wall = time.process_time(), time.perf_counter()
    idata = sample(step, discard_tuned_samples=False, **options)
    outside = time.perf_counter() - wall - idata.posterior.attrs["sampling_time"]
    return idata, time.process_time() - cpu - outside


def total(idata, statistic):
    return float(idata.sample_stats[statistic].sum() + idata.warmup_sample_stats[statistic].sum())


def ours(make_step, arguments, cap, longest=np.inf):
    """Past `longest` days the step would not converge in time, and gets the iterations that fit the cap."""
    with rt.renewal_model(**arguments):
        trial = make_step(thin=100)
        sample(trial, tune=1, draws=5, chains=1)
        thin = None
        if len(arguments["counts"]) > longest:
            thin = int(100 * cap / (20 * timed_sample(trial, tune=50, draws=50)[1]))
        idata, seconds = timed_sample(make_step(thin=thin))
    return idata.posterior, seconds, total(idata, "thin")


def within(cap, run):
    """Run 1000 + 1000 draws, or as many as a short trial says will fit in the cap."""
    trial = 25
    return run(int(np.clip(trial * cap / run(trial)[1], 2 * trial, 1000)))


def pymc_nuts(arguments, cap):
    with nuts_model(arguments, "whitened"):
        step = pm.NUTS()
        sample(step, tune=1, draws=5, chains=1)

        def run(draws):
            idata, seconds = timed_sample(step, tune=draws, draws=draws)
            return idata.posterior, seconds, total(idata, "n_steps")

        return within(cap, run)


def nutpie_nuts(parametrisation, arguments, cap):
    import nutpie

    compiled = nutpie.compile_pymc_model(nuts_model(arguments, parametrisation), jitter_rvs=set())

    def run(draws):
        began = time.process_time()
        idata = nutpie.sample(
            compiled, draws=draws, tune=draws, chains=4, cores=1, seed=0, progress_bar=False
        )
        return idata.posterior, time.process_time() - began, total(idata, "n_steps")

    return within(cap, run)


SAMPLERS = {
    "nutpie": partial(nutpie_nuts, "direct"),
    "nutpie whitened": partial(nutpie_nuts, "whitened"),
    "NUTS whitened": pymc_nuts,
    "published": partial(ours, partial(rt.PGdual, metric="paper"), longest=0),
    "PGdual": partial(ours, rt.PGdual, longest=500),
    "Mdual": partial(ours, rt.Mdual, longest=500),
    "BandedGibbs": partial(ours, rt.BandedGibbs),
}


def measure(case, sampler, cap):
    posterior, seconds, iterations = SAMPLERS[sampler](CASES[case](), cap)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return *worst(posterior), posterior.sizes["draw"], seconds, 1e6 * seconds / iterations, megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--cap", type=float, default=30, help="seconds for a row that does not converge")
    options = parser.parse_args()
    print("case | sampler | ESS/s | times nutpie | R-hat | ESS | draws | CPU s | µs an iteration | peak MB")
    for case in options.cases:
        speeds = {}
        for sampler in options.samplers:
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                ess, rhat, draws, seconds, cost, memory = process.submit(
                    measure, case, sampler, options.cap
                ).result()
            speeds[sampler] = ess / seconds
            print(
                f"{case} | {sampler} | {speeds[sampler]:.2f} | "
                f"{speeds[sampler] / speeds.get('nutpie', np.nan):,.1f} | "
                f"{rhat:.3f} | {ess:.0f} | {draws} | {seconds:.1f} | {cost:.1f} | {memory:.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
