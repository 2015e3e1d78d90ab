"""CPU seconds to convergence on hundreds of days of national counts, for our samplers and for NUTS.

    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/long_series.py

`race.py` has the rules. With --defaults, our steps run at pm.sample's defaults instead, which takes longer.
"""

import argparse

import pandas as pd
from common import worst
from nuts import nuts_model
from race import header, nutpie_time, print_cells, row, step_time
from samplers import STEPS, country
from scaling import timed_sample

import pymc_rt as rt

START = pd.Timestamp("2020-04-01")


def at_defaults(step, model):
    timed_sample(step, model=model, tune=1, draws=2, chains=1)
    idata, seconds = timed_sample(step, model=model, var_names=["R"])
    ess, rhat = worst(idata.posterior)
    return f"{ess / seconds:.1f} a second (ESS {ess:.0f}, R-hat {rhat:.3f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--cases", nargs="+", default=["Germany:300", "France:700", "Italy:1000"], metavar="COUNTRY:DAYS"
    )
    parser.add_argument("--cap", type=float, default=40, help="CPU seconds for a run of ours")
    parser.add_argument("--nuts-cap", type=float, default=10, help="CPU seconds for a run of NUTS")
    parser.add_argument("--defaults", action="store_true")
    options = parser.parse_args()
    rivals = [] if options.defaults else ["nutpie, whitened", "nutpie, increments, low rank"]
    header("Series", *(step.__name__ for step in STEPS), *rivals)
    for case in options.cases:
        name, days = case.rsplit(":", 1)
        arguments = country(name, START, START + pd.Timedelta(days=int(days) - 1))
        model, label = rt.renewal_model(**arguments), f"{name}, {days} days"
        if options.defaults:
            print_cells(label, *(at_defaults(step(model=model), model) for step in STEPS))
            continue
        nuts = [
            nutpie_time(nuts_model(arguments, form), ["R"], options.nuts_cap, adaptation)
            for form, adaptation in (("whitened", "diag"), ("bends", "low_rank"))
        ]
        row(label, [step_time(step(model=model), model, ["R"], options.cap) for step in STEPS], nuts)


if __name__ == "__main__":
    main()
