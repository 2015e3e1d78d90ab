"""Small latent models with every kind of term."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rt.models.latent.data import Choices, LatentData, SignalData
from pymc_rt.steps.chains import ThreadedChains
from pymc_rt.steps.latent.arrays import TermArrays
from pymc_rt.steps.latent.chain import LatentChain

GENERATION, DELAY = np.array([0.3, 0.5, 0.2]), np.array([0.2, 0.5, 0.3])


def counts(last_days, values, days, **options):
    """With a total on day 3 and an uncertain truncation."""
    last = np.array(last_days)
    share, effects = np.ones(days), np.zeros((days, 1))
    share[-2:], effects[-2:, 0] = (0.8, 0.4), (0.1, 0.3)
    signal = SignalData(
        DELAY, np.where(last == 3, 2, last), last, np.array(values, dtype=float), 0.02 * (last == days - 1),
        np.full(len(last), 0.05), np.ones(len(last)), share, effects,
    )  # fmt: skip
    return replace(signal, **options)


def levels(read_on, values, days, censored, **options):
    last, ones = np.array(read_on), np.ones(len(read_on))
    signal = SignalData(
        DELAY[::-1], last, last, np.array(values, dtype=float), 0 * ones, 0.05 * ones, 2 * ones,
        np.ones(days), np.zeros((days, 0)), np.array(censored), unit=3.0, sets_scale=False,
    )  # fmt: skip
    return replace(signal, **options)


def data_of(*signals, level=6.0, holidays=(), covariates=None, **choices):
    days = np.arange(len(signals[0].share))
    return LatentData(
        pd.Index(days, name="date"), GENERATION, level * np.ones(len(days)), np.full(len(days), 0.5), signals,
        np.isin(days, holidays), pd.DataFrame(covariates), Choices(**choices),
    )  # fmt: skip


def watched_positions(terms):
    marks = terms.table.watched(np.ones(terms.days, dtype=bool))
    return np.concatenate([terms.positions[name][each] for name, each in marks.items()])


def own_draws(table, rng, tune, draws, thin=1):
    """The free variables of one chain, by chain and draw."""
    terms = TermArrays(table)
    run = ThreadedChains([LatentChain(terms, rng)], [rng], draws, watched_positions(terms))
    run.tune(tune)
    run.run_to(draws * thin)
    return terms.unpack(run.rows)
