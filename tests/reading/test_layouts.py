import numpy as np
import pandas as pd
import pytest

from pymc_rt import InputError


def test_a_long_table_gives_a_dated_series_and_says_how_it_was_read(read, table, cases):
    counts = read(table("date,cases,deaths", "{d},{n},{few}"))
    assert counts.tolist() == cases
    assert counts.index.equals(pd.date_range("2020-03-05", periods=20))
    assert counts.attrs["reading"] == (
        "Read daily counts from 'cases'; 20 dates in 'date', 2020-03-05 to 2020-03-24."
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{d},{n}"),
        (",date,value", "{i},{d},{n}"),
        ("  DATE , Cases ", " {d} , {n} "),
        ("date\tcases", "{d}\t{n}"),
        ("date|cases", "{d}|{n}"),
        ("date cases", "{d} {n}"),
        ("sep=;\ndate;cases", "{d};{n}"),
        ("päivä;tapaukset", "{d:%d.%m.%Y};{n}"),
        ("date,total_cases,new_cases,new_cases_per_million", "{d},{total},{n},{rate}"),
        ("date,cumCasesBySpecimenDate,newCasesBySpecimenDate", "{d},{total},{n}"),
        ("date,daily,total", "{d},{n},{total}"),
        ("date,Mexico City", "{d},{n}"),
        ("fecha,num_casos,num_casos_prueba_pcr,num_hosp", "{d},{n},{few},0"),
        ("geography,metric,sex,year,date,metric_value", "England,casesByDay,all,2020,{d},{n}.0"),
        ("dateRep,day,month,year,cases,deaths,popData2019", "{d:%d/%m/%Y},{d.day},3,2020,{n},{few},8900000"),
        ("year,month,day,cases", "2020,3,{d.day},{n}"),
        ("published,date,cases", "2021-01-01,{d},{n}"),
    ],
)
def test_the_counts_are_found_without_options(read, table, cases, header, row):
    counts = read(table(header, row))
    assert counts.tolist() == cases
    assert counts.index[0] == pd.Timestamp("2020-03-05")


@pytest.mark.parametrize(
    "footer",
    ["Total,1531", "7-day average,120", "\n,\nSource: the ministry, 2020, v2", "Last updated,2020-04-01"],
)
def test_titles_and_footers_are_left_out(read, table, cases, footer):
    counts = read("Daily report\nUpdated,2020-04-01\n\n" + table("date,cases", "{d},{n}", ",") + footer)
    assert counts.tolist() == cases
    assert "skipped 2 title rows" in counts.attrs["reading"]


@pytest.mark.parametrize("title", ["# Exported today\n", "Daily report\n\n"])
def test_a_title_does_not_turn_day_numbers_and_counts_into_decimals(read, table, cases, title):
    assert read(title + table("day,cases", "{i},{n}")).tolist() == cases


def test_newest_first_is_turned_round(read, table, cases):
    header, *rows = table("date,new,cumulative", "{d},{n},{total}").splitlines()
    assert read("\n".join([header, *rows[::-1]])).tolist() == cases


def test_negatives_and_blanks_are_kept(read):
    counts = read("date,cases\n2020-03-01,5\n2020-03-02,-2\n2020-03-03,\n2020-03-04,n/a\n2020-03-06,7\n")
    np.testing.assert_array_equal(counts, [5, -2, np.nan, np.nan, 7])
    assert counts.index.day.tolist() == [1, 2, 3, 4, 6]


@pytest.mark.parametrize(
    ("header", "row", "choice"),
    [
        ("jour,P,T,pop", "{d},{n},{many},67000000", "P"),
        ("datum,prirustek,kumulativne", "{d},{n},{total}", "prirustek"),
        ("date,confirmed,probable", "{d},{n},{few}", "confirmed"),
        ("date,cases,weekly_cases", "{d},{n},{thrice}", "cases"),
        ("date,n,incidence", "{d},{n},{rate}", "n"),
        ("date,male,female,total", "{d},{n},{twice},{thrice}", "male"),
        ("date,0-19,20-59,60+", "{d},{n},{twice},{thrice}", "0-19"),
    ],
)
def test_several_plausible_count_columns_are_listed(read, table, cases, header, row, choice):
    text = table(header, row)
    with pytest.raises(InputError, match=rf"'{choice}'.*--count-column"):
        read(text)
    assert read(text, count=f" {choice.upper()}").tolist() == cases


@pytest.mark.parametrize(("cell", "message"), [("", "Every count in 'cases' is blank"), ("<5", "'<5' in")])
def test_deaths_do_not_stand_in_for_withheld_cases(read, table, cell, message):
    with pytest.raises(InputError, match=message):
        read(table("date,cases,deaths", f"{{d}},{cell},{{few}}"))


