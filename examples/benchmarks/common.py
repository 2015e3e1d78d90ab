"""What the benchmarks share: the public data, quiet fits, and their scores."""

import json
import logging
import os
import sys
import time
import warnings
from pathlib import Path

import arviz as az
import loky
import pandas as pd
import pymc as pm

import pymc_rt as rt
from pymc_rt.steps.chains import Budget

logging.getLogger("pymc").setLevel(logging.ERROR)
warnings.simplefilter("ignore", rt.ReliabilityWarning)
pd.set_option("display.width", 200, "display.max_rows", 500, "display.max_columns", 50)


def reference_folder():
    if not os.environ.get("PYMC_RT_REFERENCE"):
        sys.exit("Set PYMC_RT_REFERENCE to the folder of reference results and public data.")
    return Path(os.environ["PYMC_RT_REFERENCE"])


def hopkins_file():
    return reference_folder() / "data" / "time_series_covid19_confirmed_global.csv"


def reference_case(name):
    cases = json.loads((reference_folder() / "reference" / "posteriors.json").read_text())
    return next(case["args"] for case in cases if case["name"] == name)


def in_parallel(function, tasks):
    """The results in order, from one process a core."""
    if loky.cpu_count() == 1:
        return list(map(function, tasks))
    one_core = {"OPENBLAS_NUM_THREADS": "1", "LOKY_MAX_CPU_COUNT": "1"}
    return list(loky.get_reusable_executor(env=one_core).map(function, tasks))


def quiet_estimate(counts, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rt.ReliabilityWarning)
        return rt.estimate(
            counts, random_seed=0, progressbar=False, **{"serial_interval": "Covid-19"} | options
        )


def sample(step, seed=0, **options):
    quiet = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(step=step, random_seed=seed, **quiet | options)


def worst(posterior, names=("R",)):
    """The smallest bulk effective sample size and the largest R-hat."""
    ess, rhat = (measure(posterior, var_names=list(names)) for measure in (az.ess, az.rhat))
    return min(float(ess[name].min()) for name in names), max(float(rhat[name].max()) for name in names)


def short_estimate(counts, **options):
    """Two chains of 600 draws that do not go on to converge: enough for a score, and far quicker."""
    return quiet_estimate(counts, effort=Budget("default", 2, 600, 150, most_thin=1, overtime=1), **options)


def timed(function, *arguments, **options):
    """The result and its CPU seconds."""
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def scores(fit, truth):
    """By day. The interval score is the width of the 95% interval plus 40 times any miss."""
    fit = fit.reindex(truth.index)
    outside = (fit.R_lower - truth).clip(lower=0) + (truth - fit.R_upper).clip(lower=0)
    return pd.DataFrame(
        {
            "error": (fit.R - truth).abs(),
            "coverage": 100.0 * (outside == 0).astype(float).where(fit.R.notna() & truth.notna()),
            "interval score": fit.R_upper - fit.R_lower + 2 / 0.05 * outside,
        }
    )


def warm_up():
    """Compile here, so that the workers find the kernels in the cache and no timing includes it."""
    counts = rt.simulate(days=30, random_seed=0)["count"]
    for method in ("robust", "latent"):
        quiet_estimate(counts, method=method, chains=1, draws=10)
