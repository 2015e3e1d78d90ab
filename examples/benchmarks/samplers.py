"""CPU seconds to convergence on the published and the latent model, for our samplers and for NUTS.

    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/samplers.py

`race.py` has the rules. In brackets is the time of the best NUTS that converged, over ours. The second NUTS
is stopped at twice the time of the first. It needs the `benchmarks` extra.
"""

import argparse
from functools import partial

import pandas as pd
from common import hopkins_file, reference_case
from nuts import marginal_latent_model, nuts_model
from race import header, nutpie_time, row, step_time

import pymc_rt as rt
from pymc_rt.models.published_data import renewal_data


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
}
STEPS = rt.BandedGibbs, rt.PGdual, rt.Mdual


def published(case, cap, seeds):
    arguments = CASES[case]()
    model = rt.renewal_model(**arguments)
    whitened, bends = (nuts_model(arguments, form) for form in ("whitened", "bends"))
    for seed in range(seeds):
        ours = [step_time(step(model=model), model, ["R"], cap, seed) for step in STEPS]
        first = nutpie_time(whitened, ["R"], cap, seed=seed)
        left = min(cap, 2 * first.seconds) if first.convergence.reached else cap
        yield row(f"{case}, seed {seed}", ours, [first, nutpie_time(bends, ["R"], left, "low_rank", seed)])


def latent(cap, seeds):
    model = rt.latent_model(
        rt.simulate("ramp", days=30, cases=300, noise=0.05, random_seed=0)["count"],
        serial_interval="Covid-19",
    )
    marginal = marginal_latent_model(model)
    header("Latent model", "PGdual", "nutpie, increments, low rank")
    for seed in range(seeds):
        ours = [step_time(rt.PGdual(model=model), model, ["R"], cap, seed)]
        row(f"30 days, seed {seed}", ours, [nutpie_time(marginal, ["R"], cap, "low_rank", seed)])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    cases = [*CASES, "latent-30"]
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--cap", type=float, default=60, help="CPU seconds for a run")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    names, limits = [step.__name__ for step in STEPS], (options.cap, options.seeds)
    header("Published model", *names, "nutpie, whitened", "nutpie, increments, low rank")
    rows = [each for case in options.cases if case in CASES for each in published(case, *limits)]
    print(pd.DataFrame(rows, columns=names).agg(["median", "min", "max", "count"]).round(1), end="\n\n")
    if "latent-30" in options.cases:
        latent(*limits)


if __name__ == "__main__":
    main()
