import numpy as np
import pandas as pd
import pytest

from pymc_rt import InputError, read_counts
from tests.reading.conftest import doubts

DAYS = pd.date_range("2024-01-01", periods=12)
FINAL = np.array([50, 70, 40, 90, 60, 80, 30, 100, 70, 60, 90, 50])


def stacked(header="as_of", first_seen=1.0):
    rows = [
        (DAYS[last], DAYS[day], FINAL[day] * (first_seen if day == last else 1))
        for last in range(8, 12)
        for day in range(last + 1)
    ]
    return pd.DataFrame(rows, columns=[header, "date", "cases"])


@pytest.mark.parametrize("header", ["as_of", "Datenstand", "fecha_publicacion", "päivitetty", "report_date"])
def test_the_latest_snapshot_is_taken_and_their_sum_refused(header):
    table = stacked(header).sample(frac=1, random_state=0)
    counts = read_counts(table, date="date")
    assert counts.tolist() == FINAL.tolist() and "4 snapshots" in counts.attrs["reading"]
    assert not doubts(counts)
    with pytest.raises(InputError, match=r"cannot be summed.*read_triangle"):
        read_counts(table, date="date", sum_over=header)
    assert len(read_counts(table, date="date", where={header: DAYS[9]})) == 10


def test_snapshots_of_places_and_ages():
    parts = {(place, age): stacked() for place in "AB" for age in ("0-19", "20+")}
    table = pd.concat(parts, names=["region", "age", None])
    assert read_counts(table, sum_over="age").to_dict("list") == dict.fromkeys("AB", (2 * FINAL).tolist())


def test_first_counts_that_were_short_are_warned_of():
    assert "60% of what it came to" in doubts(read_counts(stacked(first_seen=0.6)))[0]


def test_snapshots_across_the_top():
    table = stacked().pivot(index="date", columns="as_of", values="cases")
    with pytest.raises(InputError, match="read_triangle"):
        read_counts(table)
    assert read_counts(table, date="date").tolist() == FINAL.tolist()


@pytest.mark.parametrize("options", [{}, {"sum_over": "version"}])
def test_numbered_snapshots_are_neither_places_nor_summed(options):
    table = stacked("version").assign(version=lambda table: table.version.dt.day)
    with pytest.raises(InputError, match="snapshot"):
        read_counts(table, **options)


def test_cases_added_by_each_report_are_summed_on_request():
    rows = [(day, day + pd.Timedelta(days=late), n) for day in DAYS for late, n in enumerate([9, 5, 1])]
    table = pd.DataFrame(rows, columns=["date", "reported", "cases"])
    with pytest.raises(InputError, match=r"--sum-over.*read_triangle"):
        read_counts(table)
    assert read_counts(table, sum_over="reported").tolist() == [15] * 12


def test_places_updated_on_different_days_are_no_snapshots():
    rows = [(day, place, DAYS[-late], 5) for day in DAYS for late, place in enumerate("AB", 1)]
    assert read_counts(pd.DataFrame(rows, columns=["date", "town", "as_of", "cases"])).shape == (12, 2)
