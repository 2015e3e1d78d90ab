"""CPU seconds to convergence on the published and the latent model, for our samplers and for NUTS.

    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/samplers.py

`race.py` has the rules. In brackets is the time of the best NUTS that converged, over ours. It needs the
`benchmarks` extra.
"""

import argparse
from functools import partial

from common import hopkins_file, reference_case
from nuts import marginal_latent_model, nuts_model
from race import header, nutpie_time, pymc_nuts_time, row, step_time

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
}
DEFAULT_CASES = ["france-68", "italy-35", "latent-30"]
STEPS = rt.BandedGibbs, rt.PGdual, rt.Mdual


def published(case, cap, with_pymc):
    arguments = CASES[case]()
    model, whitened = rt.renewal_model(**arguments), nuts_model(arguments, "whitened")
    ours = [step_time(step(model=model), model, ["R"], cap) for step in STEPS]
    rivals = [
        nutpie_time(whitened, ["R"], cap),
        nutpie_time(nuts_model(arguments, "bends"), ["R"], cap, "low_rank"),
    ]
    row(case, ours, rivals + ([pymc_nuts_time(whitened, ["R"], cap)] if with_pymc else []))


def latent(cap):
    model = rt.latent_model(rt.simulate("ramp", days=30, cases=300, noise=0.05, random_seed=0)["count"])
    ours = [step_time(step(model=model), model, ["R"], cap) for step in STEPS[:2]]
    print()
    header("Latent model", "BandedGibbs", "PGdual", "nutpie, increments, low rank")
    row("30 days", ours, [nutpie_time(marginal_latent_model(model), ["R"], cap, "low_rank")])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=[*CASES, "latent-30"], default=DEFAULT_CASES)
    parser.add_argument("--cap", type=float, default=90, help="CPU seconds for a run")
    parser.add_argument("--pymc", action="store_true", help="add PyMC's own NUTS, which is far slower")
    options = parser.parse_args()
    rivals = ["nutpie, whitened", "nutpie, increments, low rank", *["PyMC's NUTS, whitened"] * options.pymc]
    header("Published model", *(step.__name__ for step in STEPS), *rivals)
    for case in options.cases:
        if case in CASES:
            published(case, options.cap, options.pymc)
    if "latent-30" in options.cases:
        latent(options.cap)


if __name__ == "__main__":
    main()
