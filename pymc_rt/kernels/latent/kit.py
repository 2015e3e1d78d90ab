"""What the latent model's moves share.

They write u = D^(1/2) Lᵀ (θ − the surrogate's mean), which is standard normal under the surrogate.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.arrays import Array
from pymc_rt.kernels.compile import inner
from pymc_rt.kernels.latent.density import (
    Chain,
    Linear,
    Problem,
    add_priors,
    energy,
)
from pymc_rt.kernels.latent.front import Block, Factors, Layout, surrogate, whiten
from pymc_rt.kernels.latent.turns import Window

# The moves: one for each scalar, σ for s, s and p afresh, σ given θ, then θ whole and in blocks.
EXCHANGE, AFRESH, NOISE_ALONE, WHOLE, BLOCKS = range(4, 9)


class Tuned(NamedTuple):
    # A series longer than this also moves in blocks of this many days.
    block_days: int
    step_size: Array
    # How often a sweep makes each move of the scalars.
    frequency: Array
    # The mean and the sd of the scalars' logarithms.
    moments: Array
    # The running total by trend term of the windows to be tried around it in a sweep.
    attention: Array
    # The sum of each move's acceptance probabilities, and their number.
    accepted: Array
    tried: Array
    # Scratch, by position in `Layout.leaving`, and for the scalars.
    white: Array
    kept_scalars: Array


class Kit(NamedTuple):
    problem: Problem
    linear: Linear
    layout: Layout
    chain: Chain
    factors: Factors
    window: Window
    tuned: Tuned


@inner
def accepts(tuned: Tuned, move: int, log_ratio: float, rng: Generator) -> bool:
    probability = math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
    tuned.accepted[move] += probability
    tuned.tried[move] += 1.0
    return rng.random() < probability


@inner
def standardise(kit: Kit, which: int, block: Block, out: Array) -> float:
    """out = u. Returns the surrogate's energy."""
    problem, linear, layout, chain, factors, _, _ = kit
    total = surrogate(problem, linear, layout, chain, factors, block)
    add_priors(problem, chain, block.start, block.stop)
    whiten(layout, factors, which, chain.gradient, out, block.start, block.stop)
    return total


@inner
def exact(kit: Kit, block: Block) -> float:
    return energy(kit.problem, kit.linear, kit.chain, block.start, block.stop, block.start < 0)
