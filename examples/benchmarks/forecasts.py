"""Backtests beside the forecasts that teams sent to four hubs.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/forecasts.py HUB [alone] [complete]
    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/forecasts.py europe [delay]
    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/forecasts.py cost|first

HUB is flu-2024, covid-2025 or flu-visits-2025. Each fit takes ten weeks of the counts as they stood, at the
default effort. The score is the weighted interval score, and the log score is the same on log(1 + count).
`complete` takes every last week as final.
`cost` times backtests at their own defaults. `first` sets a forecast's first R beside the fit's last.
"""

import resource
import sys
import time

import numpy as np
import pandas as pd
from common import quiet_estimate, reference_folder, timed, warm_up

import pymc_rt as rt
from pymc_rt.estimation.backtests.scores import weighted_interval_score

WEEK = pd.Timedelta(weeks=1)
KEYS = ["region", "as_of", "horizon"]


def read(folder, name):
    rows = pd.read_csv(next((reference_folder() / "data" / folder).glob(f"{name}.csv*")))
    rows = rows.rename(columns={"forecast_date": "reference_date", "location": "region"})
    return rows.assign(**{column: pd.to_datetime(rows[column]) for column in rows if "date" in column})


def snapshots_of(rows, lag):
    """By the last day that the teams could see, a column a place."""
    return {
        day - lag: each.pivot(index="date", columns="region", values="value")
        for day, each in rows.groupby("reference_date")
    }


def backtest(snapshots, is_alone, is_level=False, **options):
    def given(frame):
        frame = frame.dropna(axis=1, how="all")
        return (
            {place: rt.Signal(frame[place].dropna(), kind="level") for place in frame} if is_level else frame
        )

    options |= {"window": 70, "effort": "default", "random_seed": 0, "progressbar": False}
    places, tests = list(dict.fromkeys(place for each in snapshots.values() for place in each)), {}
    for group in [[place] for place in places] if is_alone else [places]:
        own = {day: each.filter(group) for day, each in snapshots.items() if each.filter(group).count().any()}
        tests[group[0]] = rt.backtest(
            {day: given(each) for day, each in own.items()}, dates=list(own), **options
        )
    print(pd.concat(test.estimates for test in tests.values()).status.value_counts().to_dict())
    return tests


def quantiles_of(tests):
    tables = [
        test.quantiles.assign(region=test.quantiles.get("region", place)) for place, test in tests.items()
    ]
    return pd.concat(tables).assign(model="pymc-rt")


def compare(quantiles, truth, by=()):
    """Means over the targets and quantiles that every model has. `relative` is to the hub's ensemble."""
    wide = quantiles.round({"quantile": 3}).pivot(index=["model", *KEYS], columns="quantile", values="value")
    wide = wide.loc[:, wide.notna().groupby("model").any().all()]
    rows = wide.index.to_frame(index=False).merge(truth, "left", KEYS)
    observed, values = rows["truth"].to_numpy(), wide.to_numpy()
    levels = wide.columns.to_numpy()
    rows["score"] = weighted_interval_score(observed, values, levels)
    rows["log score"] = weighted_interval_score(np.log1p(observed), np.log1p(values.clip(0)), levels)
    rows["coverage"] = 100 * rows["truth"].between(wide[0.025].to_numpy(), wide[0.975].to_numpy())
    rows = rows.dropna(subset="score")
    rows = rows[rows.groupby(KEYS).model.transform("size") == rows.model.nunique()]
    groups = rows.groupby(["model", *by])
    table = groups[["score", "log score", "coverage"]].mean().assign(targets=groups.size())
    ensemble = next(model for model in rows.model if "ensemble" in model.lower())
    print(table.assign(relative=table.score / table.score[ensemble]).round(3))


def weekly_hub(name, *flags):
    folder = f"hubs/{name}"
    (setting,) = read(folder, "settings").itertuples()
    tests = backtest(
        snapshots_of(read(folder, "counts"), WEEK), "alone" in flags, setting.kind == "level",
        serial_interval=rt.SerialInterval.gamma(setting.si_mean, setting.si_sd), complete="complete" in flags,
    )  # fmt: skip
    teams = read(folder, "quantiles")
    teams = teams.assign(as_of=teams.reference_date - WEEK, horizon=teams.horizon + 1)
    truth = teams[KEYS].drop_duplicates().assign(date=lambda rows: rows.as_of + rows.horizon * WEEK)
    final = read(folder, "final")
    compare(pd.concat([teams, quantiles_of(tests)]), truth.merge(final).rename(columns={"value": "truth"}))


def europe(*flags):
    """The hub's first week ends on the Saturday after its Monday. A delay takes every third date."""
    lag, teams = pd.Timedelta(days=2), read("forecast-hub", "quantiles")
    snapshots = snapshots_of(read("forecast-hub", "counts"), lag)
    options = {"delay": rt.Delay.gamma(9, 4)} if "delay" in flags else {}
    snapshots = dict(list(snapshots.items())[:: 3 if options else 1])
    options["serial_interval"] = "Covid-19"
    truth = read("forecast-hub", "truth").rename(columns={"observed": "truth"})
    teams, truth = (rows.assign(as_of=rows.reference_date - lag) for rows in (teams, truth))
    compare(
        pd.concat([teams, quantiles_of(backtest(snapshots, False, weeks=2, **options))]), truth, ["horizon"]
    )


def cost():
    """Seconds on the clock, and the most memory of this process so far, which the workers report to."""
    rows = pd.read_csv(reference_folder() / "data" / "weekly" / "flu-admissions.csv.gz", parse_dates=["date"])
    weeks = rows[rows.date < "2024-05"].pivot(index="date", columns="location", values="value").dropna(axis=1)
    for dates, places in ((20, 1), (20, 12), (100, 24)):
        began, interval = time.perf_counter(), rt.SerialInterval.of("influenza")
        rt.backtest(
            weeks.iloc[:, :places], dates=dates, serial_interval=interval, random_seed=0, progressbar=False
        )
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{dates} dates, {places} places: {time.perf_counter() - began:.0f} s, {megabytes:.0f} MB",
            flush=True,
        )


def first():
    rows = []
    for folder, lag in (
        ("hubs/flu-2024", WEEK),
        ("hubs/covid-2025", WEEK),
        ("forecast-hub", pd.Timedelta(days=2)),
    ):
        interval = rt.SerialInterval.of(
            "influenza" if "flu" in folder else "Omicron" if lag == WEEK else "Covid-19"
        )
        for day, frame in list(snapshots_of(read(folder, "counts"), lag).items())[::3]:
            for place in frame.dropna(axis=1, how="all"):
                fit = quiet_estimate(frame[place].dropna(), start=day - 10 * WEEK, serial_interval=interval)
                ahead, seconds = timed(fit.forecast, 28)
                rows.append((folder, abs(ahead.R.iloc[0] - fit.summary().R.iloc[-1]), seconds))
    print(
        pd.DataFrame(rows, columns=["hub", "gap", "seconds"])
        .groupby("hub")
        .agg(["mean", "max", "size"])
        .round(3)
    )


if __name__ == "__main__":
    warm_up()
    name, *flags = sys.argv[1:]
    {"europe": europe, "cost": cost, "first": first}.get(name, lambda *flags: weekly_hub(name, *flags))(
        *flags
    )
