import doctest
import inspect
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_rt import InputError, read_counts, read_triangle
from pymc_rt.data.truncation import completeness
from pymc_rt.reading import triangle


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
    assert "'reported' were not used" in read_counts(io.StringIO(text), date="onset").attrs["reading"]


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


def test_swapped_dates_are_refused_though_most_cases_are_reported_on_the_day():
    onset = pd.date_range("2024-01-01", periods=20).repeat(5)
    cases = pd.DataFrame({"onset": onset, "report_date": onset + pd.to_timedelta([0, 0, 0, 0, 2] * 20, "D")})
    with pytest.raises(InputError, match="Swap"):
        read(cases.to_csv(index=False), date="report_date", report_date="onset")
    cases["report_date"] = onset - pd.to_timedelta([0] * 50 + [1] + [0] * 49, "D")
    assert read(cases.to_csv(index=False)).sum(axis=None) == 100


@pytest.mark.parametrize("module", [inspect.getmodule(read_counts), triangle])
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


@pytest.mark.parametrize("reader", [read_triangle, read_counts])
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


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_in_memory_is_read_as_its_file_is(layout):
    wide, long = invented(1)
    np.testing.assert_array_equal(read_triangle(LAYOUTS[layout](wide, long)), wide)


def daily_reports_of_weeks(last):
    """Each day has 140 cases, a quarter of them reported on each of the days 0, 3, 6 and 9."""
    days = pd.date_range("2024-01-01", last).repeat(4)
    table = pd.DataFrame({"day": days, "reported": days + pd.to_timedelta(np.arange(len(days)) % 4 * 3, "D")})
    table = table[table.reported <= last].assign(week_start=lambda t: t.day.dt.to_period("W").dt.start_time)
    return (35 * table.groupby(["week_start", "reported"]).size()).rename("cases").reset_index()


@pytest.mark.parametrize("by_end", [False, True])
@pytest.mark.parametrize("last", pd.date_range("2024-03-04", periods=7))
def test_a_part_week_of_reports_is_not_taken_for_a_whole_one(last, by_end):
    table = daily_reports_of_weeks(last)
    if by_end:
        table.insert(0, "week_ending", table.pop("week_start") + pd.Timedelta(days=6))
    found = read_triangle(table)
    so_far = found.sum(axis=1)
    assert so_far.tolist() == table.groupby(table.columns[0]).cases.sum().tolist()[: len(found)]
    ends = found.index + pd.Timedelta(days=0 if by_end else 6)
    np.testing.assert_allclose(so_far / completeness(found, ends, ends[-1]).share, 980, rtol=0.02)


def weekly_snapshots(missing=(), weeks=20):
    """Each Wednesday's. A week comes to 1000, of which 800 and then 950 are seen."""
    ends = pd.date_range("2024-01-06", periods=weeks, freq="7D")
    rows = [
        (ends[issue] + pd.Timedelta(days=4), ends[week], [800, 950, 1000][min(issue - week, 2)])
        for issue in range(weeks)
        for week in range(issue + 1)
        if issue not in missing
    ]
    return pd.DataFrame(rows, columns=["as_of", "week_ending", "cases"])


@settings(max_examples=15)
@given(st.sets(st.integers(8, 18), min_size=1), st.booleans())
def test_snapshots_never_published_are_not_reports_of_nothing(missing, across):
    table = weekly_snapshots(missing)
    found = read_triangle(table.pivot(index="week_ending", columns="as_of") if across else table)
    assert found.iloc[sorted(missing), 0].isna().all() and "no snapshot" in found.attrs["reading"]
    seen = completeness(found, found.index, found.index[-1])
    np.testing.assert_allclose(found.sum(axis=1) / seen.share, 1000, rtol=0.01)


