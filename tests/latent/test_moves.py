"""Each move of the latent sampler alone, from many independent exact draws of a posterior.

Unknowns drawn from the prior are an exact posterior draw for data that are then drawn from them (Geweke
2004). So a right move changes the mean of no function of the two, however slowly it mixes.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pymc_rt.models.latent import formulas
from pymc_rt.models.latent.table import Scale
from pymc_rt.models.latent.terms import table_of
from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.models.renewal.law import Transmission, fixed_variance
from pymc_rt.steps.kernels.latent import conditionals, laws, sweep
from pymc_rt.steps.latent.arrays import TermArrays
from pymc_rt.steps.latent.chain import LatentChain
from tests.exact import STANDARD_ERRORS
from tests.latent import small

DAYS, LEVEL, DRAWS = 14, 300.0, 8000
REPORTED, READ = [0, 1, *range(3, 9), *range(10, DAYS)], [1, 4, 4, 8, 11, 13]
LIMIT = np.log(2 * LEVEL)


def table():
    """Its priors are narrow, so that one surrogate serves all its draws, and its rare events are common."""
    narrow = dict.fromkeys(
        ("report_noise", "level_noise", "superspreading", "shared_clustering"), (0.12, 0.5)
    )
    narrow |= dict.fromkeys(("lasting_error", "share_drift"), (0.03, 0.5))
    data = small.data_of(
        small.counts(REPORTED, np.full(len(REPORTED), LEVEL), DAYS, delay=np.array([0.6, 0.4])),
        small.levels(READ, np.full(len(READ), 3 * LEVEL), DAYS, [False] * len(READ), drifts=True),
        level=LEVEL, steadiness=(8.0, 0.02), turn_shares=(0.1, 0.3), jump_scale=0.1, turn_scale=4.0, **narrow,
    )  # fmt: skip
    whole = table_of(data)

    def narrowed(scale):
        return replace(scale, factor=np.where(np.equal(scale.power, 0), 0.1, 1) * scale.factor)

    unknowns = [
        replace(each, scale=narrowed(each.scale) if each.scale.scalar else Scale(0.2))
        if each.wide is None
        else replace(
            each, scale=narrowed(each.scale), wide=replace(each.wide, scale=narrowed(each.wide.scale))
        )
        for each in whole.unknowns
    ]
    return replace(whole, unknowns=tuple(unknowns))


def named(terms, state):
    """The model's variables, with the draws along the first axis."""
    table = terms.table
    values = {
        each.name: state["theta"][:, terms.at[each.name]].reshape(-1, *each.start.shape)
        for each in (*table.unknowns, table.infections)
    }
    values |= {name: state["scalars"][:, at] for name, at in terms.scalar_at.items()}
    return values | {name: draws for name, (_, draws) in formulas.derived(table, values).items()}


def linear_scales(terms, state):
    linear, chosen = terms.linear, (np.arange(len(terms.linear.day)), state["wide"])
    scalar = np.take_along_axis(state["scalars"], linear.scalar[chosen].astype(int), axis=1)
    return linear.factor[chosen] * scalar ** linear.power[chosen]


def linear_matrix(terms):
    rows, matrix = terms.linear.rows, np.zeros((terms.renewal.first_x,) * 2)
    matrix[np.repeat(np.arange(len(matrix)), np.diff(rows.start)), rows.column] = rows.weight
    return matrix


def means_and_variances(terms, state):
    """By draw and observation, in the kernel's order."""
    values, streams = named(terms, state), terms.table.streams
    order = np.argsort(np.concatenate([each.last_day for each in streams]), kind="stable")
    means = np.hstack([formulas.means(terms.table, each, values) for each in streams])[:, order]
    variances = np.hstack([formulas.variances(each, values) for each in streams])[:, order]
    return means, np.take_along_axis(variances, state["component"][..., None], axis=-1)[..., 0]


