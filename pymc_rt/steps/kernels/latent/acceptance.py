"""The Metropolis test, with the tally that tuning reads."""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.records import Moves
from pymc_rt.tools.jit.compile import inner


@inner
def accepts(moves: Moves, move: int, log_ratio: float, rng: Generator) -> bool:
    probability = math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
    moves.accepted[move] += probability
    moves.tried[move] += 1.0
    return rng.random() < probability


@inner
def repeats(moves: Moves, move: int, rng: Generator) -> int:
    """How often this sweep makes a move."""
    return int(moves.frequency[move] + rng.random())
