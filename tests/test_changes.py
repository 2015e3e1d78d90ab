"""The categories of trend, and the cause that a change of category is given."""

import numpy as np
import pytest

from pymc_rt.report.changes import Answer, Change, trend_of


def test_the_five_trends():
    found = [trend_of(p) for p in (0.91, 0.9, 0.76, 0.75, 0.25, 0.24, 0.1, 0.09, np.nan)]
    assert found == [
        "growing",
        *["likely growing"] * 2,
        *["not changing"] * 2,
        *["likely declining"] * 2,
        "declining",
        "not estimated",
    ]


@pytest.mark.parametrize(
    ("revised", "now", "cause"),
    [
        (1.19, 0.9, "mostly a real change"),
        (0.91, 0.9, "mostly a revision"),
        (1.05, 0.9, "a real change and a revision"),
        (1.2, 1.25, "a change in the uncertainty"),
    ],
)
def test_why_the_trend_changed(revised, now, cause):
    earlier, later = (Answer(0, R, p_above_1, 0, {}, {}, []) for R, p_above_1 in [(1.2, 0.99), (now, 0.6)])
    assert Change(earlier, later, revised).cause == cause
