"""Fits the forecast's law to the table that `table.py` builds.

    python examples/law/fit.py TABLE.npz            # Writes pymc_rt/forecasting/law.json
    python examples/law/fit.py TABLE.npz --forms    # Scores other forms, leaving out one source at a time

The loss is the pinball loss of the change in log(value + offset). Real sources count alike, and a week
counts for more the higher it stands in its own series, since those weeks decide a forecast's worth.
"""

import hashlib
import json
import sys

import numpy as np
import pandas as pd
from scipy import stats

from pymc_rt.forecasting import law

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
SCORES = stats.norm.ppf(LEVELS)
BODY, TAIL = law.body_and_tail(SCORES)
HIDDEN, SEEDS, EPOCHS, BATCH, RATE, DECAY = 32, 5, 8, 256, 0.004, 0.3
# Few weeks tell of the tails, so they are held near Student's.
TAIL_DECAY = 10.0
# By knot. Near weeks matter most, and far ones have larger errors.
BY_WEEK = np.array([1.5, 1.2, 1.0, 0.8, 0.3, 0.15, 0.1, 0.1, 0.1, 0.1])
# Invented epidemics never run out of people, and so say nothing of later weeks.
INVENTED_WEEKS = 6
# How much each counts beside a real source. Only the first has textbook outbreaks.
SHARES = {"invented epidemics": 3.0, "invented fast epidemics": 0.3, "invented endemics": 0.4}
FORMS = {
    "the law": {},
    "no hidden layer": {"hidden": 0},
    "96 hidden units": {"hidden": 96},
    "no earlier years": {"without": ("years", "usual", "like change")},
    "no other places": {"without": ("others",)},
    "no older diseases": {"unseen": ("childhood diseases", "rarer diseases")},
}
# Sources that follow the same epidemics are left out together.
FAMILIES = {
    "US influenza": ["flu admissions", "flu visits", "ili"],
    "Covid-19": ["covid visits", "covid admissions", "covid cases"],
    "Germany and RSV": ["german flu", "german illness", "rsv visits"],
    "older diseases": ["childhood diseases", "rarer diseases"],
}
CREDITS = [
    "US CDC (NHSN, NSSP), by way of cdcepi/FluSight-forecast-hub (MIT)",
    "US CDC (NSSP), by way of CDCgov/covid19-forecast-hub and CDCgov/rsv-forecast-hub (Apache-2.0)",
    "US CDC (ILINet, a work of the US government), by way of reichlab/flusion",
    "Robert Koch-Institut, Influenzafaelle in Deutschland and GrippeWeb (CC BY 4.0)",
    "NSSAC/IDOBE (CC BY 4.0)",
    "Johns Hopkins University CSSE, CSSEGISandData/COVID-19 (CC BY 4.0)",
    "Simulated epidemics and endemic diseases, from examples/law/table.py",
]


def load(path):
    with np.load(path) as table:
        weeks, future, is_level, source = (table[name] for name in ("weeks", "future", "is_level", "source"))
        inputs = pd.DataFrame(law.inputs_of(weeks, is_level, table["peers"]))
    offset = law.offset_of(weeks, is_level)[:, None]
    change = np.log((future + offset) / (weeks[:, -1:] + offset))
    change[np.char.endswith(source, "epidemics"), INVENTED_WEEKS:] = np.nan
    height = np.sqrt(
        (np.nanmean(weeks[:, -2:], axis=1) + offset[:, 0]) / (np.nanmean(weeks, axis=1) + offset[:, 0])
    )
    weight = pd.Series(height.clip(0.3, 3))
    size = (weight * np.nanmean(abs(change[:, :4]), axis=1)).groupby(source).transform("sum")
    weight *= pd.Series(source).map(SHARES).fillna(1.0) / size
    return inputs, change, (weight / weight.mean()).to_numpy(), source


def quantiles(changes):
    """By row, week and level."""
    return law.Changes(*(values[..., None] for values in changes)).at(SCORES)


