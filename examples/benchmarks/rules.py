"""What each hand-set rule earns: the robust method's scores with that rule removed.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/rules.py

Simulated outbreaks, with every reporting fault, give the log interval score of R. Johns Hopkins windows give
the error of next week's total, in logarithms, under the last R carried on. Only the cases whose prepared
days a rule changes are fitted again, with one short chain, and the table gives their mean change.
"""

import hashlib
from contextlib import ExitStack
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
from common import hopkins_file, in_parallel, quiet_estimate, scores

import pymc_rt as rt
from pymc_rt.delays.serial_interval import as_serial_interval
from pymc_rt.estimation.estimate import prepared
from pymc_rt.estimation.methods import METHODS
from pymc_rt.estimation.settings import Settings
from pymc_rt.reporting import faults, gaps, preparation, rules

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
    "split totals": [(faults, "_join_split_totals", unchanged)],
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
    case = prepared(counts, None, METHODS["robust"], Settings(as_serial_interval(None), start, None))
    return hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in vars(case.days).values())).digest()


def loss(counts, start, truth):
    fit = quiet_estimate(counts, start=start, chains=1, draws=390)
    summary = fit.summary()
    if isinstance(truth, pd.Series):
        return np.log(scores(summary, truth)["interval score"].mean())
    last = summary.dropna(subset="R").iloc[-1]
    ahead = np.arange(1, 8) + (summary.index[-1] - last.name).days
    predicted = (last.denoised * np.exp(last.growth_rate.clip(-0.2, 0.2) * ahead)).sum()
    return abs(np.log((predicted + 10) / (truth + 10)))


def changes(task):
    counts, start, truth = task
    kind, rows = "simulated" if isinstance(truth, pd.Series) else "real", []
    try:
        whole, base = digest(counts, start), loss(counts, start, truth)
    except rt.InputError:
        return []
    for rule, patches in WITHOUT.items():
        with ExitStack() as stack:
            for patch in patches:
                stack.enter_context(mock.patch.object(*patch))
            try:
                if digest(counts, start) != whole:
                    rows.append({"rule": rule, "kind": kind, "change": loss(counts, start, truth) - base})
            except rt.InputError:
                rows.append({"rule": rule, "kind": kind, "change": np.nan})
    return rows


def main():
    tasks = []
    for seed, (shape, size, fault) in enumerate(
        product(("waves", "lockdown"), (5, 100, 5000), FAULTS.split()), 30_000
    ):
        truth = rt.simulate(shape, days=84, cases=size, faults=fault, random_seed=seed)
        tasks.append((truth["count"], None, truth.R))
    frame = rt.read_counts(hopkins_file())
    for name, end in product(frame.columns[::4], map(pd.Timestamp, ENDS)):
        # Half a fortnight, where one week has too few reports to tell.
        coming = frame[name][end:].iloc[1:].clip(lower=0)
        truth = coming[:7].sum() if (coming[:7] > 0).sum() > 2 else coming[:14].sum() / 2
        tasks.append((frame[name][:end], end - pd.Timedelta(days=55), truth))
    rows = pd.DataFrame([row for rows in in_parallel(changes, tasks) for row in rows])
    table = rows.groupby(["rule", "kind"], sort=False).change.agg(["size", "mean", "sem"]).unstack()
    print(f"{len(tasks)} cases. A positive change means that the rule helps.")
    print(table.swaplevel(axis=1).sort_index(axis=1).reindex(WITHOUT).round(3))


if __name__ == "__main__":
    main()
