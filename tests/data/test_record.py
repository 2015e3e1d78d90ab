"""The record of a series, in which each total goes on the last day that it covers."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_rt as rt
from pymc_rt.data.record import Source, count_record
from pymc_rt.data.settings import Settings
from pymc_rt.data.signal import records_of
from pymc_rt.errors import InputError


def totals(dates, **attrs):
    index = pd.to_datetime(dates.split()) if isinstance(dates, str) else dates
    series = pd.Series(np.arange(len(index)) * 7 % 5 + 10.0, index)
    series.attrs = attrs
    return series


def laid_out(counts, dated_by=None):
    """The first day of the grid, then each day with a total."""
    daily = count_record(counts, None, dated_by).values
    assert len(daily) == (daily.index[-1] - daily.index[0]).days + 1
    return " ".join(f"{day:%m-%d}" for day in [daily.index[0], *daily.dropna().index])


WEEKS = "2024-01-08 2024-01-15 2024-01-29"
MONTHS = "2024-01-01 2024-02-01 2024-03-01"


@pytest.mark.parametrize(
    ("counts", "dated_by", "expected"),
    [
        (totals(WEEKS), None, "01-02 01-08 01-15 01-29"),
        (totals(WEEKS), "start", "01-08 01-14 01-21 02-04"),
        (totals(WEEKS, dated_by="start"), None, "01-08 01-14 01-21 02-04"),
        (totals(WEEKS, dated_by="start"), "end", "01-02 01-08 01-15 01-29"),
        (totals(MONTHS), None, "01-01 01-31 02-29 03-31"),
        (totals(MONTHS, dated_by="end"), None, "12-02 01-01 02-01 03-01"),
        (totals("2024-01-31 2024-02-29 2024-03-31"), None, "01-01 01-31 02-29 03-31"),
        (totals("2024-01-01 2024-04-01 2024-07-01"), None, "01-01 03-31 06-30 09-30"),
        (totals(pd.period_range("2024-01", periods=3, freq="M")), "start", "01-01 01-31 02-29 03-31"),
        (totals(pd.period_range("2024-01-01", periods=3, freq="W")), None, "01-01 01-07 01-14 01-21"),
        (totals("2024-01-01 2024-01-04 2024-01-08 2024-01-11"), "start", "01-01 01-03 01-07 01-10 01-14"),
        (totals("2024-01-01 2024-01-02 2024-01-03"), "start", "01-01 01-01 01-02 01-03"),
        (totals(MONTHS).rename_axis("month").reset_index(), None, "01-01 01-31 02-29 03-31"),
    ],
)
def test_periods(counts, dated_by, expected):
    assert laid_out(counts, dated_by) == expected


def test_what_the_reader_found_is_kept_and_dated_by_is_checked():
    table = totals(WEEKS, event="onset").reset_index()
    assert count_record(table).source == Source(event="onset")
    with pytest.raises(InputError, match="'start' or 'end', not 'middle'"):
        count_record([1, 2, 3], None, "middle")


def test_numbered_days():
    assert count_record([4, 2, 9]).dates.equals(pd.RangeIndex(3))
    record = count_record(pd.Series([9, 2, 4], pd.Index([21, 14, 7], name="day")))
    assert (record.dates[0], record.values.dropna().to_dict()) == (1, {7: 4, 14: 2, 21: 9})
    assert "put in its order" in record.remarks.notes[0]


@given(st.sampled_from(["D", "7D", "MS", "ME"]), st.sampled_from([None, "start", "end"]), st.booleans())
def test_imported_cases_stay_with_their_totals(frequency, dated_by, bare):
    source = totals(pd.date_range("2024-01-01", periods=6, freq=frequency))[::-1]
    record = count_record(source, (source - 9).tolist() if bare else source - 9, dated_by)
    assert record.values.sum() == source.sum()
    np.testing.assert_array_equal(record.imported, (record.values - 9).fillna(0))


def test_plain_counts_are_a_list_of_one_signal():
    counts, delay = totals(WEEKS, event="onset").rename("Ohio"), rt.Delay.gamma(4, 2)
    stated, bare = {"delay": delay, "dated_by": "start"}, {"serial_interval": "measles"}
    (plain,) = records_of(counts, counts - 9, Settings.of(bare | stated))
    (signal,) = records_of(rt.Signal(counts, **stated), counts - 9, Settings.of(bare))
    assert plain.source.event == "onset" and plain.title == "Ohio" and plain.delay is delay
    for name, value in vars(plain).items():
        np.testing.assert_array_equal(value, getattr(signal, name), name)


def test_only_the_door_reads_what_the_reader_left_on_a_series():
    package = Path(rt.__file__).parent
    readers = {
        file.name
        for file in (*package.glob("data/*.py"), *package.glob("estimation/methods/*.py"))
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if "attrs" in (getattr(node, "attr", None), getattr(node, "value", None))
    }
    assert readers == {"record.py"}
