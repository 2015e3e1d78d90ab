"""Tables that are built from a hub's tasks.json."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pymc_rt as rt
from pymc_rt.cli.commands import commands

SUNDAYS = pd.date_range("2024-10-06", periods=12, freq="7D")
# The data end on 22 December, so the week to the 29th is the current one for the round of 1 January.
ROUND, ASKED = "2025-01-01", {"target": "cases", "current_horizon": 1}
CURVE = np.exp(np.cumsum([0, 0.1, 0.2, 0.3, 0.2, 0.3, 0.2, 0.1, 0.2, 0.1, 0.1, 0.1]))
NUMBER, WHOLE = {"type": "double", "minimum": 0}, {"type": "integer", "minimum": 0}


def weeks(first, number):
    return list(pd.date_range(first, periods=number, freq="7D").strftime("%Y-%m-%d"))


def output(ids, value=NUMBER):
    return {"output_type_id": {"required": ids}, "is_required": False, "value": value}


def task(target, outputs, units="count", ahead=True, kind="continuous"):
    ids = {
        "origin_date": weeks("2024-12-18", 4),
        "target": [target],
        "horizon": [0, 1, 2] if ahead else None,
        "target_date": weeks("2024-12-08", 8) if ahead else None,
        "location": ["01", "02"],
        "age_group": ["all"],
    }
    about = {"target_id": target, "target_keys": {"target": target}, "target_units": units}
    return {
        "task_ids": {name: {"required": None, "optional": values} for name, values in ids.items()},
        "output_type": outputs,
        "target_metadata": [about | {"target_type": kind, "is_step_ahead": ahead}],
    }


QUANTILES = {"quantile": output([0.1, 0.5, 0.9])}
LIMITS = {"type": "integer", "min_samples_per_task": 150, "max_samples_per_task": 300}
SAMPLES = {"output_type_id_params": LIMITS | {"compound_taskid_set": ["location"]}, "value": WHOLE}
TASKS = [
    task("cases", QUANTILES | {"median": output(None), "mean": output(None, WHOLE), "sample": SAMPLES}),
    task("visits", {"quantile": output([0.1, 0.5, 0.9], NUMBER | {"maximum": 0.052})}, "proportion"),
    task("incidence", QUANTILES, "cases per 100,000"),
    task("peak size", QUANTILES, ahead=False),
    task("peak week", {"pmf": output(weeks("2024-11-03", 20))}, ahead=False, kind="date"),
    task("direction", {"pmf": output(["down", "up"])}, kind="ordinal"),
]
CONFIG = {"rounds": [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": TASKS}]}


def changed(**task_ids):
    config = copy.deepcopy(CONFIG)
    config["rounds"][0]["model_tasks"][0]["task_ids"] |= task_ids
    return config


def values(choices):
    return (choices.get("required") or []) + (choices.get("optional") or [])


def check(file, config):
    """The hubverse's rules for a file of model output, written without the package's code."""
    table = pd.read_csv(file, dtype=str, keep_default_na=False)
    config = json.loads(config.read_text())
    (round_,) = [
        round_
        for round_ in config["rounds"]
        if any(file.name[:10] in values(t["task_ids"][round_["round_id"]]) for t in round_["model_tasks"])
    ]
    ids = list(round_["model_tasks"][0]["task_ids"])
    assert list(table) == [*ids, "output_type", "output_type_id", "value"]
    assert set(table[round_["round_id"]]) == {file.name[:10]} and not table.iloc[:, :-1].duplicated().any()
    table["value"], seen = table.value.astype(float), 0
    for model_task in round_["model_tasks"]:
        rows = table
        for name, choices in model_task["task_ids"].items():
            rows = rows[rows[name].isin(list(map(str, values(choices))) or [""])]
        seen += len(rows)
        for name, choices in model_task["task_ids"].items() if len(rows) else ():
            assert set(map(str, choices["required"] or [])) <= set(rows[name])
        assert rows.empty or set(rows.output_type) == set(model_task["output_type"])
        for kind, part in rows.groupby("output_type"):
            rules = model_task["output_type"][kind]
            assert part.value.between(rules["value"]["minimum"], rules["value"].get("maximum", 1e99)).all()
            assert rules["value"]["type"] == "double" or not (part.value % 1).any()
            if kind == "sample":
                limits = rules["output_type_id_params"]
                sizes = part.groupby(ids).size()
                assert sizes.between(limits["min_samples_per_task"], limits["max_samples_per_task"]).all()
                by_sample = part.groupby("output_type_id")
                assert (by_sample[limits["compound_taskid_set"]].nunique() == 1).all(axis=None)
                assert (by_sample.size() == part.horizon.nunique()).all()
                continue
            for _, cell in part.groupby(ids):
                assert list(cell.output_type_id) == list(map(str, values(rules["output_type_id"]) or [""]))
                assert kind != "quantile" or cell.value.is_monotonic_increasing
                assert kind != "pmf" or cell.value.sum() == pytest.approx(1, abs=1e-9)
    assert seen == len(table) > 0
    return table


def estimate(folder, rows, *options):
    rows.to_csv(folder / "data.csv", index=False)
    words = ["estimate", folder / "data.csv", "--disease=flu", "--effort=quick", "--out", folder / "out"]
    return CliRunner().invoke(commands, list(map(str, [*words, *options])), catch_exceptions=False)


@pytest.fixture(scope="module")
def fit(quick):
    return quick(pd.Series((300 * CURVE).round(), SUNDAYS, name="01"))


@pytest.fixture(scope="module")
def regions():
    frame = pd.DataFrame(np.outer(CURVE, [300, 200]).round(), SUNDAYS, ["01", "02"])
    return rt.estimate_regions(frame, serial_interval="flu", random_seed=0, progressbar=False, jobs=1)


def test_each_output_type_is_of_the_week_that_the_hub_means(fit):
    table = fit.hub_table(ROUND, config=CONFIG, **ASKED)
    ends = table.groupby("horizon").target_date.first().dt.strftime("%Y-%m-%d")
    assert ends.tolist() == ["2024-12-22", "2024-12-29", "2025-01-05"] and set(table.age_group) == {"all"}
    draws = fit.forecast_draws(14).to_numpy().reshape(-1, 2, 7).sum(axis=2)
    ahead = dict(list(table[table.horizon > 0].groupby("output_type")))
    np.testing.assert_allclose(ahead["median"].value, np.median(draws, axis=0), rtol=0.01)
    np.testing.assert_allclose(ahead["mean"].value, draws.mean(axis=0), atol=1)
    expected = np.quantile(draws, [0.1, 0.5, 0.9], axis=0).T.ravel()
    np.testing.assert_allclose(ahead["quantile"].value, expected, rtol=0.02)
    paths = ahead["sample"].pivot(index="output_type_id", columns="horizon", values="value")
    assert len(paths) == 150 and set(map(tuple, paths.to_numpy())) <= set(map(tuple, draws.round()))


def test_the_peak_is_that_of_the_hubs_season(fit):
    table = fit.hub_table(ROUND, target=["peak size", "peak week"], config=CONFIG)
    peak, week = fit.peak("2024-11-03", "2025-03-16", prob=0.8).iloc[0], table[table.target == "peak week"]
    sizes = table.value[table.target == "peak size"]
    np.testing.assert_allclose(sizes, peak[["size_lower", "size", "size_upper"]].astype(float), rtol=0.02)
    is_past = week.output_type_id <= "2024-12-22"
    assert week.value[is_past].sum() == pytest.approx(peak.p_passed, abs=0.01)
    assert week.value[~is_past].min() > 0 and table.horizon.isna().all()


def test_a_peak_needs_the_whole_season(quick):
    late = quick(pd.Series((300 * CURVE).round(), SUNDAYS, name="01")[6:])
    with pytest.raises(rt.InputError, match="from its first week"):
        late.hub_table(ROUND, target="peak size", config=CONFIG)


def test_daily_counts_are_summed_into_the_hubs_weeks_for_the_peak(quick):
    counts = pd.Series(
        2000 * 0.96 ** np.arange(60), pd.date_range("2024-10-28", periods=60), name="01"
    ).round()
    table = quick(counts).hub_table(ROUND, target=["peak size", "peak week"], config=CONFIG)
    assert table.value[1] == counts[:7].sum() and table.value[3] > 0.8


def test_a_percentage_becomes_a_proportion_within_the_hubs_bounds(quick):
    share = quick(rt.Signal(pd.Series(CURVE * 0.7, SUNDAYS), kind="level", maximum=100))
    table = share.hub_table(ROUND, target="visits", config=CONFIG, current_horizon=1, location="01")
    plain = share.hub_table("2024-12-29", target="wk inc flu prop ed visits", horizons=[0], location="01")
    expected = share.forecast(7)["count"].iloc[-1] / 100
    assert [table.value[4], plain.value[11]] == pytest.approx([expected] * 2, rel=0.02)
    assert table.value.max() == 0.052
    with pytest.raises(rt.InputError, match="is a count, and the level is a percentage"):
        share.hub_table("2024-12-29", target="wk inc flu hosp", location="01")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"current_horizon": None}, "which week a horizon means"),
        ({"reference_date": "2024-12-29"}, "no round on 2024-12-29.*2024-12-25 or 2025-01-01"),
        ({"target": "deaths"}, "no target 'deaths'.*'cases'"),
        ({"target": "direction"}, "'direction': it has categories"),
        ({"target": "visits"}, "is a proportion, and these are counts"),
        ({"target": "incidence"}, "is a rate per head, and these are counts"),
        ({"location": "03"}, "one of '01', '02', and this series is '03'"),
        ({"horizons": [3]}, "no horizon 3"),
        ({"config": {"rounds": [{}]}}, "lacks 'model_tasks'"),
        ({"config": changed(location={"required": ["01", "02"]})}, "requires 'cases' for the location '02'"),
        ({"config": changed(location={"required": ["02"]})}, "this series is '01'"),
        ({"config": changed(age_group={"optional": ["young", "old"]})}, "age_group"),
        ({"config": changed(target_date={"optional": weeks("2024-12-07", 8)})}, "end on a Saturday"),
        ({"config": None, "current_horizon": None, "target": "peak inc flu hosp"}, "needs a configuration"),
        ({"config": None, "current_horizon": None, "target": "wk flu hosp rate change"}, "neither"),
    ],
)
def test_refusals(fit, options, words):
    with pytest.raises(rt.InputError, match=words):
        fit.hub_table(**{"reference_date": ROUND, "config": CONFIG} | ASKED | options)


def test_a_list_of_labels_gives_an_age_group(fit):
    config = changed(age_group={"optional": ["young", "old"]})
    table = fit.hub_table(ROUND, config=config, location=["2", "Old"], **ASKED)
    assert set(zip(table.location, table.age_group, strict=True)) == {("02", "old")}


def test_a_target_that_the_hub_also_requires_is_named(fit):
    config = copy.deepcopy(CONFIG)
    other = config["rounds"][0]["model_tasks"][2]
    other["task_ids"] = {name: {"required": values(choices)} for name, choices in other["task_ids"].items()}
    other["output_type"] = {"quantile": output([0.5]) | {"is_required": True}}
    with pytest.warns(rt.ReliabilityWarning, match="also requires 'incidence'"):
        fit.hub_table(ROUND, config=config, **ASKED)


@pytest.mark.parametrize(("compound", "size"), [(["origin_date"], 6), (["location"], 3), (None, 1)])
def test_rows_share_a_sample_as_far_as_the_hub_allows(regions, compound, size):
    config = copy.deepcopy(CONFIG)
    sample = config["rounds"][0]["model_tasks"][0]["output_type"]["sample"]
    sample["output_type_id_params"]["compound_taskid_set"] = compound
    table = regions.hub_table(ROUND, config=config, **ASKED).query("output_type == 'sample'")
    assert set(table.groupby("output_type_id").size()) == {size} and len(table) == 6 * 150
    drawn = zip(
        *(regions[name].forecast_draws(14).iloc[:, :7].sum(axis=1).round() for name in regions), strict=True
    )
    assert set(map(tuple, table.value[table.horizon == 1].to_numpy().reshape(2, -1).T)) <= set(drawn)


@pytest.fixture
def rows():
    frame = pd.DataFrame(np.outer(CURVE, [300, 200, 100]).round(), SUNDAYS, ["01", "02", "03"])
    return frame.rename_axis(index="date", columns="location").stack().rename("cases").reset_index()


def test_the_command_writes_a_late_round_with_the_dates_of_its_forecast(rows, tmp_path):
    (config := tmp_path / "tasks.json").write_text(json.dumps(CONFIG))
    options = [
        "--all-regions",
        "--jobs=1",
        "--forecast=21",
        "--daily",
        "--hub-config",
        config,
        "--hub-model=a-b",
    ]
    options += ["--hub-target=cases", "--hub-target=peak week", "--hub-current-horizon=1"]
    result = estimate(tmp_path, rows, *options, "--hub-date=2025-01-08")
    assert result.exit_code == 0 and "The hub's table lacks 1 of 3 regions. 03: " in result.stderr
    table = check(tmp_path / "out/2025-01-08-a-b.csv", config)
    forecast = pd.read_csv(tmp_path / "out/forecast.csv", dtype={"region": str}).set_index(["region", "date"])
    first = table.query("output_type == 'median' and horizon == '0'").set_index(["location", "target_date"])
    assert first.index.tolist() == [("01", "2024-12-29"), ("02", "2024-12-29")]
    np.testing.assert_allclose(first.value, forecast.cumulative[first.index], rtol=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--hub-target=cases"], "--hub-current-horizon"),
        (["--hub-target=visits"], "these are counts"),
        ([], "No target is named"),
        (["--hub-target=cases", "--hub-date=2025-01-02"], "no round on"),
        (["--hub-target=cases", f"--hub-model={'a' * 17}-b"], "16 characters for a team"),
    ],
)
def test_the_command_refuses_before_it_fits(rows, tmp_path, monkeypatch, options, words):
    monkeypatch.setattr(rt, "estimate", None)
    (config := tmp_path / "tasks.json").write_text(json.dumps(CONFIG))
    result = estimate(tmp_path, rows, "--region=01", "--hub-config", config, *options)
    assert result.exit_code == 2 and words in result.stderr and not (tmp_path / "out").exists()


PEAKS, LEVEL = ["peak inc flu hosp", "peak week inc flu hosp"], ["--kind=level"]
RATE = [*LEVEL, "--hub-current-horizon=1"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hub", "targets", "places", "last", "day", "options"),
    [
        ("flusight", ["wk inc flu hosp", *PEAKS], ["US", "06"], "2025-12-20", "2025-12-27", []),
        ("covid", ["wk inc covid hosp"], ["US", "06"], "2025-12-20", "2025-12-27", []),
        ("metrocast", ["Flu ED visits pct"], ["denver", "boston"], "2025-12-20", "2025-12-27", LEVEL),
        ("respicast", ["ILI incidence"], ["BE"], "2025-12-21", "2025-12-31", RATE),
    ],
)
def test_real_hubs(shared, tmp_path, hub, targets, places, last, day, options):
    dates, config = pd.date_range(end=last, periods=12, freq="7D"), shared / f"data/hubs/configs/{hub}.json"
    series = (CURVE / 2).round(2) if options else (300 * CURVE).round()
    columns = {"target_end_date": dates, "target": targets[0], "observation": series}
    if hub == "respicast":
        columns = {"target": targets[0], "truth_date": dates, "year_week": dates.strftime("%G-W%V")}
        columns["value"] = 100 * series
    rows = pd.concat(pd.DataFrame({"location": place} | columns) for place in places)
    options = [
        *options,
        "--all-regions",
        "--jobs=1",
        "--forecast=7",
        "--hub-config",
        config,
        "--hub-model=a-b",
    ]
    options += [] if LEVEL[0] in options else ["--daily"]
    result = estimate(tmp_path, rows, *options, *(f"--hub-target={target}" for target in targets))
    assert result.exit_code == 0, result.stderr
    table = check(tmp_path / f"out/{day}-a-b.csv", config)
    assert set(table.target) == set(targets) and set(table.location) == set(places)
    forecast = pd.read_csv(tmp_path / "out/forecast.csv", dtype={"region": str}).groupby("region").last()
    week = table[(table.output_type_id == "0.5") & (table.target_end_date == forecast.date.max())]
    assert set(week.horizon) == {"1" if hub == "respicast" else "0"}
    expected = forecast["count" if LEVEL[0] in options else "cumulative"][week.location]
    np.testing.assert_allclose(week.value, expected, rtol=0.03)
