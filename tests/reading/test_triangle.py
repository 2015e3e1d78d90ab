import doctest
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_rt.errors import InputError
from pymc_rt.reading import counts, read_triangle, side_files
from pymc_rt.reading.reports import triangle


def read(text, **options):
    return read_triangle(io.StringIO(text), **options)


def invented(step, seed=0):
    """A triangle of 12 dates and 4 delays, and its cells as rows."""
    cells = np.random.default_rng(seed).poisson([12, 9, 4, 1], (12, 4)) + 1.0
    cells[np.add.outer(range(12), range(4)) > 11] = np.nan
    wide = pd.DataFrame(cells, pd.date_range("2024-01-01", periods=12, freq=f"{step}D", name="date"))
    long = wide.rename_axis(columns="delay").stack().dropna().astype(int).rename("cases").reset_index()
    return wide, long.assign(report_date=long.date + pd.to_timedelta(step * long.delay, "D"))


def snapshots(long):
    taken = [long[long.report_date <= day].groupby("date").cases.sum() for day in long.date.unique()]
    return pd.concat(taken, keys=long.date.unique(), names=["as_of"])


LAYOUTS = {
    "wide": lambda wide, long: wide.add_prefix("d").reset_index(),
    "wide so far": lambda wide, long: wide.cumsum(axis=1).add_prefix("delay_").reset_index(),
    "added": lambda wide, long: long.drop(columns="delay"),
    "delays": lambda wide, long: long.drop(columns="report_date"),
    "so far": lambda wide, long: long.assign(cases=long.groupby("date").cases.cumsum()),
    "line list": lambda wide, long: long.loc[long.index.repeat(long.cases), ["date", "report_date"]],
    "snapshots": lambda wide, long: snapshots(long).reset_index(),
    "snapshots across": lambda wide, long: snapshots(long).unstack("as_of").reset_index(),
}


@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_triangle(layout, step):
    wide, long = invented(step)
    found = read(LAYOUTS[layout](wide, long).to_csv(index=False))
    np.testing.assert_array_equal(found, wide)
    assert (list(found.index), list(found.columns)) == (list(wide.index), [0, 1, 2, 3])
    assert found.sum(axis=1).attrs == found.attrs


@given(st.sampled_from(list(LAYOUTS)), st.integers(0, 11), st.integers(0, 20))
def test_as_of_gives_the_counts_as_they_stood(layout, day, seed):
    wide, long = invented(1, seed)
    found = read(LAYOUTS[layout](wide, long).to_csv(index=False), as_of=wide.index[day])
    assert found.sum(axis=1).to_dict() == snapshots(long)[wide.index[day]].to_dict()


def test_faults_of_a_line_list_are_counted():
    rows = ["03-01,2024-03-02", "03-02,2024-03-01", "03-02,", "03-01,2024-03-04", "03-02,2024-03-02"]
    text = "onset,reported\n" + "".join(f"2024-{row}\n" for row in rows) + ",2024-03-02\n"
    found = read(text)
    assert found.sum(axis=1).tolist() == [2, 2, 0, 0]
    assert (found.attrs["event"], found.attrs["line_list"]) == ("onset", True)
    for note in ("1 row without a date", "1 row without a report date", "1 case reported before"):
        assert note in found.attrs["reading"]
    assert "'reported' were not used" in counts.read_counts(io.StringIO(text), date="onset").attrs["reading"]


def test_snapshots_that_start_late_and_revise_downwards():
    rows = [(2, 1, 20), (2, 2, 8), (3, 1, 18), (3, 2, 15), (3, 3, 6)]
    found = read("version,date,cases\n" + "".join(f"2024-03-0{v},2024-03-0{d},{n}\n" for v, d, n in rows))
    np.testing.assert_array_equal(found, [[np.nan, 20, -2], [8, 7, np.nan], [6, np.nan, np.nan]])
    assert "1 downward revision" in found.attrs["reading"]


