"""What a reader learns from a page, and that Python writes the same one as the command."""

import re
import weakref
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.dates import date2num

import pymc_rt as rt
from pymc_rt.report import words
from pymc_rt.report.view import View

QUICK = {"serial_interval": "influenza", "effort": "quick", "random_seed": 0, "progressbar": False}
WEEKS = pd.date_range("2024-10-05", periods=12, freq="7D")
GROWTH = 1.3 ** np.arange(12)
PLACES = pd.DataFrame(
    {
        "Hamlet": [1, 0, 1, 0, 1, 1, 0, 1, 1, 2, 3, 5],
        "Town": 30 * GROWTH,
        "City": 200 * GROWTH,
        "Coast": 9000 * 0.8 ** np.arange(12),
    },
    WEEKS,
).round()
PLACES.attrs["header"] = "weekly_admissions"
POPULATION = {"Hamlet": 100, "Town": 50_000, "City": 2_000_000, "Coast": 1_000_000, "Elsewhere": 7}

pytestmark = pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def regions():
    return rt.estimate_regions(PLACES, total="All", population=POPULATION, complete=True, jobs=1, **QUICK)


def text_of(path):
    html = re.sub(r"(?s)<(style|script|svg).*?</\1>", "", Path(path).read_text(encoding="utf-8"))
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def page_of(result, *forecast, **options):
    result.report("page.html", *forecast, **options)
    return text_of("page.html")


def test_rates_are_saved_and_the_total_has_the_sum(regions):
    regions.save("regions.nc")
    latest = rt.load("regions.nc").latest()
    assert latest.last_week_per_100k["Town"] == 2 * PLACES.Town.iloc[-1]
    assert latest.next_week_per_100k["All"] == pytest.approx(latest.next_week["All"] / 30.501)


@pytest.mark.parametrize(
    ("population", "message"), [({"x": 1}, "none of the regions"), ({"Town": 0}, "positive"), (5, "a dict")]
)
def test_a_bad_population_is_refused(population, message):
    with pytest.raises(rt.InputError, match=message):
        rt.estimate_regions(PLACES, population=population, **QUICK)


def test_the_total_leads_and_places_are_ranked_by_burden_and_rise(regions):
    page = page_of(regions)
    assert re.search(r"in 4 regions .* Admissions are rising overall, and in [23] of 4 places", page)
    assert f"The week to 2024-12-21 had {PLACES.iloc[-1].sum():,.0f} admissions" in page
    assert page.index("The total: All") < page.index("Week to") < page.index("Where it matters most")
    # The hamlet has the highest rate, from five admissions.
    order = ["Town", "City", "Coast", "Hamlet"]
    assert re.findall(r"(\w+) ranking (?:Admissions|The)", page) == order and "for 4 regions" in repr(regions)
    assert [label.get_text() for label in regions.plot().axes[0].get_yticklabels()] == ["All", *order]


def test_weekly_data_are_drawn_by_the_week_with_a_scenario_beside_its_baseline(regions):
    city = regions["City"]
    axes = city.plot(28, transmission=0.8).axes[0]
    lines = {line.get_label(): line.get_ydata()[1:] for line in axes.lines}
    for label, factor in (("Forecast", None), ("Scenario", 0.8)):
        np.testing.assert_allclose(lines[label], city.forecast(28, transmission=factor, by="week")["count"])
    assert axes.get_ylabel() == "Admissions a week"
    assert axes.patches[0].get_xy()[:, 1].max() == pytest.approx(PLACES.City.max())
    assert city.plot(180, transmission=1.5).axes[0].get_ylim()[1] < 3 * PLACES.City.max()


def test_what_a_scenario_averts(regions):
    city = regions["City"]
    fewer = (city.forecast_draws(28) - city.forecast_draws(28, transmission=0.8)).sum(axis=1).median()
    stated = re.search(r"averts about ([\d,]+) admissions by 2025-01-18", page_of(city, transmission=0.8))
    assert float(stated[1].replace(",", "")) == pytest.approx(fewer, rel=0.1)
    assert "about 0 admissions by 2025-01-18 (95% interval 0 to 0)" in page_of(city, transmission=1)
    with pytest.raises(rt.InputError, match="factor"):
        city.report("page.html", transmission=-1)


