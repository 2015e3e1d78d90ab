"""A Hamiltonian trajectory of θ in the surrogate's u, of about a quarter turn.

The surrogate's part of the motion is a rotation of u and its momentum, which is exact. The difference between
the two energies kicks the momentum between rotations, and the total energy decides acceptance.
"""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.acceptance import accepts
from pymc_rt.steps.kernels.latent.density import add_linear, energy, fill_gradient, keep, restore
from pymc_rt.steps.kernels.latent.front import shift, standardise, whiten
from pymc_rt.steps.kernels.latent.records import DayBlock, LatentArrays
from pymc_rt.tools.jit.compile import inner

_MOST_LEAPS = 12


@inner
def move_theta(sampler: LatentArrays, which: int, block: DayBlock, move: int, rng: Generator) -> None:
    white, roots = sampler.path.white, sampler.factors.roots[which]
    position, momentum, scratch = white[0], white[1], white[2]
    begin, end = sampler.layout.leaves[block.start], sampler.layout.leaves[block.stop]
    turn = math.pi * (0.45 + 0.25 * rng.random())
    leaps = math.ceil(turn / sampler.trajectories.step_size[move])
    angle, leaps = turn / leaps, min(leaps, _MOST_LEAPS)
    standardise(sampler, which, block, position)
    keep(sampler, block)
    log_ratio, potential, cosine, sine = 0.0, 0.0, math.cos(angle), math.sin(angle)
    for k in range(begin, end):
        momentum[k] = rng.standard_normal() if roots[k] else 0.0
        log_ratio += 0.5 * momentum[k] * momentum[k]
    for leap in range(leaps + 1):
        if leap:
            for k in range(begin, end):
                scratch[k] = (cosine - 1.0) * position[k] + sine * momentum[k]
                momentum[k] = cosine * momentum[k] - sine * position[k]
                position[k] += scratch[k]
            shift(sampler, which, block, scratch)
        potential = energy(sampler, block, False)
        fill_gradient(sampler, block)
        potential += add_linear(sampler, block)
        if leap == 0:
            log_ratio += potential
        whiten(sampler, which, block, scratch)
        kick = angle if 0 < leap < leaps else 0.5 * angle
        for k in range(begin, end):
            momentum[k] -= kick * (scratch[k] - position[k])
    for k in range(begin, end):
        log_ratio -= 0.5 * momentum[k] * momentum[k]
    if not accepts(sampler.trajectories, move, log_ratio - potential, rng):
        restore(sampler, block)
