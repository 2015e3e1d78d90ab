"""Whether four chains agree under `renewal_model`'s default priors, on 20 countries of all sizes.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/priors.py

A chain in the mode where R chases every count would show as a mean λ_R near 10.
"""

from itertools import product

import numpy as np
import pandas as pd
from common import hopkins_file, in_parallel, sample, worst

import pymc_rt as rt

START, END = "2021-10-01", "2021-12-09"
MODELS = {"laplace": {"lambda_R": "infer", "lambda_O": "infer"}, "mixture": {"outliers": "mixture"}}


def check(task):
    counts, name = task
    with rt.renewal_model(counts, start=START, end=END, **MODELS[name]):
        posterior = sample(rt.BandedGibbs()).posterior
    ess, rhat = worst(
        posterior, [each for each in ("R", "lambda_R", "lambda_O", "omega") if each in posterior]
    )
    lowest = float(posterior["lambda_R"].mean("draw").min())
    return name, counts.name, round(counts[START:END].mean()), rhat, ess, lowest


if __name__ == "__main__":
    frame = rt.read_counts(hopkins_file()).clip(lower=0)
    sizes = frame[START:END].mean().loc[lambda mean: mean > 5].sort_values()
    chosen = sizes.index[np.linspace(0, len(sizes) - 1, 20).astype(int)]
    rows = in_parallel(check, product((frame[country] for country in chosen), MODELS))
    table = pd.DataFrame(rows, columns=["model", "country", "cases a day", "R-hat", "ESS", "lowest λ_R"])
    print(table.round(3))
    print(table.groupby("model").agg({"R-hat": "max", "ESS": "min", "lowest λ_R": "min"}).round(3))
