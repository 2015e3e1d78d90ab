import numpy as np
import pandas as pd
import pytest

from pymc_rt.errors import InputError
from pymc_rt.tools.neighbours import border_pairs

REGIONS = ["01", "2A", "Rhône", "Island"]
PAIRS = [("Rhône", "2A"), ("01", "2A"), ("2A", "01")]


@pytest.mark.parametrize("form", [list, iter, np.array, pd.DataFrame])
def test_each_border_comes_once_in_order(form):
    assert border_pairs(form(PAIRS), REGIONS).tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize("nothing", [[], pd.DataFrame()])
def test_no_borders(nothing):
    assert border_pairs(nothing, REGIONS).shape == (0, 2)


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        ([("01", "Rhone")], "Did you mean 'Rhône'"),
        ([(1, "2A")], "Did you mean '01'.*dtype=str"),
        ([(np.nan, "2A")], "keep_default_na"),
        ([("01", "xyz")], "'xyz', which is not a region"),
        ([("01", "01")], "border itself"),
        ([("01", "2A", "Rhône")], "two names"),
        (["01", "2A"], "two names"),
        ({"01": ["2A"]}, "not dict"),
        ("borders.csv", "Read a file"),
        (pd.DataFrame([["01", "2A", 1.0]]), "3 columns"),
    ],
)
def test_bad_neighbours_are_explained(neighbours, message):
    with pytest.raises(InputError, match=message):
        border_pairs(neighbours, REGIONS)


def test_regions_need_different_names():
    with pytest.raises(InputError, match="named 'A'"):
        border_pairs([], ["A", "B", "A"])
