"""Users' text stays text, and the page needs nothing outside itself."""

import csv
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

from pymc_rt.report import drawing

NAMES = ["<script>alert(1)</script>", "=1+1", "$x^$", "../x", '"><img src=x>']


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.links = [v for _, attrs in self.tags for k, v in attrs.items() if k in ("src", "srcset", "href")]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def count(self, name):
        return sum(tag == name for tag, _ in self.tags)


@pytest.fixture
def awkward(run):
    north = pd.read_csv("cases.csv").query("region == 'North'")
    places = [north.assign(region=name) for name in NAMES]
    pd.concat([*places, north.assign(region="@empty", cases=0)]).to_csv("awkward.csv", index=False)
    return "awkward.csv"


def test_the_page_of_one_place(run, awkward):
    answer = run("estimate", awkward, "--region", NAMES[0], "--out", "out").stdout.splitlines()[1]
    page = Page("out/report.html")
    assert page.count("script") == 0 and all(link.startswith("data:") for link in page.links)
    for part in (
        NAMES[0],
        answer,
        "Forecast",
        "weekday pattern",
        "change in testing",
        "R-hat",
        "pymc-rt estimate",
    ):
        assert part in page.text


def test_the_overview_of_regions(run, awkward):
    assert (
        run("estimate", awkward, "--all-regions", "--jobs", 1, "--forecast", 2, "--out", "out").exit_code == 0
    )
    page = Page("out/report.html")
    assert page.count("script") == 1 and page.count("img") == 1 and page.count("svg") == len(NAMES)
    targets = {f"#{attrs['id']}" for _, attrs in page.tags if "id" in attrs}
    assert all(link.startswith("data:") or link in targets for link in page.links)
    assert all(name in page.text for name in [*NAMES, "@empty", "all zeros"])
    for table in ("rt", "status", "forecast"):
        with open(f"out/{table}.csv", newline="") as file:
            names = {row["region"] for row in csv.DictReader(file)}
        assert {"'=1+1", "../x"} <= names and not any(name.startswith(("=", "@")) for name in names)
    assert sorted(file.name for file in Path().iterdir()) == ["awkward.csv", "cases.csv", "out"]


def test_a_doubted_end_has_both_readings_unless_it_is_complete(run):
    north = pd.read_csv("cases.csv").query("region == 'North'")
    north.assign(cases=(north.cases * ([1] * 45 + [0.9, 0.7, 0.45, 0.2])).round()).to_csv(
        "short.csv", index=False
    )
    said = run("estimate", "short.csv", "--out", "out").stdout
    for part in ("If they are complete", "If they are still filling in", "--complete"):
        assert part in said and part in Page("out/report.html").text
    assert "incomplete" not in run("estimate", "short.csv", "--complete", "--out", "out").stdout
    assert "--complete" in Page("out/report.html").text
    assert run("estimate", "short.csv", "--complete", "--truncation", "3,2", "--out", "out").exit_code == 2


def test_a_letter_without_a_font_is_announced():
    with pytest.warns(UserWarning, match="No installed font"):
        assert drawing.printable("A\U000e0fff") == "A[U+E0FFF]"
