"""The three main samplers against the reference posteriors, at pm.sample's defaults."""

import json

import numpy as np
import pymc as pm
import pytest

import pymc_rt as rt
from tests.exact import Exact, assert_converged, assert_matches, sample

STEPS = [rt.BandedGibbs, rt.PGdual, rt.Mdual]


def as_argument(value):
    if isinstance(value, dict):
        return pm.Gamma.dist(**value)
    return [as_argument(each) for each in value] if isinstance(value, list) else value


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("number", range(10))
def test_reference_posterior(shared, number, step):
    case = json.loads((shared / "reference" / "posteriors.json").read_text())[number]
    with rt.renewal_model(**{name: as_argument(value) for name, value in case["args"].items()}):
        idata = sample(step())
    exact = {
        name: Exact(np.array(m["mean"]), np.array(m["sd"]), case["ess"])
        for name, m in case["posterior"].items()
    }
    assert_converged(idata, *(name for name in exact if name not in ("O", "B")))
    assert_matches(idata, exact)


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    ("country", "start", "end"),
    [("New Zealand", "2021-03-01", "2021-04-15"), ("India", "2021-04-10", "2021-05-25")],
)
def test_from_a_handful_of_cases_a_day_to_400_000(shared, country, start, end, step):
    counts = rt.read_counts(shared / "data" / "time_series_covid19_confirmed_global.csv", region=country)
    with rt.renewal_model(counts.clip(lower=0), start=start, end=end):
        assert_converged(sample(step()), "R")