def test_dates_past_the_table_do_not_become_zeros():
    found = read("date,d0,d1,d2\n2024-03-01,30,9,2\n2024-03-02,20,8,1\n2024-03-03,25,7,3\n")
    assert found.sum(axis=1).tolist() == [41, 28, 25]
    assert "left out" in found.attrs["reading"]


def test_one_place_at_a_time():
    wide, long = invented(1)
    text = pd.concat([long.assign(region="A"), long.assign(region="B", cases=2 * long.cases)]).to_csv(
        index=False
    )
    with pytest.raises(InputError, match=r"one place.*--region"):
        read(text)
    np.testing.assert_array_equal(read(text, region="B"), 2 * wide)
    np.testing.assert_array_equal(read(text, sum_over="region"), 3 * wide)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"as_of": "soon"}, "YYYY-MM-DD"),
        ({"as_of": "2025-01-01"}, "to 2024-01-12"),
        ({"date": "report_date", "report_date": "date"}, "Swap"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        read(LAYOUTS["line list"](*invented(1)).to_csv(index=False), **options)


@pytest.mark.parametrize("module", [counts, side_files, triangle])
def test_the_readers_examples(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed


def test_the_german_triangle(shared):
    path = shared / "data" / "germany-hospitalisations-triangle.csv"
    np.testing.assert_array_equal(read_triangle(path), pd.read_csv(path, index_col=0))


def line_list(*extra, days=30, a_day=20, weekends=True):
    onsets = pd.date_range("2024-01-01", periods=days).repeat(a_day)
    reports = onsets + pd.to_timedelta(np.arange(len(onsets)) % 3, "D")
    reports = reports if weekends else reports.map(pd.offsets.BDay().rollforward)
    rows = [f"{a:%F},{b:%F}" for a, b in zip(onsets, reports, strict=True) if b <= onsets[-1]]
    return "\n".join(["onset,reported", *rows, *extra])


@pytest.mark.parametrize("typos", [["2024-02-09"], ["2025-01-20"], ["2024-02-03", "2024-11-20"]])
def test_a_mistyped_report_date_does_not_move_the_day_of_the_extract(typos):
    text = line_list(*(f"2024-01-20,{typo}" for typo in typos))
    with pytest.raises(InputError, match=f"until {typos[0]}.*such as 2024-01-30"):
        read(text)
    assert read(text, as_of="2024-01-30").equals(read(line_list()))
    assert read(text, as_of=typos[0]).index[-1] == pd.Timestamp(typos[0])


def test_a_weekend_or_a_small_outbreak_has_no_stray_reports():
    assert read(line_list("2024-01-26,2024-01-29", days=26, weekends=False)).index[-1].day == 29
    assert read(line_list("2024-02-20,2024-02-21", a_day=2)).index[-1].day == 21


@pytest.mark.parametrize("reader", [read_triangle, counts.read_counts])
def test_a_mistyped_onset_is_named(reader):
    def reading(*extra):
        return reader(io.StringIO(line_list(*extra)), date="onset").attrs["reading"]

    assert "only 1 case dated before 2024-01-01, the nearest on 2023-01-20" in reading(
        "2023-01-20,2024-01-21"
    )
    assert "1 case dated after 2024-01-30, the nearest on 2024-10-20" in reading("2024-10-20,2024-01-21")
    assert "mistyped" not in reading()


def test_all_invalid_dates_are_named_at_once_and_may_be_blanked():
    with pytest.raises(InputError, match=r"2024-01-32.*Nor is '2024-02-30'.*blank"):
        read(line_list("2024-01-32,2024-01-20", "2024-02-30,2024-01-20"))
    assert read(line_list(",2024-01-20")).equals(read(line_list()))


def test_a_table_in_memory_is_told_how_to_be_read():
    table = pd.read_csv(io.StringIO(line_list()))
    with pytest.raises(InputError, match=r"not DataFrame. Pass io.StringIO\(table.to_csv\(index=False"):
        read_triangle(table)
    assert read_triangle(io.StringIO(table.to_csv(index=False))).equals(read(line_list()))
