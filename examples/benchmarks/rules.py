"""What each hand-set rule for reporting faults earns: the scores of both methods with that rule removed.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/rules.py [--size 0.1] ["a rule" ...]

A rule fires on a series if removing it changes the model's prepared days by over 1%. The first few series on
which it fires are fitted with it and without it, at effort="quick". The table gives the mean change of two
scores on those, with its standard error. A positive change means that the rule helps, and a star that its
95% interval leaves out 0.

    R         The logarithm of the interval score, so 0.1 is a tenth worse without the rule. A simulation is
              scored on all days against its true R. A real series is scored on its last week against the
              fit made four weeks later, which has every rule, and so leans towards them.
    forecast  The CRPS of log(10 + next week's total), against what was then reported.

"refused" counts the series that cannot be fitted without the rule. The real daily series are those of Johns
Hopkins. The real weekly ones are US states' influenza admissions and Singapore's notified diseases.
A rule that seldom fires needs more series: name it, and give --size 4.
"""

import argparse
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import product
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from common import hopkins_file, quiet_estimate, reference_folder, scores
from scipy import stats

import pymc_rt as rt
from pymc_rt.data import faults, gaps, preparation, rules
from pymc_rt.data.inputs import checked_end
from pymc_rt.data.record import count_record
from pymc_rt.data.settings import Settings
from pymc_rt.estimation.methods import METHODS

DAILY_FAULTS = (
    "weekday",
    "drifting_weekday",
    "dumps",
    "holidays",
    "empty_weekends",
    "irregular",
    "blanks",
    "late",
)
WEEKLY_FAULTS = ("weekly", "switch_to_weekly", ("dumps", "weekly"))
CHRISTMAS = ["2021-12-24", "2021-12-25", "2021-12-26", "2021-12-31", "2022-01-01"]
HOPKINS_ENDS = {"2021-04-20": None, "2022-01-11": CHRISTMAS, "2022-09-12": None}
# The series of each real kind, and by method the most that are fitted for one rule in one kind of data.
REAL_SERIES = {"real daily": 150, "real weekly": 60}
MOST_FITTED = {"robust": 25, "latent": 8}
WEEK = pd.Timedelta(days=7)
# Its cache would hide a change of rule.
faults._explained = faults._explained.__wrapped__


def unchanged(reports):
    return reports.report


# Each rule, and what to put in place of the name that makes it.
OF_BOTH_METHODS = {
    "trickles are gaps": (rules, "TRICKLE_SHARE", 0.0),
    "habitually empty weekdays": (rules, "HABITUAL_SHARE", -1.0),
    "zeros between batches": (rules, "BATCH_SHARE", 2.0),
    "gaps of a habit are alike": (rules, "HABIT_GAPS", 10**6),
    "skipped totals": (gaps, "_drop_skipped_totals", lambda *_: None),
    "the first total's length": (gaps, "_fit_first_total", lambda *_: None),
    "spikes": (rules, "SPIKE_CASES", np.inf),
    "an odd last total": (faults, "_last_total_spike", lambda *_: 0),
    "split totals": (faults, "_join_split_totals", lambda reports: (reports.report, False)),
    "backlogs": (faults, "_join_backlogs", unchanged),
    "weekday factors": (faults, "weekday_factors", lambda ratio, _: np.ones(len(ratio))),
}
OF_THE_ROBUST_METHOD = {
    "wider errors on a holiday's total": (rules, "HOLIDAY_ERROR", 0.0),
    "pooling erratic days": (faults, "_pool_erratic_days", unchanged),
    "assumed history": (preparation, "assumed_history", lambda _, days: np.zeros(days)),
    "wider errors on assumed cases": (rules, "ASSUMED_TO_WIDEN", 2.0),
    "local noise": (rules, "NOISE_DAYS", 1000.0),
    "loose at sharp turns": (rules, "SHARPEST_BEND", 1.0),
    "loose on the last days": (rules, "UNSEEN_DAYS", -(10**6)),
    "stiff within totals": (rules, "LOOSEST_IN_TOTALS", np.inf),
}
RULES = OF_BOTH_METHODS | OF_THE_ROBUST_METHOD


