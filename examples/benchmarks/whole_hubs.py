"""Forecasts of all the states, beside a hub's ensemble: weeks, sums, long totals, peaks and rises.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/whole_hubs.py HUB [--predictors ...] [--fits DIR]

HUB is flu-2024-all or covid-2025-all. Each fit covers ten weeks, and has the whole history as it stood.
A score is over the ensemble's, on the same targets. With --fits, a second run reuses the fits.
"""

import argparse
import tempfile
import warnings

import numpy as np
import pandas as pd
from forecasts import WEEK, read

import pymc_rt as rt
from pymc_rt.estimation.backtests.scores import weighted_interval_score
from pymc_rt.estimation.result import fit_of
from pymc_rt.forecasting.future import peak_of

# The season whose peak FluSight asked for.
SEASON = pd.Timestamp("2024-11-23"), pd.Timestamp("2025-05-31")
LONG_WEEKS = 17


def by_place(rows):
    return rows.pivot(index="date", columns="region", values="value")


def weekly(fit, weeks):
    return fit.forecast_draws(7 * weeks).to_numpy().reshape(-1, weeks, 7).sum(axis=2)


def covered(draws, truth):
    return np.where(
        np.isnan(truth),
        np.nan,
        (np.quantile(draws, 0.025, 0) <= truth) & (truth <= np.quantile(draws, 0.975, 0)),
    )


def near_weeks(fit, draws, theirs, truth, last_two):
    """`theirs` has the ensemble's quantiles, by horizon and level."""
    levels, rose = theirs.columns.to_numpy(), truth[:2].sum() > last_two
    ours = np.quantile(draws, levels, axis=0).T
    # The ensemble gives no paths, so its two weeks are taken to rise and fall together.
    their_rise = 1 - np.interp(last_two, theirs.iloc[:2].sum(), levels)
    known = 0 * (truth[:2].sum() + last_two)
    return {
        "ours": np.nansum(weighted_interval_score(truth, ours, levels)),
        "theirs": np.nansum(weighted_interval_score(truth, theirs.to_numpy(), levels)),
        "coverage": np.nanmean(covered(draws, truth)),
        "Brier": (fit.latest().p_rise.iloc[0] - rose) ** 2 + known,
        "their Brier": (their_rise - rose) ** 2 + known,
    }


def long_totals(fit, truth):
    totals = weekly(fit, LONG_WEEKS).sum(axis=1)
    lower, median, upper = np.quantile(totals, [0.025, 0.5, 0.975]) + 1
    found = {"long coverage": float(covered(totals, truth)), "long error": abs(np.log(median / (truth + 1)))}
    return found | {"long span": upper / lower + 0 * truth}


def peaks(fit, theirs, season):
    peak, found = peak_of(fit_of(fit), *SEASON), {}
    size, week = (theirs[theirs.target.str.startswith(name)] for name in ("peak inc", "peak week"))
    if len(size):
        levels = size.output_type_id.astype(float).to_numpy()
        for name, values in (("size", np.quantile(peak.size, levels)), ("their size", size.value.to_numpy())):
            found[name] = float(weighted_interval_score(np.array(season.max()), values, levels))
    if len(week):
        by_then = peak.weeks >= season.idxmax()
        their_chances = week.set_index(pd.to_datetime(week.output_type_id)).value.reindex(
            peak.weeks, fill_value=0
        )
        chances = np.bincount(peak.week, minlength=len(peak.weeks)) / len(peak.week)
        for name, values in (("week", chances), ("their week", their_chances.to_numpy())):
            found[name] = ((values.cumsum() - by_then) ** 2).sum()
    return found


def scores(hub, predictor, fits, effort, every):
    folder = f"hubs/{hub}"
    (setting,), final = read(folder, "settings").itertuples(), by_place(read(folder, "final"))
    teams = read(folder, "quantiles").set_index(["reference_date", "region", "horizon", "quantile"]).value
    teams, second = teams.unstack().sort_index(), read(folder, "second")
    their_peaks = read(folder, "peaks") if hub.startswith("flu") else None
    rows, sums = [], []
    for day, counts in list(read(folder, "counts").groupby("reference_date"))[::every]:
        frame = by_place(counts)
        given = {
            "none": {},
            "visits": {"visits": by_place(second[second.reference_date == day])},
            "noise": {"noise": frame * 0 + np.random.default_rng(0).lognormal(0, 0.3, frame.shape)},
        }
        result = rt.estimate_regions(
            frame, serial_interval=rt.SerialInterval.gamma(setting.si_mean, setting.si_sd),
            start=day - pd.Timedelta(days=76),
            predictors=given[predictor], checkpoint=fits, effort=effort, random_seed=0, progressbar=False,
        )  # fmt: skip
        ahead, summed = final.reindex(pd.date_range(day, periods=LONG_WEEKS, freq="7D")), {}
        for place in result:
            fit, truth = result[place], ahead[place].to_numpy()
            summed[place] = draws = weekly(fit, 4)
            row = {"date": day, "place": place, "in doubt": fit_of(fit).inputs.doubted_end is not None}
            if (day, place) in teams.index and len(theirs := teams.loc[day, place]) == 4:
                last_two = final[place].reindex([day - 2 * WEEK, day - WEEK]).sum(skipna=False)
                row |= near_weeks(fit, draws, theirs, truth[:4], last_two)
            if predictor == "none":
                row |= long_totals(fit, truth.sum())
            if predictor == "none" and their_peaks is not None:
                theirs = their_peaks[(their_peaks.reference_date == day) & (their_peaks.region == place)]
                row |= peaks(fit, theirs, final[place].loc[SEASON[0] : SEASON[1]])
            rows.append(row)
        sums.append(
            covered(sum(summed.values()), ahead[list(summed)][:4].sum(axis=1, min_count=1).to_numpy())
        )
    return pd.DataFrame(rows), np.nanmean(sums)


def figures(rows, sums):
    mean, doubted = rows.mean(numeric_only=True), rows[rows["in doubt"]]
    found = {
        "fits": len(rows),
        "score": mean.ours / mean.theirs,
        "coverage": mean.coverage,
        "targets after a doubted end": len(doubted),
        "their score": doubted.ours.sum() / doubted.theirs.sum(),
        "their coverage": doubted.coverage.mean(),
        "coverage of the sum": sums,
        "Brier": mean.Brier,
        "the ensemble's Brier": mean["their Brier"],
    }
    if "long span" in rows:
        found |= dict(mean[["long coverage", "long error"]]) | {"long span": rows["long span"].median()}
    if "size" in rows:
        found |= {f"peak {name}": mean[name] / mean[f"their {name}"] for name in ("size", "week")}
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hub")
    parser.add_argument("--predictors", nargs="+", default=["none", "visits", "noise"])
    parser.add_argument("--fits")
    parser.add_argument("--effort", default="default")
    parser.add_argument("--every", type=int, default=1, help="Take one date in so many.")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        table = {
            name: figures(*scores(options.hub, name, options.fits or scratch, options.effort, options.every))
            for name in options.predictors
        }
    print(pd.DataFrame(table).round(3).to_string())
