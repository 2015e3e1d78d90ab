"""What the check for an incomplete end gains and costs, with the default method.

    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/incomplete.py [part ...]

The parts are outbreaks, germany and hopkins. The constants were tuned on other seeds, on other German dates
and on the other half of the countries. `forecasts.py HUB complete` shows what the check costs a forecast.
"""

import sys

import numpy as np
import pandas as pd
from common import hopkins_file, quiet_estimate, reference_folder

import pymc_rt as rt
from pymc_rt.data.incomplete import find_incomplete_end
from pymc_rt.data.record import Source
from pymc_rt.estimation.result import fit_of
from pymc_rt.report.view import View

OUTBREAK_SEEDS = range(6000, 6072)
GERMAN_DATES = pd.date_range("2021-07-01", periods=40, freq="9D")
HOPKINS_DATES = pd.date_range("2020-06-15", "2023-03-01", freq="81D")
WINDOW_DAYS = 120
ENOUGH_CASES_IN_FOUR_WEEKS = 100
WEEK = pd.Timedelta(weeks=1)


def sharp_outbreak(seed):
    """Complete counts that end 7 to 14 days after their peak, the interval, and the last day's R.

    R falls at once, or over two to four serial intervals, or as the susceptible run out.
    """
    rng = np.random.default_rng(seed)
    mean, high, low = rng.uniform(1.5, 4), rng.uniform(1.4, 2.2), rng.uniform(0.5, 0.85)
    interval, peak = rt.SerialInterval.gamma(mean, mean / 2), np.exp(rng.uniform(np.log(80), np.log(3000)))
    weights, kind = interval.weights, ("at once", "gradually", "by depletion")[seed % 3]
    turn, length = np.log(peak / 10) * mean / np.log(high), mean * rng.uniform(2, 4)

    cases, R = [10.0] * len(weights), []
    for day in range(150):
        if kind == "by depletion":
            R.append(high * np.exp(-0.3 * (high - 1) * sum(cases[len(weights) :]) / (peak * mean)))
        else:
            R.append(np.interp(day, [turn, turn + (kind == "gradually") * length + 1e-9], [high, low]))
        cases.append(rng.poisson(R[-1] * (weights @ cases[: -len(weights) - 1 : -1])))
    cases = np.array(cases[len(weights) :], dtype=float)
    # Chance can put the highest counts on a day when R was still above 1.
    highest = np.argmax(pd.Series(cases).rolling(3, center=True).mean().fillna(0))
    end = max(highest, np.flatnonzero(np.array(R) >= 1)[-1]) + rng.integers(7, 15)
    counts = pd.Series(cases[: end + 1], pd.date_range("2024-01-01", periods=end + 1))
    return counts, interval, R[end]


def warned(fit):
    return any("look incomplete" in warning for warning in fit.warnings)


def last_day(fit, truth):
    last = fit.summary().iloc[-1]
    return {
        "warned": warned(fit),
        "held": last.R_lower <= truth <= last.R_upper,
        "error": abs(last.R - truth),
        "width": last.R_upper - last.R_lower,
    }


def outbreaks(seeds=OUTBREAK_SEEDS):
    rows = []
    for seed in seeds:
        counts, interval, truth = sharp_outbreak(seed)
        fit = None
        for header in ("none", "onset"):
            counts.attrs["event"] = header
            # Where neither header raises a doubt, the fits are the same.
            if fit is None or warned(fit) or find_incomplete_end(counts, Source.of(counts), interval.mean):
                fit = quiet_estimate(counts, serial_interval=interval)
            growing = View(fit_of(fit)).latest.R > 1
            rows.append({"header": header, "seed": seed, "called growing": growing} | last_day(fit, truth))
    table = pd.DataFrame(rows).set_index(["header", "seed"])
    print(f"{len(seeds)} sharp outbreaks\n{table.groupby('header').mean().round(3)}")
    return table


def german_counts(date):
    """As they stood on the date, and once complete."""
    file = reference_folder() / "data" / "germany-hospitalisations-triangle.csv"
    triangle = pd.read_csv(file, index_col=0, parse_dates=True)
    known = triangle[:date]
    age = (date - known.index).days.to_numpy()
    return known.where(np.arange(known.shape[1]) <= age[:, None]).sum(axis=1), triangle.sum(axis=1)


def germany(dates=GERMAN_DATES):
    """Hindsight is the fit to the complete counts, four weeks later."""
    rows = []
    for date in dates:
        (counts, final), start = german_counts(date), date - 8 * WEEK
        truth = quiet_estimate(final, start=start, end=date + 4 * WEEK, complete=True).summary().R[date]
        for name, complete in (("with the check", False), ("without", True)):
            fit = quiet_estimate(counts, start=start, complete=complete)
            rows.append({"fit": name, "date": date} | last_day(fit, truth))
    table = pd.DataFrame(rows).set_index(["fit", "date"])
    print(f"Germany on {len(dates)} dates\n{table.groupby('fit').mean().round(3)}")
    return table


def hopkins_windows(half=0):
    frame = rt.read_counts(hopkins_file())
    countries = sorted(set(pd.read_csv(hopkins_file())["Country/Region"]))[half::2]
    windows = [
        frame[name][:end].tail(WINDOW_DAYS) for name in countries if name in frame for end in HOPKINS_DATES
    ]
    return [counts for counts in windows if counts.tail(28).sum() >= ENOUGH_CASES_IN_FOUR_WEEKS]


def hopkins():
    """These counts are by date of report, so they are complete."""
    doubts = [find_incomplete_end(counts, Source.of(counts), 6.6) for counts in hopkins_windows()]
    probabilities = np.array([doubt.probability if doubt else 0.0 for doubt in doubts])
    print(
        f"Johns Hopkins: {(probabilities > 0).mean():.1%} of {len(doubts)} windows warned, "
        f"{(probabilities > 1 / 2).mean():.1%} with a probability over a half"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (outbreaks, germany, hopkins)}
    for name in sys.argv[1:] or parts:
        parts[name]()