@cache
def exact_draws():
    terms, rng = TermArrays(table()), np.random.default_rng(0)
    linear, observations, shape = terms.linear, terms.observations, (DRAWS, len(terms.linear.day))
    drawn = [
        rng.gamma(a, 1 / b, DRAWS) if family == "Gamma" else rng.lognormal(a, b, DRAWS)
        for family, (a, b) in (each.prior for each in terms.table.scalars)
    ]
    student = linear.degrees / rng.chisquare(linear.degrees.clip(1), shape)
    state = {
        "scalars": np.column_stack([np.ones(DRAWS), *drawn]),
        "wide": 1 * (rng.random(shape) * (1 + linear.odds) < linear.odds),
        "mixing": np.choose(linear.law, [1.0, rng.exponential(2, shape), student]),
        "component": np.argmax(
            observations.log_weight + rng.gumbel(size=(DRAWS, len(terms.span), 3)), axis=-1
        ),
    }
    sizes = rng.normal(0, np.sqrt(state["mixing"]) * linear_scales(terms, state)) - linear.rows.offset
    state["theta"] = np.hstack([np.linalg.solve(linear_matrix(terms), sizes.T).T, np.zeros((DRAWS, DAYS))])
    with np.errstate(all="ignore"):
        values = named(terms, state)
        weights = np.array(small.GENERATION)
        state["theta"][:, -DAYS:] = RenewalRV(fields=Transmission._fields[:4]).rng_fn(
            rng, fixed_variance(weights, DAYS), values["superspreading"], values["clustering"],
            np.log(values["R"]), terms.table.imported, formulas.past(terms.table, values).last(len(weights)),
            weights, None,
        )  # fmt: skip
        mean, variance = means_and_variances(terms, state)
        count = rng.poisson(np.nan_to_num(rng.gamma(1 / variance, variance * mean)).clip(max=1e9))
        level, is_count = rng.normal(np.log(mean), np.sqrt(variance)), observations.family == laws.COUNT
    family = np.where(is_count, laws.COUNT, np.where(level < LIMIT, laws.CENSORED, laws.LEVEL))
    value = np.where(is_count, count, level.clip(LIMIT))
    # Choosing draws by their data biases none.
    kept = (count[:, is_count].max(axis=1) < 1e5) & (level[:, ~is_count].max(axis=1) < 14)
    return {name: each[kept] for name, each in state.items()}, family[kept], value[kept]


def statistics(terms, state, family, value, with_mixing):
    x, logs, values = state["theta"][:, -DAYS:], np.log(state["scalars"][:, 1:]), named(terms, state)
    linear = state["theta"][:, :-DAYS] @ linear_matrix(terms).T + terms.linear.rows.offset
    sizes, (mean, variance) = abs(linear) / linear_scales(terms, state), means_and_variances(terms, state)
    count = family == laws.COUNT
    misfit = (np.where(count, np.log(value + 0.5), value) - np.log(mean)) / np.sqrt(variance + count / mean)
    phi = np.exp(state["theta"] @ terms.x.T) @ terms.to_phi.T + terms.table.imported
    surprise = np.log(values["R"] * phi) - x
    found = {"theta": np.arctan(state["theta"] - terms.start), "scalars": logs, "wide": state["wide"]}
    found |= {"spread of scalars": (logs - np.log(exact_draws()[0]["scalars"][:, 1:]).mean(axis=0)) ** 2}
    found |= {
        "misfit": np.arctan(misfit),
        "squared misfit": np.log1p(misfit**2),
        "component": state["component"],
    }
    found |= {"surprise": np.log1p((surprise / values["superspreading"][:, None]) ** 2)}
    found |= {"size": np.log1p(sizes), "plain size": np.log(abs(linear) + 1e-3)}
    if with_mixing:
        found |= {"mixing": np.log(state["mixing"]), "normal": np.log1p(sizes**2 / state["mixing"])}
    # Sums of neighbours, and of all, show a small bias that many have in common.
    return {
        name: np.column_stack([each, each[:, ::2].sum(axis=1), each.sum(axis=1)])
        for name, each in found.items()
    }


