"""The options that the experiments share."""

import argparse
import logging
import warnings
from pathlib import Path

import pymc_rt as rt

QUIET = {"random_seed": 0, "progressbar": False, "compute_convergence_checks": False}


def read_options(description, needs_counts=True):
    parser = argparse.ArgumentParser(description=description)
    if needs_counts:
        parser.add_argument("file", help="time_series_covid19_confirmed_global.csv, from Johns Hopkins")
    parser.add_argument("--quick", action="store_true", help="a short run, whose figures mean little")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figure")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", rt.ReliabilityWarning)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    return options
