import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_rt import InputError, read_counts

NEW = [14, 9, 22, 31, 18, 40, 35, 27, 12]


def mixed(header, no, yes, new=NEW, bounds=True):
    ends = pd.date_range("2019-02-09", periods=len(new), freq="7D")
    starts = ends - pd.Timedelta(days=6)
    weekly = pd.DataFrame({"start": starts, "end": ends, header: no, "cases": new})
    running = weekly.assign(start=starts[0], cases=np.cumsum(new), **{header: yes})
    return pd.concat([weekly, running]).drop(columns=[] if bounds else "start")


def from_text(table, **options):
    return read_counts(io.StringIO(table.to_csv(index=False)), **options)


@pytest.mark.parametrize("bounds", [True, False])
@pytest.mark.parametrize(
    "marks",
    [
        ("is_cumulative", 0, 1),
        ("Cumulative", 0, 1),
        ("kumuliert", "nein", "ja"),
        ("ytd", False, True),
        ("type", "weekly", "cumulative"),
        ("series", "Weekly", "Year to date"),
        ("indicator", "new cases", "cumulative cases"),
    ],
)
def test_cumulative_rows_among_new_counts_are_named_and_either_kind_can_be_kept(marks, bounds):
    table, (header, no, yes) = mixed(*marks, bounds=bounds), marks
    with pytest.raises(InputError, match=f"'{header}' .* tells running totals.*--where"):
        from_text(table)
    assert from_text(table, where={header: no}).tolist() == NEW
    assert from_text(table, where={header: yes}, cumulative=True).tolist()[1:] == NEW[1:]


def test_a_place_with_only_cumulative_rows_is_differenced():
    table = mixed("is_cumulative", 0, 1)
    table = pd.concat([table.assign(state="A"), table[table.is_cumulative == 1].assign(state="B")])
    assert from_text(table, region="A", where={"is_cumulative": 0}).tolist() == NEW
    assert from_text(table, region="B").tolist()[1:] == NEW[1:]


def test_the_two_kinds_are_never_added():
    with pytest.raises(InputError, match="hold the same cases"):
        from_text(mixed("is_cumulative", 0, 1), sum_over="is_cumulative")
    table = mixed("type", "confirmed", "cumulative", bounds=False)
    with pytest.raises(InputError, match="tells running totals from new counts"):
        from_text(table, sum_over="type")


def test_a_total_of_one_death_is_no_mark():
    days = pd.date_range("2021-05-01", periods=9)
    table = pd.DataFrame({"date": days, "new_cases": NEW, "cumulative_deaths": [0] * 5 + [1] * 4})
    assert from_text(table).tolist() == NEW


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(2, 900), min_size=5, max_size=25), st.booleans(), st.integers(0, 99))
def test_any_new_counts_come_back_in_any_order_of_rows(new, rising, seed):
    new = sorted(new) if rising else new
    table = mixed("is_cumulative", 0, 1, new).sample(frac=1, random_state=seed)
    assert from_text(table, where={"is_cumulative": 0}).tolist() == new
