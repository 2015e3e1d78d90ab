"""Scores the priors of the correction, on seasons before those of the hubs' benchmark.

    python examples/law/correction.py TABLE.npz [NAME=VALUE ...]

Each series is forecast by a law that never saw its family of sources. A figure is the score of four weeks'
quantiles over that of the same law without a correction. Each NAME=VALUE is tried beside the shipped priors.
"""

import sys
from unittest import mock

import fit
import numpy as np
import pandas as pd
import table

from pymc_rt.estimation.history import of_the_others
from pymc_rt.forecasting import law
from pymc_rt.forecasting.correction import Priors, Weekly, corrections

EVERY, FIRST_WEEK = 2, 30
# The codes of the states whose Covid-19 admissions are filed under their abbreviations.
STATES = {
    "AZ": "04", "CA": "06", "CO": "08", "FL": "12", "GA": "13", "IL": "17", "KY": "21", "MA": "25",
    "MI": "26", "MN": "27", "NC": "37", "NM": "35", "NY": "36", "OR": "41", "TX": "48", "WA": "53",
}  # fmt: skip


def cases():
    """By name: the family, the values, whether they are levels, and a predictor."""
    found = {name: values for name, (values, _) in table.sources().items()}
    codes, flu = list(STATES.values()), found["flu admissions"].loc["2022-10":]
    covid = (
        found["covid admissions"].droplevel("disease", axis=1).rename(columns=STATES).loc["2022-10":"2024-04"]
    )
    noise = pd.DataFrame(np.random.default_rng(0).lognormal(0, 0.3, flu.shape), flu.index, flu.columns)
    return {
        "flu with visits": ("US influenza", flu[codes], False, found["flu visits"]),
        "flu with noise": ("US influenza", flu[codes], False, noise),
        "one state with visits": ("US influenza", flu[["36"]], False, found["flu visits"]),
        "one state with noise": ("US influenza", flu[["36"]], False, noise),
        "covid with visits": ("Covid-19", covid[codes], False, found["covid visits"]),
        "covid visits": ("Covid-19", found["covid visits"][codes], True, None),
        "rsv visits": ("Germany and RSV", found["rsv visits"][codes], True, None),
    }


def loss(values, is_level, predictor, priors):
    """With no priors, there is no correction."""
    total, other = 0.0, None if predictor is None else predictor.reindex_like(values)
    for week in range(FIRST_WEEK, len(values) - 4, EVERY):
        known = values.iloc[: week + 1].loc[:, values.iloc[week].notna()]
        if known.empty:
            continue
        pasts = np.array([law.laid_out(column.to_numpy()) for _, column in known.items()])
        peers = (
            of_the_others(law.recent_changes(pasts, is_level))
            if len(pasts) > 2
            else np.full(law.PEER_WEEKS, np.nan)
        )
        found = law.shipped_law()(
            law.inputs_of(pasts, np.full(len(pasts), is_level), np.tile(peers, (len(pasts), 1)))
        )
        if priors is not None:
            places = [
                Weekly(
                    column.to_numpy(),
                    is_level,
                    {} if other is None else {"": other[name].to_numpy()[: week + 1]},
                )
                for name, column in known.items()
            ]
            found = found._replace(
                median=found.median + [own.shifts[0] for own in corrections(places, priors)]
            )
        offset = law.offset_of(pasts, is_level)[:, None, None]
        changes = fit.quantiles(found)[:, :4]
        outcome = values[known.columns].to_numpy()[week + 1 : week + 5].T[..., None]
        error = outcome + offset - (pasts[:, -1, None, None] + offset) * np.exp(changes)
        total += np.nansum(
            error
            * (fit.LEVELS - (error < 0))
            / np.sqrt(values[known.columns].mean().to_numpy())[:, None, None]
        )
    return total


def main(path, *changes):
    inputs, change, weight, source = fit.load(path)
    tried = {"shipped": Priors()}
    tried |= {text: Priors(**{text.split("=")[0]: float(text.split("=")[1])}) for text in changes}
    laws, scores = {}, {}
    for name, (family, *data) in cases().items():
        if family not in laws:
            seen = ~np.isin(source, fit.FAMILIES[family])
            laws[family] = fit.fitted(inputs[seen], change[seen], weight[seen], seeds=1)
        with mock.patch.object(law, "shipped_law", return_value=laws[family]):
            uncorrected = loss(*data, None)
            scores[name] = {label: loss(*data, priors) / uncorrected for label, priors in tried.items()}
    print(pd.DataFrame(scores).T.round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