def only(sampler, kind, choose):
    """Switch off every other move."""
    schedule, logs = sampler.schedule, np.log(exact_draws()[0]["scalars"])
    # A poor fit on purpose, which the acceptance ratio has to correct.
    schedule._fit(logs.mean(axis=0) + 0.3, 0.6 * np.cov(logs.T))
    centred = schedule.kinds["centred"].frequency.copy()
    schedule.all.frequency[:] = 0.0
    schedule.kinds["centred"].frequency[:] = centred
    schedule.kinds["conditional"].frequency[[conditionals.ROUNDS, conditionals.LASTING]] = 1.0
    if kind == "windows":
        schedule.window.placement[:] = 1 / len(schedule.window.placement)
    else:
        chosen = schedule.proposals.kind == choose if kind == "carried" else choose
        schedule.kinds[kind].frequency[chosen] = 1.0


# The kind, which of them, and a statistic that must change.
MOVES = {
    "widths": ("conditional", conditionals.WIDTHS, "wide"),
    "centred scalars": ("conditional", conditionals.SCALARS, "scalars"),
    "mixing": ("conditional", conditionals.MIXING, "mixing"),
    "components": ("conditional", conditionals.COMPONENTS, "component"),
    "hops": ("conditional", [conditionals.COMPONENTS, conditionals.HOPS], "theta"),
    "local": ("conditional", conditionals.LOCAL, "theta"),
    "noise with its lasting error": ("lasting", conditionals.NOISE, "scalars"),
    "scale with its lasting error": ("lasting", conditionals.SCALE, "scalars"),
    "both with their lasting error": ("lasting", conditionals.BOTH, "scalars"),
    "fresh lasting error": ("lasting", conditionals.FRESH, "theta"),
    "walk": ("carried", sweep.WALK, "scalars"),
    "trade": ("carried", sweep.TRADE, "scalars"),
    "fitted": ("carried", sweep.FITTED, "scalars"),
    "trajectory": ("trajectories", 0, "theta"),
    "trajectory in a poor surrogate": ("trajectories", 0, "theta"),
    "trajectories in blocks": ("trajectories", slice(1, None), "theta"),
    "windows": ("windows", 0, "wide"),
    "windows in blocks": ("windows", 0, "wide"),
}


@pytest.mark.slow
@pytest.mark.parametrize("move", MOVES)
def test_a_move_alone_keeps_the_posterior(move, monkeypatch):
    if move.endswith("blocks"):
        monkeypatch.setattr("pymc_rt.steps.latent.moves.BLOCK_DAYS", 4)
        monkeypatch.setattr("pymc_rt.steps.latent.moves._MOST_TERMS", 8)
        monkeypatch.setattr("pymc_rt.steps.latent.moves.MARGIN", 2)
    (kind, choose, changes), (before, family, value) = MOVES[move], exact_draws()
    terms, rng = TermArrays(table()), np.random.default_rng(1)
    sampler, after = LatentChain(terms, rng), {name: each.copy() for name, each in before.items()}
    only(sampler, kind, choose)
    if poor := move.endswith("poor surrogate"):
        # Without one day's renewal, the force on a trajectory varies widely, and with it the step.
        sampler.surrogate.forms[5], sampler.schedule.kinds[kind].step_size[:] = 0.0, 1.2
    for draw in range(len(value)):
        terms.observations.family[:], terms.observations.value[:] = family[draw], value[draw]
        for name, each in after.items():
            getattr(sampler.state, name)[:] = each[draw]
        sampler.step(16 if poor else 2, rng)
        for name, each in after.items():
            each[draw] = getattr(sampler.state, name)
    # These have the mixing variances integrated out, and a sweep draws them next.
    with_mixing = move not in ("hops", "widths", "centred scalars")
    first, last = (statistics(terms, state, family, value, with_mixing) for state in (before, after))
    for name in first:
        change = last[name] - first[name]
        change = np.where(abs(change) < 1e-9, 0.0, change)
        assert name != changes or change.any(axis=1).mean() > 0.2, f"{name} seldom moves"
        errors = abs(change.sum(axis=0)) / np.sqrt((change**2).sum(axis=0) + 1e-300)
        assert errors.max() < STANDARD_ERRORS, f"{name} is {errors.max():.1f} standard errors off"
