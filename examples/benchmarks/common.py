"""What the benchmarks share: the public data, and a quiet pm.sample."""

import json
import logging
import os
import sys
import warnings
from pathlib import Path

import arviz as az
import loky
import pandas as pd
import pymc as pm

import pymc_rt as rt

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
    return list(loky.get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"}).map(function, tasks))


def quiet_estimate(counts, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rt.ReliabilityWarning)
        return rt.estimate(counts, random_seed=0, progressbar=False, **options)


def sample(step, seed=0, **options):
    quiet = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(step=step, random_seed=seed, **quiet | options)


def worst(posterior, names=("R",)):
    """The smallest bulk effective sample size and the largest R-hat."""
    ess, rhat = (measure(posterior, var_names=list(names)) for measure in (az.ess, az.rhat))
    return min(float(ess[name].min()) for name in names), max(float(rhat[name].max()) for name in names)