def network(x, change, weight, hidden, seed):
    """By Adam, with a falling rate and decaying weights."""
    rng, outputs, change = np.random.default_rng(seed), 5 * len(law.KNOTS), change[:, law.KNOTS - 1]
    parts = [
        np.zeros((x.shape[1], outputs)),
        rng.normal(0, 0.15, (x.shape[1], hidden)),
        np.zeros((hidden, outputs)),
    ]
    linear, inward, outward = parts
    linear[-1, len(law.KNOTS) : 3 * len(law.KNOTS)] = np.tile(np.log(law.KNOTS) / 3 - 1.5, 2)
    moments, steps = [np.zeros((2, *each.shape)) for each in parts], EPOCHS * (len(x) // BATCH)
    batches = np.concatenate([rng.permutation(len(x)) for _ in range(EPOCHS)])[: steps * BATCH].reshape(
        steps, -1
    )
    for step, rows in enumerate(batches, 1):
        units = np.tanh(x[rows] @ inward)
        median, *logs = np.hsplit(x[rows] @ linear + units @ outward, 5)
        below, above, lower_tail, upper_tail = np.exp(logs)
        error = change[rows, :, None] - quantiles(law.Changes(median, below, above, lower_tail, upper_tail))
        slope = ((error < 0) - LEVELS) * np.isfinite(error) * np.outer(weight[rows], BY_WEEK)[..., None]
        low, high = SCORES < 0, SCORES > 0
        tails = below * lower_tail * (slope @ (TAIL * low)), above * upper_tail * (slope @ (TAIL * high))
        scales = below * (slope @ (BODY * low)) + tails[0], above * (slope @ (BODY * high)) + tails[1]
        of_outputs = np.hstack([slope.sum(axis=-1), *scales, *tails])
        gradients = (
            x[rows].T @ of_outputs,
            x[rows].T @ (of_outputs @ outward.T * (1 - units**2)),
            units.T @ of_outputs,
        )
        rate = RATE * (1 - step / steps)
        for part, (mean, square), gradient in zip(parts, moments, gradients, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.001 * (gradient**2 - square)
            part -= rate * (mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8))
            part *= 1 - rate * DECAY * (part is not linear)
        for part in (linear, outward):
            part[:, 3 * len(law.KNOTS) :] *= 1 - rate * TAIL_DECAY
    return parts


def fitted(inputs, change, weight, seeds=SEEDS, hidden=HIDDEN, without=()):
    """The mean of several networks, which is one with all their hidden units."""
    names = [name for name in inputs if not any(word in name for word in without)]
    nets = [network(inputs[names].to_numpy(), change, weight, hidden, seed) for seed in range(seeds)]
    linear, inward, outward = zip(*nets, strict=True)
    return law.Law(
        "", names, np.mean(linear, axis=0), np.hstack(inward), np.vstack(outward) / seeds, None, CREDITS
    )


def with_paths(found, inputs, change):
    """How the weeks' errors go together, in the smoother series, whose errors are the epidemic's own."""
    rows = np.isfinite(change).all(axis=1) & (inputs["roughness"] < inputs["roughness"].quantile(0.25))
    (median, below, above, *_), change = found(inputs[rows]), change[rows]
    scores = stats.norm.ppf(
        stats.t.cdf((change - median) / np.where(change < median, below, above), law.DEGREES)
    )
    return found._replace(correlation=np.corrcoef(scores.T))


def compare_forms(inputs, change, weight, source, forms=FORMS):
    """On sources that the law never saw: its loss over that of no change at all, and its coverage."""
    table = {}
    for form, options in forms.items():
        for family, names in FAMILIES.items():
            tested = np.isin(source, names)
            seen = ~tested & ~np.isin(source, options.get("unseen", ()))
            settings = {name: value for name, value in options.items() if name != "unseen"}
            found = fitted(inputs[seen], change[seen], weight[seen], seeds=1, **settings)
            all_errors = change[tested, :, None] - quantiles(found(inputs[tested]))
            for span, weeks in {"1 to 4": slice(4), "9 to 26": slice(8, None)}.items():
                error, weights = all_errors[:, weeks], weight[tested, None]
                loss = np.nansum(weights * (2 * error * (LEVELS - (error < 0))).mean(axis=-1))
                table[span, family, form] = {
                    "loss": loss / np.nansum(weights * abs(change[tested, weeks])),
                    "coverage": ((error[..., 0] > 0) & (error[..., -1] < 0)).sum()
                    / np.isfinite(error[..., 0]).sum(),
                }
    table = pd.DataFrame(table).T
    print(table["loss"].unstack().round(3).to_string(), table.groupby(level=[0, 2]).mean().round(3), sep="\n")


def main(path, *flags):
    inputs, change, weight, source = load(path)
    if "--forms" in flags:
        return compare_forms(inputs, change, weight, source)
    saved = with_paths(fitted(inputs, change, weight), inputs, change)._asdict()
    saved |= {name: np.round(saved[name], 4).tolist() for name in law.Law._fields[2:-1]}
    saved["name"] = hashlib.sha256(json.dumps(saved).encode()).hexdigest()[:12]
    lines = (
        f"{json.dumps(name)}: {json.dumps(value, separators=(',', ':'))}" for name, value in saved.items()
    )
    law.WEIGHTS.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    print(f"Wrote the law {saved['name']}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
