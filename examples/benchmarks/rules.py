"""What each hand-set rule earns: the robust method's scores with that rule removed.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/rules.py ["a rule" ...]

Simulated outbreaks, with every reporting fault, give the log interval score of R. Johns Hopkins windows give
that score and the percentage of days missed in their last week, against the fit made four weeks later; and
the error of next week's total, in logarithms, under the last R carried on. Only the cases whose prepared days
a rule changes are fitted again, with one short chain, and the table gives their mean change.

These are the gains on 60 outbreaks and 402 windows, as measured with version 0.3. A gain of 0.1 means that
the score is a tenth worse without the rule. A star marks over two standard errors, and the number of cases
is in brackets. The last column is the rise in real days missed, in percentage points.

    Rule                               Simulated     Real           Missed
    Earlier cases are assumed          2.41* (58)
    Their error is wider               0.18* (58)    -0.22 (5)      0
    Weekday factors                    0.38* (16)    0.41* (270)    2.2*
    Habitually empty weekdays          0.43* (2)     0.02 (13)      0
    Trickles are gaps                                0.07 (48)      2.7*
    Zeros between batches are gaps     1.54 (4)      0.08 (65)      4.0
    The gaps of a habit are alike      0.00 (2)      0.04 (66)      2.8
    The first total's length           0.03 (6)      0.03 (33)      1.7
    Skipped totals                                   -0.16 (4)      0
    Split totals                                     0.62* (10)     14
    Backlogs                           0.39* (8)     0.09* (140)    1.1
    Spikes                             0.01 (6)      0.17* (163)    3.4*
    A spike is sudden                                0.12 (12)      6.0
    An odd last total                                0.14 (5)       5.7
    Erratic days are pooled                          0.11* (66)     0.6
    Local noise                        0.04 (59)     0.00 (343)     -0.4
    R is looser at sharp turns         0.11* (60)    0.03* (347)    -0.3
    R is looser on the last days       -0.01 (60)    -0.20* (345)   1.3*
    R is stiffer within totals         0.32 (4)      0.02 (52)      -0.8

The looser last days buy coverage with width. The rule for skipped totals stays because a week without a
report would otherwise halve the next total's daily rate.
"""

import hashlib
import sys
from contextlib import ExitStack, suppress
from functools import partial
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
from common import hopkins_file, in_parallel, quiet_estimate, scores

import pymc_rt as rt
from pymc_rt.data import faults, gaps, preparation, rules
from pymc_rt.data.inputs import prepared
from pymc_rt.data.settings import Settings
from pymc_rt.estimation.methods import METHODS

FAULTS = (
    "weekday drifting_weekday dumps holidays empty_weekends irregular weekly switch_to_weekly blanks late"
)
ENDS = ("2021-04-20", "2022-09-12")


def unchanged(reports):
    return reports.report


# Each rule, and what to put in place of the names that make it.
WITHOUT = {
    "trickles are gaps": [(rules, "TRICKLE_SHARE", 0.0)],
    "habitually empty weekdays": [(rules, "HABITUAL_SHARE", -1.0)],
    "zeros between batches": [(rules, "BATCH_SHARE", 2.0)],
    "gaps of a habit are alike": [(rules, "HABIT_GAPS", 10**6)],
    "skipped totals": [(gaps, "_drop_skipped_totals", lambda *_: None)],
    "the first total's length": [(gaps, "_fit_first_total", lambda *_: None)],
    "spikes": [(rules, "SPIKE_CASES", np.inf)],
    "a spike is sudden": [(rules, "SUDDEN_SHARE", -np.inf)],
    "an odd last total": [(faults, "_last_total_spike", lambda *_: 0)],
    "split totals": [(faults, "_join_split_totals", lambda reports: (reports.report, False))],
    "slow backlogs": [(faults, "slow_backlogs", lambda *_: [])],
    "the tail of a fall": [(rules, "FADING_SHARE", 0.0)],
    "backlogs": [(faults, "_join_backlogs", unchanged)],
    "pooling erratic days": [(faults, "_pool_erratic_days", unchanged)],
    "weekday factors": [(faults, "weekday_factors", lambda ratio, _: np.ones(len(ratio)))],
    "assumed history": [(preparation, "assumed_history", lambda _, days: np.zeros(days))],
    "wider errors on assumed cases": [(rules, "ASSUMED_TO_WIDEN", 2.0)],
    "local noise": [(rules, "LEAST_NOISE", 1e6)],
    "loose at sharp turns": [(rules, "SHARPEST_BEND", 1.0)],
    "loose on the last days": [(rules, "UNSEEN_DAYS", -(10**6))],
    "stiff within totals": [(rules, "LOOSEST_IN_TOTALS", np.inf)],
}


