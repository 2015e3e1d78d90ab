import io

import pytest

from pymc_rt import InputError, SerialInterval
from pymc_rt.reading.side_files import read_pairs, read_weights


@pytest.mark.parametrize("header", ["", "region;neighbour\n", "from;to\n", "# Borders\n"])
def test_pairs_stay_text(header):
    assert read_pairs(io.StringIO(header + "01;2A\n\nNA; 01\n")) == [("01", "2A"), ("NA", "01")]


def test_a_first_pair_is_not_taken_for_a_header():
    assert len(read_pairs(io.StringIO("Region 1,Region 2\nRegion 3,Region 4\n"))) == 2


@pytest.mark.parametrize(
    ("text", "message"), [("A,B\nC\n", "two places"), ("region,neighbour\n", "no pairs")]
)
def test_bad_pairs(text, message):
    with pytest.raises(InputError, match=message):
        read_pairs(io.StringIO(text))


@pytest.mark.parametrize(
    "text",
    [
        "0.25\n0\n0.75\n",
        "weight\n0,250\n0\n0,750\n",
        "lag,weight\n0,0\n1,0.25\n2,0\n3,0.75\n",
        "si_distr\n0\n0.25\n0\n0.75\n",
        '"","si_distr"\n1,0\n2,0.25\n3,0\n4,0.75\n',
        "weight,lag\n0,0\n0.25,1\n0.75,3\n",
        "lag;p\n3;0,75\n1;0,25\n",
    ],
)
def test_weights_start_at_lag_one(text):
    assert SerialInterval(read_weights(io.StringIO(text))).weights.tolist() == [0.25, 0, 0.75]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lag,p\n0,0.1\n1,0.9\n", "at lag 0"),
        ("lag,p\n1,0.1\n1,0.9\n", "different whole lags"),
        ("0.5\n-0.1\n0.6\n", "negative"),
        ("0.5\nhalf\n0.1\n0.4\n", "'half'"),
        ("a,b,c\n1,2,3\n", "this has 3"),
    ],
)
def test_bad_weights(text, message):
    with pytest.raises(InputError, match=message):
        SerialInterval(read_weights(io.StringIO(text)))