class Case(NamedTuple):
    """The counts go on after `end`, the last day that a fit is given."""

    counts: pd.Series
    end: pd.Timestamp
    options: dict
    true_R: pd.Series | None = None


def simulated(chosen_faults, first_seed):
    kinds = product(("waves", "lockdown"), (5, 100, 5000), chosen_faults)
    for seed, (shape, size, fault) in enumerate(kinds, first_seed):
        late = fault == "late"
        outbreak = rt.simulate(
            shape, days=77, cases=size, faults="weekday" if late else fault, random_seed=seed
        )
        counts, end = outbreak["count"].copy(), outbreak.index[69]
        if late:
            # The simulator would hold back the days after `end`.
            counts.iloc[70] += counts.iloc[67:70].sum()
            counts.iloc[67:70] = 0
        # A file may begin on any weekday, and so within a total.
        yield Case(counts.iloc[seed % 7 :], end, {}, outbreak.R[:end].iloc[seed % 7 :])


def hopkins():
    places = rt.read_counts(hopkins_file())
    for name, (end, holidays) in product(places, HOPKINS_ENDS.items()):
        end = pd.Timestamp(end)
        yield Case(places[name][end - 18 * WEEK :], end, {"start": end - 8 * WEEK, "holidays": holidays})


def weekly():
    folder = reference_folder() / "data" / "weekly"
    flu = pd.read_csv(folder / "flu-admissions.csv.gz", parse_dates=["date"])
    for (_, rows), end in product(flu.groupby("location_name"), pd.to_datetime(["2022-12-03", "2024-01-06"])):
        options = {"start": end - 12 * WEEK, "holidays": "US", "serial_interval": "influenza"}
        yield Case(rows.set_index("date").value.sort_index()[end - 20 * WEEK :], end, options)
    notified = pd.read_csv(folder / "singapore.csv.gz")
    for (_, rows), last in product(notified.groupby("disease"), (100, 200, 300)):
        # Only the order of the weeks matters here.
        counts = pd.Series(rows.count_of_cases.to_numpy(float)[last - 20 : last + 5])
        if len(counts) == 25 and counts.mean() >= 5:
            counts.index = pd.date_range("2015-01-03", periods=25, freq=WEEK)
            yield Case(counts, counts.index[20], {"start": counts.index[8], "serial_interval": "dengue"})


def cases_by_kind(size):
    """In a random order, so that the first on which a rule fires are a fair sample."""
    kinds = {
        "simulated daily": simulated(DAILY_FAULTS, 30_000),
        "simulated weekly": simulated(WEEKLY_FAULTS, 31_000),
        "real daily": hopkins(),
        "real weekly": weekly(),
    }
    for kind, cases in kinds.items():
        cases = [case for case in cases if (case.counts[case.end - 8 * WEEK : case.end] > 0).sum() > 4]
        order = np.random.default_rng(0).permutation(len(cases))
        yield (
            kind,
            [cases[number] for number in order[: max(round(size * REAL_SERIES.get(kind, len(cases))), 1)]],
        )


def without(rule):
    return ExitStack() if rule is None else mock.patch.object(*RULES[rule])


def differ(days, others):
    return not np.array_equal(days["flags"], others["flags"]) or not all(
        np.allclose(days[name], others[name], rtol=0.01, atol=0.01, equal_nan=True) for name in days
    )


def rules_at_work(names, case, method):
    """For each that fires, whether the series can still be prepared without it."""
    record, settings = (
        count_record(case.counts[: case.end]),
        Settings.of({"serial_interval": "Covid-19"} | case.options),
    )
    doubted_end = checked_end(record, settings)

    def modelled_days(rule):
        with without(rule):
            days = METHODS[method].prepare(record, doubted_end, settings)[0]
        # The infectiousness reaches the robust model as its exposure, and the latent model infers its own.
        fields = vars(days[days.model_rows])
        return {name: values for name, values in fields.items() if name not in ("dates", "infectiousness")}

    whole, fired = modelled_days(None), {}
    for rule in names:
        try:
            if differ(modelled_days(rule), whole):
                fired[rule] = True
        except rt.InputError:
            fired[rule] = False
    return fired


