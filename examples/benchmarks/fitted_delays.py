"""`Delay.fit` on line lists cut off during fast growth, and beside epidist on the Ebola data.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/fitted_delays.py

The lists are drawn in continuous time and then rounded down to days, so they share no formula with the fit.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from common import reference_folder

import pymc_rt as rt

# Family, mean, sd, doubling time and length in days, and the cases seen.
LISTS = [
    ("gamma", 2, 1.5, 2.5, 21, 1000),
    ("gamma", 6, 3, 5, 40, 200),
    ("gamma", 6, 3, 5, 40, 5000),
    ("lognormal", 6, 4, 5, 40, 200),
    ("lognormal", 6, 4, 5, 40, 5000),
    ("lognormal", 16, 9, 14, 100, 1000),
    ("gamma", 10, 6, 4, 30, 200),
]
# The column, the last date, and the reference's meanlog.
EBOLA = [
    ("cases", None, 1.62),
    ("cases_with_complete_record", "2015-01-31", 1.65),
    ("cases", "2014-09-30", 1.678),
]


def line_list(family, mean, sd, doubling, days, cases, rng):
    rate, drawn, sdlog = np.log(2) / doubling, 20 * cases, np.sqrt(np.log1p((sd / mean) ** 2))
    first = np.log1p(rng.random(drawn) * np.expm1(rate * days)) / rate
    if family == "gamma":
        second = first + rng.gamma((mean / sd) ** 2, sd**2 / mean, drawn)
    else:
        second = first + mean * rng.lognormal(-(sdlog**2) / 2, sdlog, drawn)
    return [times[second < days][:cases].astype(int).astype("datetime64[D]") for times in (first, second)]


def moments(delay):
    return delay.to_saved()["stages"][0]["moments"]


def scored(setting, family, rng):
    first, second = line_list(*setting, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rt.ReliabilityWarning)
        try:
            mean, sd, mean_se, sd_se = moments(rt.Delay.fit(first, second, family=family))
        except rt.InputError:
            return {"refused": 1}
    return {
        "plain bias": (second - first).astype(int).mean() / setting[1] - 1,
        "bias": mean / setting[1] - 1,
        "sd's bias": sd / setting[2] - 1,
        "coverage": float(abs(mean - setting[1]) < 1.96 * mean_se),
        "sd's coverage": float(abs(sd - setting[2]) < 1.96 * sd_se),
        "warned": float(bool(caught)),
        "refused": 0,
    }


def ordinary_list(mean, sd, growth, cases, pattern, rng):
    """Ten weeks of a list with no fault. The pattern is one of weekdays, or of how the days are counted."""
    grid = np.arange(0, 70, 0.01) + rng.integers(7)
    weekday = (grid.astype(int) + 3) % 7
    rate = np.exp(growth * grid) * np.array([1.8, 1.2, 1, 1, 1, 0.5, 0.3])[weekday] ** (
        pattern == "both weekdays"
    )
    first = rng.choice(grid, 30 * cases, p=rate / rate.sum())
    if pattern == "from midnight":
        first = np.floor(first)
    second = (first + rng.gamma((mean / sd) ** 2, sd**2 / mean, len(first))).astype(int)
    if "weekdays" in pattern:
        second += np.array([0, 0, 0, 0, 0, 2, 1])[(second + 3) % 7]
    return [days[second < grid[-1]][:cases].astype(int).astype("datetime64[D]") for days in (first, second)]


def false_alarms(repeats, rng):
    """The ordinary lists in which the fit allowed for a fault, and the mean that it then gave."""
    delays = [(0.7, 1), (2, 1.5), (3, 3), (3, 4.5), (6, 3), (18, 8)]
    patterns = ["none", "report weekdays", "both weekdays", "from midnight"]
    settings, alarms = list(itertools.product(delays, [-0.06, 0, 0.1], [30, 200, 3000], patterns)), []
    for delay, *setting in settings * repeats:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                mean, said = moments(rt.Delay.fit(*ordinary_list(*delay, *setting, rng)))[0], []
            except rt.InputError as refusal:
                mean, said = np.nan, [str(refusal)]
        said += [str(each.message) for each in caught]
        alarms += [(delay, *setting, mean, each) for each in said if "The fit " in each or "fall on" in each]
    print(f"{len(alarms)} false alarms in {len(settings) * repeats} ordinary lists", *alarms, sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=200, help="lists of each kind")
    parser.add_argument("--seed", type=int, default=20_000)
    parser.add_argument("--known-family", action="store_true")
    options = parser.parse_args()
    rng, rows = np.random.default_rng(options.seed), {}
    for setting in LISTS:
        family = setting[0] if options.known_family else None
        fits = pd.DataFrame([scored(setting, family, rng) for _ in range(options.repeats)])
        rows[setting] = 100 * pd.Series({**fits.mean(), "bias's error": fits.bias.sem()})
    print(pd.DataFrame(rows).T.round(1))
    false_alarms(max(options.repeats // 60, 1), np.random.default_rng(options.seed))

    table = pd.read_csv(reference_folder() / "data" / "signals" / "ebola-delay" / "onset_to_sample.csv")
    for column, as_of, reference in EBOLA:
        delay = rt.Delay.fit(
            table.onset, table["sample"], counts=table[column], as_of=as_of, family="lognormal"
        )
        mean, sd, *_ = moments(delay)
        variance = np.log1p((sd / mean) ** 2)
        print(
            f"{column} to {as_of or 'the end'}: meanlog {np.log(mean) - variance / 2:.3f} "
            f"against {reference}, log sdlog {np.log(variance) / 2:.3f}"
        )


if __name__ == "__main__":
    main()