def test_several_date_columns_are_listed(read):
    text = "onset,tested\n2020-03-01,2020-03-04\n2020-03-01,2020-03-02\n2020-03-02,2020-03-04\n"
    with pytest.raises(InputError, match=r"'onset', 'tested'.*--date-column"):
        read(text)
    assert read(text, date="tested").tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    "names",
    [["Paris", "Lyon", "Nice"], ["01", "02", "2A"], ["MA", "ID", "NA"], ["Long Island", "New York", "X"]],
)
def test_places_across_the_top(read, table, cases, names):
    text = table("date," + ",".join(names), "{d},{twice},{n},{few}")
    assert list(read(text)) == names
    assert read(text, region=names[1].lower()).tolist() == cases


def test_dates_across_the_top(read):
    text = "Country,Lat,3/12/20,3/13/20,3/14/20\nA,1.5,4,2,7\nB,-3.25,9,,1\nSource: ministry\n"
    frame = read(text)
    np.testing.assert_array_equal(frame[["A", "B"]].T, [[4, 2, 7], [9, np.nan, 1]])
    assert frame.index.equals(pd.date_range("2020-03-12", periods=3))
    with pytest.raises(InputError, match="'3/1320' stands among dates"):
        read(text.replace("3/13/20", "3/1320"))


@pytest.mark.parametrize(
    "text", ["3\n5\n\n4\n", "cases\n3\n5\nNA\n4\nThe end\n", "day,n\n1,3\n2,5\n3,\n4,4\n"]
)
def test_a_bare_column_is_indexed_by_position(read, text):
    counts = read(text)
    np.testing.assert_array_equal(counts, [3, 5, np.nan, 4])
    assert counts.index.tolist() == [0, 1, 2, 3]


def test_numbered_weeks_are_not_read_as_days(read, table):
    with pytest.raises(InputError, match="'week' numbers the rows"):
        read(table("week,cases", "{i},{n}"))


LINE_LIST = """case_id,onset,age,district,temperature
a1,2020-03-01,34,North,38.5
a2,2020-03-01,8,South,39.1
a3,,61,North,37.9
a4,2020-03-04,50,North,38.2
a5,unknown,47,South,40.0
"""


def test_a_line_list_is_tallied_and_its_undated_rows_are_counted(read):
    counts = read(LINE_LIST)
    assert counts.tolist() == [2, 0, 0, 1]
    assert "dropped 2 rows without a date" in counts.attrs["reading"]


def test_places_of_a_line_list_share_its_calendar(read):
    assert read(LINE_LIST, region="south").tolist() == [1, 0, 0, 0]
    assert read(LINE_LIST, region_column="district").sum().to_dict() == {"North": 2, "South": 1}


def test_a_line_list_in_doubt_is_settled_by_counting_rows(read):
    text = "date,contacts\n2020-03-01,4\n2020-03-01,2\n2020-03-02,9\n"
    with pytest.raises(InputError, match="'rows'"):
        read(text)
    assert read(text, count="rows").tolist() == [2, 1]
    with pytest.raises(InputError, match="no running totals"):
        read(text, count="rows", cumulative=True)


def test_a_column_that_counts_patients_makes_no_line_list(read, table, cases):
    text = table("date,region,patients", "{d},A,{n}", "{d},B,{many}")
    assert read(text, region="A").tolist() == cases


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("\n \n", {}, "empty"),
        ("date,cases\n", {}, "no rows"),
        ("7\n>5\n9\n6\n", {}, "'>5' in 'column 1' is not a number"),
        ("<!DOCTYPE html><html>", {}, "web page"),
        ("name,town\nAda,Leeds\n", {}, "No dates were found"),
        ("date,cases\n2020-03-01,5\n2020-03-02,1,041\n2020-03-03,9\n", {}, "Row 3 has more cells"),
        ("date,cases\n2020-03-01,5\n2020-03-02,4\n3 Febuary 2020,9\n", {}, "Febuary"),
        ("date,cases\n2020-03-01,5\n2020-03-02,4\n2020-03-02,4\n", {}, "2 rows for 2020-03-02"),
        ("date,cases\n2020-03-01,5\n", {"count": "casse"}, "Nearest: 'cases'"),
        ("date,cases\n2020-03-01,5\n", {"region": "Italy"}, "no column of places"),
        ("date,cases\n2020-03-01,5\n", {"where": "age=0"}, "must map columns"),
        ("date,cases\n2020-03-01,5\n", {"decimal": ";"}, "--decimal"),
        ("date,cases\n2020-03-01,5\n", {"sheet": "A"}, "only to xlsx"),
    ],
)
def test_bad_input_is_explained(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize("end", [",", ""])
@pytest.mark.parametrize("split", ["1,041", "1,241"])
def test_a_number_split_into_an_empty_column_is_refused(read, split, end):
    with pytest.raises(InputError, match=r"Row 3 .* in quotes"):
        read(f"date,cases,note\n2020-03-01,950{end}\n2020-03-02,{split}{end}\n2020-03-03,990{end}\n")


def test_case_numbers_are_not_counts(read):
    counts = read("case,onset\n1,2020-03-01\n2,2020-03-03\n3,2020-03-04\n")
    assert (counts.tolist(), counts.attrs["line_list"]) == ([1, 0, 1, 1], True)