def fit_of(case, method, end):
    return quiet_estimate(case.counts[:end], method=method, effort="quick", **case.options)


def losses(case, method, truth, rule):
    """Each day's interval score of R, and the forecast's CRPS, which is NaN if there is no forecast."""
    with without(rule):
        fit = fit_of(case, method, case.end)
    crps = np.nan
    with suppress(rt.InputError):
        draws = np.sort(np.log(10 + fit.forecast_draws(7).sum(axis=1).clip(lower=0).to_numpy()))
        reported = np.log(10 + case.counts[case.end : case.end + WEEK].iloc[1:].clip(lower=0).sum())
        levels = (np.arange(len(draws)) + 0.5) / len(draws)
        crps = 2 * np.mean((draws - reported) * ((draws > reported) - levels))
    return scores(fit.summary(), truth)["interval score"], crps


def changes(names, case, method):
    """By rule, the change of each score. R is compared on the days for which both fits give it."""
    truth = case.true_R
    if truth is None:
        truth = fit_of(case, method, case.end + 4 * WEEK).summary().R[: case.end].tail(7)
    base_R, base_crps = losses(case, method, truth, None)
    for rule in names:
        with suppress(rt.InputError):
            R, crps = losses(case, method, truth, rule)
            both = pd.concat([R, base_R], axis=1).dropna().mean()
            yield rule, {"R": np.log(both.iloc[0] / both.iloc[1]), "forecast": crps - base_crps}


def with_error(changes):
    if len(changes := changes.dropna()) < 2:
        return "".join(f"{change:+.3f} (one)" for change in changes)
    mean, error = changes.mean(), changes.sem()
    return f"{mean:+.3f} ± {error:.3f}" + (
        "*" if abs(mean) > stats.t.ppf(0.975, len(changes) - 1) * error else " "
    )


def trials(names, cases, method, most):
    """For each series and rule: whether it fires, and the changes of score if the series was fitted."""
    fitted = Counter()
    for case in cases:
        with suppress(rt.InputError):
            at_work = rules_at_work(names, case, method)
            wanted = [rule for rule, can_fit in at_work.items() if can_fit and fitted[rule] < most]
            found = dict(changes(wanted, case, method)) if wanted else {}
            fitted.update(list(found))
            for rule in names:
                facts = {"rule": rule, "fires": rule in at_work, "refused": not at_work.get(rule, True)}
                yield facts | {"R": np.nan, "forecast": np.nan} | found.get(rule, {})


def table_of(rows):
    """By rule and method: all the data together, and each kind in which the rule fires."""
    groups = pd.concat([rows.assign(data="all"), rows]).groupby(["rule", "method", "data"])
    table = groups.agg(
        series=("fires", "size"), fires=("fires", "sum"), refused=("refused", "sum"), fitted=("R", "count"),
        R=("R", with_error), forecast=("forecast", with_error),
    )  # fmt: skip
    return table[(table.fires > 0) | (table.index.get_level_values("data") == "all")]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rules", nargs="*", metavar="RULE", help=f"All, or some of: {', '.join(RULES)}")
    parser.add_argument("--size", type=float, default=1.0, help="A factor on the numbers of series and fits")
    arguments = parser.parse_args()
    if unknown := set(arguments.rules) - set(RULES):
        parser.error(f"There is no rule {min(unknown)!r}.")
    names, rows = arguments.rules or list(RULES), []
    for (kind, cases), (method, most) in product(cases_by_kind(arguments.size), MOST_FITTED.items()):
        its_rules = [rule for rule in names if method == "robust" or rule in OF_BOTH_METHODS]
        for row in trials(its_rules, cases, method, max(round(arguments.size * most), 1)):
            rows.append({"method": method, "data": kind} | row)
    print(table_of(pd.DataFrame(rows)).loc[names].to_string())


if __name__ == "__main__":
    main()