SCHEDULES = {
    "weekly": lambda day: day % 7 == 2,
    "weekly, one missed": lambda day: day % 7 == 2 and day != 65,
    "weekdays and a holiday": lambda day: day % 7 < 5 and not 66 < day < 73,
    "just after an outage": lambda day: not 70 < day < 79,
    "every third day": lambda day: day % 3 == 1,
}


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_daily_counts_in_snapshots_on_any_schedule(schedule):
    days = pd.date_range("2024-01-01", periods=80)
    rows = [
        (days[issue], days[day], 20 * min(5, issue - day + 1))
        for issue in filter(SCHEDULES[schedule], range(20, 80))
        for day in range(issue + 1)
    ]
    found = read_triangle(pd.DataFrame(rows, columns=["as_of", "date", "cases"]))
    seen = completeness(found, found.index, found.index[-1])
    np.testing.assert_allclose(found.sum(axis=1) / seen.share, 100, rtol=0.08)


def test_fortnightly_snapshots_of_weekly_counts():
    found = read_triangle(weekly_snapshots(range(0, 20, 2)))
    seen = completeness(found, found.index, found.index[-1])
    np.testing.assert_allclose(found.sum(axis=1) / seen.share, 1000, rtol=0.02)


@pytest.mark.parametrize(("as_of", "missing"), [("2024-04-22", ()), ("2024-05-03", (15, 16))])
def test_as_of_between_snapshots_stops_at_the_last_one(as_of, missing):
    found = read_triangle(weekly_snapshots(missing), as_of=as_of)
    assert "as of 2024-04-17" in found.attrs["reading"]
    assert found.sum(axis=1).tolist()[-3:] == [1000, 950, 800]


def test_a_weekly_batch_that_is_not_due_yet_adds_no_row():
    _, long = invented(7)
    table = long.assign(report_date=long.report_date + pd.Timedelta(days=3)).drop(columns="delay")
    assert read_triangle(table, as_of="2024-03-12").equals(read_triangle(table, as_of="2024-03-07"))


def test_snapshots_of_new_cases_are_not_added_up_when_called_not_cumulative():
    wide, long = invented(7)
    found = read(snapshots(long).reset_index().to_csv(index=False), cumulative=False)
    np.testing.assert_array_equal(found.sum(axis=1), wide.sum(axis=1))
    assert "read as snapshots" in str(found.attrs)
    added = read(long.drop(columns="delay").to_csv(index=False), cumulative=False)
    np.testing.assert_array_equal(added.sum(axis=1), wide.sum(axis=1))


@pytest.mark.parametrize("pattern", ["d{}", "value_{}w", "delay {}"])
@pytest.mark.parametrize("named", [False, True])
def test_a_delay_before_zero_is_counted_at_zero(pattern, named):
    wide = invented(7)[0]
    table = wide.rename(columns=pattern.format)
    table.insert(0, pattern.format(-1), 5)
    found = read_triangle(table, report_date=pattern.format(-1) if named else None)
    np.testing.assert_array_equal(found, wide + np.array([5, 0, 0, 0]))


def test_counts_under_a_header_that_is_no_delay_are_warned_of():
    table = invented(1)[0].add_prefix("d")
    assert "'later' is no delay" in read_triangle(table.assign(later=3)).attrs["warnings"][0]
    assert "warnings" not in read_triangle(table.assign(n=table.sum(axis=1))).attrs


@pytest.mark.parametrize("spelling", ["%G-W%V", "%Y-%m-%d"])
@pytest.mark.parametrize("as_of", ["2024-03-03", "2024-03-04", "2024-03-06", "2024-03-09"])
def test_an_unfinished_week_of_reports_is_left_out(spelling, as_of):
    long = invented(7)[1].drop(columns="delay")
    table = long.rename(columns={"date": "week_start", "report_date": "report_week"})
    found = read(table.to_csv(index=False, date_format=spelling), as_of=as_of)
    assert found.sum(axis=1).to_dict() == snapshots(long)["2024-02-26"].to_dict()