@pytest.mark.parametrize(
    ("p_passed", "weeks", "size", "said", "unsaid"),
    [
        (0.05, 6, 900, "expected around the week to 2025-01-11 (80% interval", "cannot"),
        (0.05, 20, 900, "cannot say when", "2025"),
        (0.5, 20, 900, "too early to say", "2025"),
        (0.9, 3, 900, "no fall has been reported", "has probably peaked"),
        (0.05, 6, 4, "too small", "2025"),
    ],
)
def test_a_peak_has_a_date_only_if_it_can_be_placed(
    regions, monkeypatch, p_passed, weeks, size, said, unsaid
):
    def peak(view, start, end=None, prob=0.95):
        after = {"date": 0 if end else 3, "date_lower": 1, "date_upper": weeks}
        dates = {name: WEEKS[-1] + pd.Timedelta(weeks=number) for name, number in after.items()}
        return dates | {"size": size, "size_lower": size / 2, "size_upper": 2 * size, "p_passed": p_passed}

    monkeypatch.setattr(View, "peak", peak)
    sentence = words.peak(View(regions["City"]._sampled, 7)).sentence
    assert said in sentence and unsaid not in sentence


def test_a_peak_that_may_have_passed_needs_no_dates(monkeypatch):
    found = {"date": np.int64(40), "date_lower": np.int64(33), "date_upper": np.int64(47), "p_passed": 0.5}
    monkeypatch.setattr(View, "peak", lambda *days, **options: found | {"size": 900})
    assert re.search(r"will have by day 47\.(?!0)", page_of(rt.estimate(np.full(40, 100), **QUICK)))


def test_last_seasons_peak_is_not_this_waves():
    totals = np.r_[200_000 * 0.6 ** np.arange(16), 100 * 1.35 ** np.arange(1, 8)].round()
    fit = rt.estimate(pd.Series(totals, pd.date_range("2024-07-06", periods=23, freq="7D")), **QUICK)
    assert fit.peak().date.iloc[0] == pd.Timestamp("2024-07-06") and "the peak is still to come" in page_of(
        fit
    )


def test_months_of_zeros_are_left_off_the_chart():
    counts = pd.Series(0, pd.date_range("2025-01-01", periods=190))
    counts.iloc[150:] = np.random.default_rng(0).poisson(np.linspace(1, 4, 40)) + 1
    fit = rt.estimate(counts, **QUICK | {"serial_interval": "measles"})
    assert fit.plot().axes[0].get_xlim()[0] == date2num(counts.index[136])
    assert "leaves out the quiet months before 2025-05-17" in page_of(fit)


def test_python_writes_the_commands_page_and_a_hubs_file_names_its_counts(run):
    PLACES.rename_axis("date").melt(var_name="location", ignore_index=False).to_csv("hub-admissions.csv")
    command = "estimate hub-admissions.csv --daily --complete --effort quick --out out"
    for places in ("--region City", "--all-regions --jobs 1 --total All"):
        said = run(*command.split(), *places.split(), disease="flu").stdout
        page = page_of(rt.load("out/posterior.nc"))
        assert page[page.index("Admissions are") : page.index("Forecast")] in text_of("out/report.html")
    assert "of 4 places" in said and "The total, All" in said and "  All:" not in said


def test_the_page_of_a_backtest():
    test = rt.backtest(PLACES.City, dates=2, weeks=1, jobs=1, **QUICK)
    assert repr(test).splitlines()[0] in page_of(test)


def test_large_numbers_are_in_words():
    assert [words.about(3.73e6), words.figures(3.73e6), words.about(-0.2)] == [
        "3.7 million",
        "3.73 million",
        "0",
    ]


def test_a_view_is_freed_without_a_search_for_cycles():
    """The page of regions makes one for each place, and each holds megabytes of forecast."""
    counts = rt.simulate(days=30, random_seed=0)["count"]
    fit = rt.estimate(counts, serial_interval="flu", effort="quick", random_seed=0, progressbar=False)
    view = View.for_a_page(fit._sampled, 7, None)
    assert view.signals == [view] and words.answer(view) and words.peak(view)
    reference = weakref.ref(view)
    del view
    assert reference() is None
