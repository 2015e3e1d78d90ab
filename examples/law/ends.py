"""Learns how often a sudden surge or drop in the last reports turned out to be real.

    python examples/law/ends.py      # Writes pymc_rt/data/ends.json

Each series is cut short where its last report stands out. The change was real if the next reports went
two thirds of its way. The sources are the law's counts and the Johns Hopkins daily cases
outside Europe. It prints how well each source is foretold by the others.
"""

import json

import numpy as np
import pandas as pd
import table
from scipy import special

from pymc_rt.data import ends, rules

MOST_CUTS, RIDGE = 400, 1.0
# Too few large counts leapt over fivefold to learn from, and an epidemic hardly can.
PRIORS = {"size past fivefold by cases due": -2.0}


def as_days(weeks):
    """With each total on the last day of its week."""
    return pd.DataFrame(np.kron(weeks.to_numpy(), np.r_[np.full(6, np.nan), 1.0][:, None]))


def cuts_of(days, step, rng):
    """`days` has a column for each place, and a report at most every `step` days."""
    weeks = days.clip(lower=0).rolling(7, min_periods=1).sum()
    before = weeks.shift(step) * step / 7
    # Only these are worth the closer look. Among daily counts, most have a weekly rhythm for their cause.
    usual = np.maximum(before, days.shift(7).fillna(0))
    is_high, is_low = (
        days > (2.5 if step == 1 else 1.7) * usual + 20,
        (days < np.minimum(before, days.shift(7)) / 2.5) & (before > 5),
    )
    changes = np.log((weeks + 2) / (weeks.shift(7) + 2))
    # An outbreak that seems to end for good may only have stopped being reported.
    is_followed = weeks.shift(-14).notna() & ((weeks.shift(-14) + weeks.shift(-28) > 0) | (before < 20))
    cuts = [
        rng.permutation(np.argwhere(odd & is_followed))[: MOST_CUTS * (4 if step == 1 else 1)]
        for odd in (is_high, is_low)
    ]
    for day, place in np.vstack(cuts):
        values = days.iloc[:, place].to_numpy()
        if day < 28 or (end := ends.odd_end(values[: day + 1], np.zeros(day + 1, dtype=bool))) is None:
            continue
        later = values[day + 1 : day + 15].clip(0)
        # A fortnight of nothing, where many cases were due, is a longer silence and settles nothing.
        if np.isnan(later[:7]).all() or (not np.nansum(later) and 7 * end.due > 20):
            continue
        # After a drop, the first week may hold its cases, so the second tells the level.
        first, second = np.nansum(later[:7]) / 7, np.nansum(later[7:]) / 7
        # After a surge, another batch may follow, so the level is that of the middle day.
        typical = np.median(np.nan_to_num(later[:7])) if not end.are_totals else first
        level = typical if end.fault == "backlog" else (first + second) / 2
        middle = max(end.due ** (1 / 3) * end.rate ** (2 / 3), end.due / 4)
        if end.fault == "unreported":
            # No cases at all were real only if hardly any followed.
            middle = min(middle, rules.IMPLAUSIBLE_CASES / 7)
        yield end.traits | {
            "kind": end.kind,
            "real": level > middle if end.fault == "backlog" else level < middle,
            "shared": np.clip(changes.iloc[day].drop(days.columns[place]).median(), -0.5, 1.0),
            "totals": end.are_totals,
            "caught up": np.nan
            if end.fault != "unreported" or not second
            else (first > second + end.due * end.days / 14) * 1.0,
        }


def logistic(x, real, offset=0.0, prior=0.0):
    weights = np.zeros(x.shape[1])
    for _ in range(25):
        chance = special.expit(x @ weights + offset)
        curvature = x.T * (chance * (1 - chance)) @ x + RIDGE * np.eye(len(weights))
        weights += np.linalg.solve(curvature, x.T @ (real - chance) - RIDGE * (weights - prior))
    return weights


def main():
    rng = np.random.default_rng(0)
    series = {
        name: (as_days(weeks), 7)
        for name, (weeks, is_level) in table.sources().items()
        if not (is_level or "invented" in name or name == "covid cases")
    }
    series["covid cases"] = (daily := table.hopkins_days()), 1
    # Other weekly series are final ones, from which backlogs have been taken out.
    for day in ("WED", "SAT"):
        series[f"covid weeks to {day}"] = as_days(daily.resample(f"W-{day}").sum()), 7
    rows = pd.concat(
        {name: pd.DataFrame(cuts_of(*found, rng)) for name, found in series.items()}, names=["source", None]
    )
    traits = [name for name in rows if name not in ("kind", "real", "shared", "totals", "caught up")]
    prior = np.array([PRIORS.get(name, 0.0) for name in traits])
    learnt, rows = {}, rows.assign(odds=0.0, unseen=np.nan)
    for kind in rows["kind"].unique():
        chosen = (rows["kind"] == kind).to_numpy()
        x, real = rows.loc[chosen, traits].to_numpy(float), rows.loc[chosen, "real"].to_numpy(float)
        weights, sources = logistic(x, real, prior=prior), rows.index.get_level_values("source")[chosen]
        learnt[kind], rows.loc[chosen, "odds"] = (
            dict(zip(traits, weights.round(3).tolist(), strict=True)),
            x @ weights,
        )
        # Daily reports have one source, whose halves then stand in for two.
        folds = sources if sources.nunique() > 1 else np.arange(len(x)) % 2
        unseen = {fold: logistic(x[folds != fold], real[folds != fold], prior=prior) for fold in set(folds)}
        rows.loc[chosen, "unseen"] = special.expit(
            [row @ unseen[fold] for row, fold in zip(x, folds, strict=True)]
        )
    surges = rows[rows["kind"].str.startswith("surge")].dropna(subset="shared")
    learnt["shared"] = (
        logistic(surges[["shared"]].to_numpy(), surges["real"].to_numpy(float), surges["odds"].to_numpy())
        .round(3)
        .item()
    )
    caught_up = rows[~rows["real"]].groupby("totals")["caught up"].mean().round(2)
    learnt["caught up"] = {"days": caught_up[False], "totals": caught_up[True]}
    ends.WEIGHTS.write_text(json.dumps(learnt, indent=1) + "\n", encoding="utf-8")
    rows["Brier"] = (rows["unseen"] - rows["real"]) ** 2
    summary = rows.groupby(["kind", "source"]).agg(
        ends=("real", "size"), real=("real", "mean"), foretold=("unseen", "mean"), Brier=("Brier", "mean")
    )
    print(summary.round(2).to_string())


if __name__ == "__main__":
    main()
