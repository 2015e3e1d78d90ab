"""Checks of `estimate` on national Covid-19 counts, where the true R is unknown.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/real_data.py

The 60 countries with the most cases are fitted for the eight weeks up to each of three dates that the
defaults were not tuned on. Balance is Σ R Φ over the cases counted. "whole" takes all 56 days and Φ from the
raw counts. "raw" keeps only the days after the first report and up to the last, so that no weekly total
straddles an edge. "repaired" takes those days and the Φ that the model uses.
"""

import time

import pandas as pd
from common import hopkins_file, in_parallel, quiet_estimate, reference_folder

import pymc_rt as rt

DATES = ("2021-03-17", "2021-12-03", "2022-07-11")


def check(task):
    counts, end = task[0], pd.Timestamp(task[1])
    try:
        fit = quiet_estimate(counts, start=end - pd.Timedelta(days=55), end=end)
        week = fit.forecast(7).iloc[-1]
    except rt.InputError as error:
        return {"country": counts.name, "end": end, "refused": str(error)}
    summary, counted = fit.summary(), counts.clip(lower=0)
    reports = summary.index[summary["count"] > 0]
    days = summary.loc[reports[0] + pd.Timedelta(days=1) : reports[-1]]
    phi = pd.Series(fit.serial_interval.infectiousness(counted), counts.index)
    return {
        "country": counts.name,
        "end": end,
        "converged": fit.converged,
        "whole": (summary.R * phi).sum() / counted[summary.index].sum(),
        "raw": (days.R * phi).sum() / counted[days.index].sum(),
        "repaired": days.denoised.sum() / counted[days.index].sum(),
        "held": week.cumulative_lower <= counted[end:].iloc[1:8].sum() <= week.cumulative_upper,
        "width": week.cumulative_upper / max(week.cumulative_lower, 1),
    }


def countries(frame):
    largest = frame.sum().nlargest(60).index
    table = pd.DataFrame(in_parallel(check, [(frame[name], end) for name in largest for end in DATES]))
    fits = table.dropna(subset="raw")
    print(f"{len(fits)} fits, {fits.converged.sum()} converged, {len(table) - len(fits)} refused")
    for kind in ("whole", "raw", "repaired"):
        print(f"balance within 10%, {kind}: {fits[kind].between(0.9, 1.1).mean():.1%}")
    print(f"next week's total in its 95% interval: {fits.held.mean():.1%}")
    print(f"median ratio of that interval's ends: {fits.width.median():.1f}")
    print(table[~table.raw.between(0.9, 1.1)].round({"raw": 2, "repaired": 2}))


def named_series(frame):
    R = quiet_estimate(frame["United Kingdom"], start="2022-09-01", end="2022-12-31").summary().R.dropna()
    for day in R.index[1:][(R > 1).diff().dropna().astype(bool)]:
        print(f"United Kingdom: R {'rises above' if R[day] > 1 else 'falls below'} 1 on {day:%Y-%m-%d}")

    began = time.perf_counter()
    italy = quiet_estimate(frame["Italy"])
    print(f"Italy, all days, converged {italy.converged}: {time.perf_counter() - began:.0f} s")

    file = reference_folder() / "data" / "files" / "rki-Nowcast_R_aktuell.csv"
    official = pd.read_csv(file, index_col=0, parse_dates=True)["PS_7_Tage_R_Wert"]
    ours = quiet_estimate(
        rt.read_counts(file, count="PS_COVID_Faelle"), serial_interval=[0, 0, 0, 1]
    ).summary()
    # The official value for a day covers the five days before it and the one after.
    both = ours.join(official.shift(-2).rename("official")).dropna(subset=["R", "official"])
    print(
        f"Germany, {len(both)} days against the official 7-day R: mean difference "
        f"{(both.R - both.official).abs().mean():.3f}, correlation {both.R.corr(both.official):.2f}, "
        f"inside our interval on {both.official.between(both.R_lower, both.R_upper).mean():.0%}"
    )


if __name__ == "__main__":
    hopkins = rt.read_counts(hopkins_file())
    countries(hopkins)
    named_series(hopkins)
