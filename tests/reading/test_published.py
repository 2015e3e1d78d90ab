"""Files as public health bodies publish them."""

import json

import numpy as np
import pandas as pd
import pytest

from pymc_rt import InputError, read_counts
from pymc_rt.reading.side_files import read_pairs


@pytest.mark.parametrize(
    ("name", "option_needed"),
    [
        ("owid-covid-data.csv", None),
        ("WHO-COVID-19-global-data.csv", None),
        ("dpc-covid19-ita-andamento-nazionale.csv", None),
        ("japan-nhk-prefectures.csv", None),
        ("sidep-sp-fra-jour.csv", "count"),
        ("sidep-sp-pos-quot-reg.csv", "count"),
        ("rki-Nowcast_R_aktuell.csv", "count"),
        ("ebola-sierra-leone-linelist.csv", "date"),
    ],
)
def test_published_files_give_the_checked_values(shared, name, option_needed):
    folder = shared / "data" / "files"
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))[name]
    options = {"region": expected["place"], "where": expected["filter"]}
    if option_needed:
        with pytest.raises(InputError, match=f"--{option_needed}-column"):
            read_counts(folder / name, **options)
        options[option_needed] = expected[f"{option_needed}_column"]
    counts = read_counts(folder / name, **options)
    assert [[day, counts[day]] for day, _ in expected["checks"]] == expected["checks"]
    total = expected["total"]
    assert counts[total["start"] : total["end"]].sum() == total["value"]


@pytest.fixture(scope="module")
def hopkins(shared):
    return shared / "data" / "time_series_covid19_confirmed_global.csv"


def test_every_johns_hopkins_country_is_its_main_row_or_the_sum_of_its_provinces(hopkins):
    frame = read_counts(hopkins)
    assert frame.shape == (1143, 201)
    raw = pd.read_csv(hopkins)
    totals, is_main = raw.iloc[:, 4:].to_numpy(), raw["Province/State"].isna()
    for country in frame:
        rows = raw["Country/Region"] == country
        rows = rows & is_main if (rows & is_main).any() else rows
        np.testing.assert_array_equal(frame[country][1:], np.diff(totals[rows].sum(axis=0)), country)
    for country in ("France", "China"):
        assert read_counts(hopkins, region=country).equals(frame[country])


def test_french_departments_match_their_neighbours(shared):
    frame = read_counts(shared / "data" / "france-departements.csv", count="P")
    pairs = read_pairs(shared / "data" / "france-departements-neighbours.csv")
    assert (frame.shape, len(pairs)) == ((137, 96), 238)
    assert {"01", "2A"} <= {name for pair in pairs for name in pair} <= set(frame)
