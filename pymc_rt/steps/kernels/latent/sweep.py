"""A sweep of the latent sampler. Moves are proposed in the surrogate, and corrected to be exact."""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.acceptance import repeats
from pymc_rt.steps.kernels.latent.conditionals import draw_components, draw_given_theta, term_energy
from pymc_rt.steps.kernels.latent.density import energy, linear_scale, renewal_energy, row_value
from pymc_rt.steps.kernels.latent.front import factorise
from pymc_rt.steps.kernels.latent.laws import prior_energy
from pymc_rt.steps.kernels.latent.records import DayBlock, LatentArrays
from pymc_rt.steps.kernels.latent.scalars import carry_scalars
from pymc_rt.steps.kernels.latent.trajectory import move_theta
from pymc_rt.steps.kernels.latent.windows import move_windows
from pymc_rt.tools.jit import Bundle, by_reference
from pymc_rt.tools.jit.compile import entry, inner


@inner
def _move_blocks(sampler: LatentArrays, rng: Generator) -> None:
    """The cost of a window grows with its block, and one hard stretch would slow the whole trajectory."""
    days, length = len(sampler.layout.reach), sampler.block_days
    for edge in range(-int(rng.random() * length), days, length):
        start, free = max(edge, 0), min(edge + length, days)
        reach = sampler.layout.reach[free - 1]
        # A change in the tail's x̃ is carried to the last day.
        block, move = (
            DayBlock(start, free, days if reach > sampler.surrogate.tail else reach),
            1 + (start + free) // 2 // length,
        )
        if not math.isnan(factorise(sampler, 0, block)):
            if repeats(sampler.trajectories, move, rng):
                move_theta(sampler, 0, block, move, rng)
            move_windows(sampler, 0, block, rng)


@inner
def _log_density(sampler: LatentArrays, rng: Generator) -> float:
    """The model's, with the scalars by their logarithms, up to a constant. `Path` must hold for θ."""
    linear, chain = sampler.linear, sampler.chain
    total = draw_components(sampler, False, rng) - renewal_energy(
        sampler, 0, len(sampler.layout.reach), False
    )
    for k in range(len(chain.scalars)):
        total -= prior_energy(sampler.priors[k], chain.scalars[k])
    for term in range(len(chain.wide)):
        scale, size = (
            linear_scale(sampler, term, chain.wide[term]),
            abs(row_value(linear.rows, chain.theta, term)),
        )
        total += math.log((linear.odds[term] if chain.wide[term] else 1.0) / scale)
        total -= term_energy(sampler, term, size, scale)
    return total


@inner
def _run(sampler: LatentArrays, sweeps: int, rng: Generator) -> float:
    days, renewal = len(sampler.layout.reach), sampler.renewal
    whole = DayBlock(0, days, days)
    energy(sampler, whole, True)
    for _ in range(sweeps):
        draw_given_theta(sampler, rng)
        which = carry_scalars(sampler, whole, rng)
        if which >= 0:
            if repeats(sampler.trajectories, 0, rng):
                move_theta(sampler, which, whole, 0, rng)
            if days > sampler.block_days:
                _move_blocks(sampler, rng)
            else:
                move_windows(sampler, which, whole, rng)
        energy(sampler, whole, False)
    total = _log_density(sampler, rng)
    for t in range(sampler.surrogate.tail, days):
        sampler.chain.theta[renewal.first_x + t] = math.log(
            sampler.path.infections[len(renewal.history.offset) + t]
        )
    return total


@entry
def run_latent(bundle: Bundle, sweeps: int) -> float:
    """Run the sweeps on a θ that holds x. Returns `_log_density`."""
    sampler, rng = bundle.content
    return _run(by_reference(sampler), sweeps, rng)