def digest(counts, start):
    case = prepared(
        counts, None, METHODS["robust"], Settings.of({"serial_interval": "Covid-19", "start": start})
    )
    return hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in vars(case.days).values())).digest()


def summary_of(counts, start):
    return quiet_estimate(counts, start=start, chains=1, draws=390).summary()


def losses(counts, start, truth, next_week):
    summary = summary_of(counts, start)
    by_day = scores(summary, truth)
    score = np.log(by_day["interval score"].mean())
    if next_week is None:
        return {"simulated": score}
    last = summary.dropna(subset="R").iloc[-1]
    ahead = np.arange(1, 8) + (summary.index[-1] - last.name).days
    predicted = (last.denoised * np.exp(last.growth_rate.clip(-0.2, 0.2) * ahead)).sum()
    error = abs(np.log((predicted + 10) / (next_week + 10)))
    return {"hindsight": score, "days missed": 100 - by_day.coverage.mean(), "next week": error}


def without(rule):
    stack = ExitStack()
    for patch in WITHOUT[rule]:
        stack.enter_context(mock.patch.object(*patch))
    return stack


def rules_at_work(names, counts, start):
    found = []
    with suppress(rt.InputError):
        whole = digest(counts, start)
        for rule in names:
            with without(rule), suppress(rt.InputError):
                found += [rule] * (digest(counts, start) != whole)
    return found


def changes(names, task):
    if not (names := rules_at_work(names, *task[:2])):
        return []
    base, rows = losses(*task), []
    for rule in names:
        with without(rule):
            rows += [
                {"rule": rule, "kind": kind, "change": loss - base[kind]}
                for kind, loss in losses(*task).items()
            ]
    return rows


def real_changes(names, task):
    counts, end = task
    start, coming = end - pd.Timedelta(days=55), counts[end:].iloc[1:].clip(lower=0)
    if not (names := rules_at_work(names, counts[:end], start)):
        return []
    # Half a fortnight, where one week has too few reports to tell.
    next_week = coming[:7].sum() if (coming[:7] > 0).sum() > 2 else coming[:14].sum() / 2
    try:
        hindsight = summary_of(counts[: coming.index[27]], start).R[:end].tail(7)
    except rt.InputError:
        return []
    return changes(names, (counts[:end], start, hindsight, next_week))


def main(names):
    tasks = []
    for seed, (shape, size, fault) in enumerate(
        product(("waves", "lockdown"), (5, 100, 5000), FAULTS.split()), 30_000
    ):
        truth = rt.simulate(shape, days=84, cases=size, faults=fault, random_seed=seed)
        tasks.append((truth["count"], None, truth.R, None))
    frame = rt.read_counts(hopkins_file())
    real = [(frame[name], pd.Timestamp(end)) for name, end in product(frame.columns, ENDS)]
    cases = in_parallel(partial(changes, names), tasks) + in_parallel(partial(real_changes, names), real)
    rows = pd.DataFrame([row for rows in cases for row in rows])
    table = rows.groupby(["rule", "kind"], sort=False).change.agg(["count", "mean", "sem"]).unstack()
    print(f"{len(tasks)} simulated and {len(real)} real cases. A positive change means that the rule helps.")
    print(table.swaplevel(axis=1).sort_index(axis=1).reindex(names).round(3))


if __name__ == "__main__":
    main(sys.argv[1:] or list(WITHOUT))
