import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt


def test_cases_follow_the_renewal_equation():
    outbreak = rt.simulate("lockdown", cases=5000, random_seed=0)
    expected = (outbreak.R * rt.SerialInterval.gamma(6.6, 3.5).infectiousness(outbreak.cases))[26:]
    residuals = (outbreak.cases[26:] - expected) / np.sqrt(expected)
    assert abs(residuals.mean()) < 4.5 / np.sqrt(len(residuals)) and 0.7 < residuals.std() < 1.3
    np.testing.assert_array_equal(outbreak["count"], outbreak.cases)


@pytest.mark.parametrize("fault", ["empty_weekends", "holidays", "irregular", "weekly", "switch_to_weekly"])
def test_a_late_report_loses_no_case(fault):
    outbreak = rt.simulate(faults=fault, noise=0, random_seed=1)
    reported = outbreak["count"] > 0
    assert not reported.all()
    np.testing.assert_array_equal(outbreak["count"].cumsum()[reported], outbreak.cases.cumsum()[reported])


def test_a_seed_repeats_it():
    pd.testing.assert_frame_equal(*(rt.simulate(faults="dumps", random_seed=2) for _ in range(2)))


@pytest.mark.parametrize(
    "options", [{"faults": "typos"}, {"R": "spiral"}, {"R": -1}, {"cases": 0}, {"R": 9, "days": 900}]
)
def test_bad_arguments(options):
    with pytest.raises(rt.InputError):
        rt.simulate(**options)
