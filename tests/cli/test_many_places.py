"""Triangles and populations for all the places of a file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt

DAYS, SHARES = (
    pd.date_range("2024-03-01", periods=42),
    {"young": [0.7, 0.2, 0.1], "old": [0.2, 0.3, 0.3, 0.2]},
)


@pytest.fixture
def reports(run):
    """Both groups have a steady 400 cases a day, and the old are reported later."""
    rng = np.random.default_rng(0)
    rows = [
        (day, day + pd.Timedelta(days=delay), group, rng.poisson(400 * share))
        for group, shares in SHARES.items()
        for day in DAYS
        for delay, share in enumerate(shares)
    ]
    table = pd.DataFrame(rows, columns=["date", "reported", "age_group", "cases"])
    table[table.reported <= DAYS[-1]].to_csv("reports.csv", index=False)


@pytest.fixture
def handed(run, monkeypatch):
    """What the command hands to `estimate_regions`."""

    def handed(*words):
        calls = []

        def stop(data, **options):
            calls.append((data, options))
            raise rt.InputError("The test stops here.")

        monkeypatch.setattr(rt, "estimate_regions", stop)
        assert "The test stops here" in run("estimate", *words, "--all-regions", "--out", "out").stderr
        return calls[0]

    return handed


@pytest.mark.slow
@pytest.mark.parametrize("by_job", [False, True])
def test_every_age_group_is_nowcast_from_its_own_reports(run, reports, by_job):
    Path("job.toml").write_text(
        'disease = "flu"\n[[signal]]\nfile = "reports.csv"\n'
        'report_date = "reported"\nregion_column = "age_group"'
    )
    flags = ["reports.csv", "--report-date-column=reported", "--region-column=age_group", "--total=all"]
    words = [*(["job.toml"] if by_job else flags), "--all-regions", "--jobs=1", "--effort=quick", "--out=out"]
    assert (result := run("estimate", *words)).exit_code == 0, result.stderr
    fits = rt.load("out/posterior.nc")
    for group, cases in ({"young": 400, "old": 400} | ({} if by_job else {"all": 800})).items():
        last = fits[group].idata.posterior["nowcast"].to_numpy()[..., -1]
        assert np.median(last) == pytest.approx(cases, rel=0.15)


def test_columns_of_counts_are_triangles_too(reports, handed):
    wide = pd.read_csv("reports.csv").pivot(index=["date", "reported"], columns="age_group", values="cases")
    wide.fillna(0).to_csv("wide.csv")
    words = "--report-date-column=reported", "--count-column=young", "--count-column=old"
    counts, options = handed("wide.csv", *words)
    assert counts.sum().to_dict() == wide.sum().to_dict()
    alone = rt.read_triangle("wide.csv", report_date="reported", count="old")
    pd.testing.assert_frame_equal(options["truncation"]["old"], alone)


def test_populations_are_found_by_name_or_code(handed):
    rows = pd.read_csv("cases.csv").rename(columns={"region": "location_name"})
    rows.assign(location=rows.location_name.map({"North": "01", "South": "02"})).to_csv(
        "coded.csv", index=False
    )
    for text in (
        'location,population\nUS,"3,000,000"\n1,1000\n2,2000',
        "name,size\nus,3e6\nNORTH,1000\nSouth,2000",
    ):
        Path("sizes.csv").write_text(text)
        counts, options = handed("coded.csv", "--population=sizes.csv", "--total=US")
        assert options["population"] == {counts.columns[0]: 1000, counts.columns[1]: 2000}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,population\nEast,5", "none of the places"),
        ("name,population\nNorth,5\nNorth,6", "several rows for 'North'"),
        ("name,area,people\nNorth,5,6", "headed 'population'"),
    ],
)
def test_refusals_of_populations(run, text, words):
    Path("sizes.csv").write_text(text)
    result = run("estimate", "cases.csv", "--all-regions", "--population=sizes.csv", "--out=out")
    assert result.exit_code == 2 and words in result.stderr
