"""An effect is told for a change that its column has, whatever the column's units."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt

INTERVAL = rt.SerialInterval.gamma(3, 1.5)
SHUT = 1.0 * (np.arange(63) // 9 % 2)
TRUTH = rt.simulate(1.2 * 0.7**SHUT, cases=4000, serial_interval=INTERVAL, noise=0.0, random_seed=0)
pytestmark = pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning", "error::RuntimeWarning")


def fitted(column):
    return rt.estimate(
        TRUTH["count"], covariates=pd.DataFrame({"x": column}, TRUTH.index), serial_interval=INTERVAL,
        chains=1, draws=200, random_seed=0, progressbar=False,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("column", "change", "ratio"),
    [
        (SHUT, "one unit more", 0.7),
        (2e-7 * (1 - SHUT), "a rise of 2e-7", 1 / 0.7),
        (50_000 * SHUT + np.arange(63) % 2, "a rise of 10,000", 0.7**0.2),
    ],
)
def test_the_words_suit_the_units(column, change, ratio):
    fit = fitted(column)
    told = re.search(rf"Effect of x: {change} multiplies R by ([\d.]+) ", repr(fit))
    assert np.log(float(told[1])) == pytest.approx(np.log(ratio), rel=0.25)
    assert any("one unit of 'x'" in note for note in fit.notes) == (change != "one unit more")
    assert not any("hardly varies" in warning for warning in fit.warnings)


def test_a_column_that_hardly_varies_is_named():
    assert any(
        "'x' hardly varies" in warning for warning in fitted(21 + 1e-3 * (np.arange(63) == 0)).warnings
    )
