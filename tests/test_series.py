"""An index is understood or refused, never dropped."""

import doctest

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from pymc_rt import map_estimate, mle
from pymc_rt.errors import InputError
from pymc_rt.models.published_data import daily_counts, renewal_data
from pymc_rt.point import penalised, ratios
from pymc_rt.tools.series import as_series

DAYS = pd.date_range("2024-03-28", periods=5)
VALUES = [3, 8, 5, 13, 21]


@pytest.mark.parametrize(
    "index",
    [
        DAYS.astype("timestamp[ns][pyarrow]"),
        pd.Index(DAYS.date, dtype="date32[pyarrow]"),
        pd.Index(DAYS.date),
        pd.CategoricalIndex(DAYS),
        DAYS.tz_localize("Europe/Rome"),
        DAYS.tz_localize("Europe/Rome").astype(str),
        DAYS.to_period("D"),
        DAYS.strftime("%Y%m%d").astype(int),
        pd.MultiIndex.from_arrays([DAYS]),
    ],
)
def test_dates_of_any_type_are_kept(index):
    assert as_series(pd.Series(VALUES, index)[::-1]).to_dict() == dict(zip(DAYS, VALUES, strict=True))


@pytest.mark.parametrize("dates", [DAYS, DAYS.date, DAYS.astype(str), DAYS.astype("timestamp[s][pyarrow]")])
def test_a_table_of_dates_and_counts(dates):
    assert as_series(pd.DataFrame({"n": VALUES, "when": dates})).to_dict() == dict(
        zip(DAYS, VALUES, strict=True)
    )


def test_an_xarray_keeps_its_dates():
    assert list(as_series(xr.DataArray(VALUES, {"time": DAYS})).index) == list(DAYS)


def test_map_estimate_takes_no_column_of_dates_for_a_region():
    table = pd.DataFrame({"date": DAYS, "cases": [10, 20, 40, 80, 160]})
    R = map_estimate(table, serial_interval=[1.0])["R"].to_series()
    assert R.to_dict() == pytest.approx(dict.fromkeys(DAYS[1:], 2), abs=1e-3)
    with pytest.raises(InputError, match="not dates"):
        map_estimate(pd.DataFrame({"year": 2024, "week": range(1, 6), "cases": VALUES}))


@given(st.permutations([0, 1, 2, 3, 6]), st.integers(-20, 500))
def test_day_numbers_in_any_order_and_with_gaps(days, first):
    counts = daily_counts(pd.Series([10 + day for day in days], [first + day for day in days]))
    assert counts.index.tolist() == list(range(first, first + 7))
    np.testing.assert_array_equal(counts, [10, 11, 12, 13, np.nan, np.nan, 16])


def test_results_and_start_go_by_day_number():
    counts = pd.Series(VALUES, range(11, 16))
    assert mle(counts, serial_interval=[1.0])[13] == 5 / 8
    assert renewal_data(counts, serial_interval=[1.0], start=13).counts.tolist() == [5, 13, 21]


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.MultiIndex.from_product([[2024], range(1, 6)], names=["year", "week"]), "2 levels"),
        (pd.RangeIndex(1, 6, name="Semana"), "weeks, months or years"),
        (range(202401, 202406), "weeks, months or years"),
        (range(2001, 2006), "weeks, months or years"),
        (pd.Index([f"2024-0{week}" for week in range(1, 6)], name="week"), "text"),
        ([f"2024-W0{week}" for week in range(1, 6)], "text"),
        (DAYS.strftime("%d/%m/%Y"), "text"),
        (range(0, 15, 3), "reset_index"),
        ([0, 1, 1, 2, 3], "several rows for day 1"),
        ([0, 0.5, 1, 1.5, 2], "fractions"),
        (pd.interval_range(0, 5), "neither dates nor day numbers"),
    ],
)
def test_any_other_index_is_refused(index, message):
    with pytest.raises(InputError, match=message):
        as_series(pd.Series(VALUES, index))


@pytest.mark.parametrize("module", [ratios, penalised])
def test_the_examples_of_the_point_estimates(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed
