"""Effects, covariates and marks, which only a fit of the command would show."""

import io

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.cli.sources import SignalFile
from pymc_rt.reading.request import Request
from pymc_rt.reading.side_files import read_covariates, read_holiday_file
from tests.reading.conftest import rows


def read(text, kind="level", **options):
    return SignalFile(file=io.StringIO(text), kind=kind, **options).read()


def same(values, expected):
    np.testing.assert_allclose(values, expected, rtol=1e-12)


def test_a_signal_does_not_ask_again_about_logarithms():
    values = read(rows("logconc", "3", "4"), log="none").places[""].values
    assert rt.Signal(values, kind="level").values.tolist() == [3, 4]


def test_a_place_word_does_not_make_numbers_places():
    text = rows("district visitors", "12", "30", "12", "12", step=1)
    assert rt.read_counts(io.StringIO(text)).tolist() == [12, 30, 12, 12]
    assert read_covariates(io.StringIO(text), Request.of({}), [""])[""].shape == (4, 1)
    for place in ("region", "county code"):
        text = rows(f"city traffic,{place}", "80,1;60,2", "80,1;60,2", "60,1;80,2")
        found = read_covariates(io.StringIO(text), Request.of({}), ["2"])["2"]
        assert found.to_dict("list") == {"city traffic": [60, 60, 80]}


def test_effects_follow_their_place_and_are_not_taken_for_counts():
    text = rows("region,n,tests,free", "A,5,10,no;B,7,100,no", "A,4,20,yes;B,3,200,no", step=1)
    south = read(text, "count", effects=["log(tests)", "free"]).places["B"]
    assert list(south.values) == [7, 3] and list(south.effects) == ["log(tests)", "free"]
    same(south.effects, [[np.log(100), 0], [np.log(200), 0]])
    assert south.effects.index.equals(south.values.index)
    numbered = read("day,cases,x\n3,5,0\n4,2,1\n5,7,1", "count", effects=["x"]).places[""]
    assert list(numbered.effects.index) == list(numbered.values.index) == [0, 1, 2]


def test_covariates_by_place_and_holidays():
    plain, text = Request.of({}), rows("region,closed", "A,0;B,1", "A,1;B,0")
    assert list(read_covariates(io.StringIO(text), plain, ["B"])["B"].closed) == [1, 0]
    with pytest.raises(rt.InputError, match="no rows for 'C'"):
        read_covariates(io.StringIO(text), plain, ["C"])
    for days in ("2024-12-25\n2025-01-01", "name,date\nChristmas,25/12/2024\nNew Year,01/01/2025"):
        assert read_holiday_file(io.StringIO(days), plain)[0] == list(
            pd.to_datetime(["2024-12-25", "2025-01-01"])
        )
    assert len(read_holiday_file(io.StringIO("2024-12-25\n"), plain)[0]) == 1
    with pytest.raises(rt.InputError, match="2024-13-45"):
        read_holiday_file(io.StringIO("date\n2024-12-24\n2024-12-25\n2024-12-26\n2024-13-45"), plain)


@pytest.mark.parametrize(("yes", "no"), [("ja", "nein"), ("VRAI", "FAUX"), ("sí", "no"), ("1,0", "0,0")])
def test_every_column_takes_the_same_words_for_yes_and_no(yes, no):
    def text(header):
        cells = zip((15, 15, 16), (9, 2, 7), (no, yes, no), strict=True)
        return f"date;{header}\n" + "".join(f"2024-01-{day};{n};{said}\n" for day, n, said in cells)

    assert read(text("value;below_lod")).table().level.tolist() == [9, 0, 7]
    assert read(text("value;rain"), effects=["rain"]).places[""].effects.rain.tolist() == [0, 1, 0]
    assert read(text("age;imported"), "count", imported="imported").imported.tolist() == [1, 0]
    assert (
        "1 of 3 cases"
        in rt.read_counts(io.StringIO(text("age;duplicate")), count="rows").attrs["warnings"][0]
    )
