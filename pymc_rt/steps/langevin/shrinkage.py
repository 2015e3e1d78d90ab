"""Moves for effects whose Gamma priors pile up at 0, such as those of Flaxman et al.'s interventions.

Such an effect is either negligible or large, and no one metric suits both. So the Langevin moves hold it
still. Here it takes a step, another effect makes up for it, and the rest of x follows by linear regression.
The move shifts x by a function of the effects alone, and so has no Jacobian.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import GammaRV
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_rt.steps.graph.patterns import Block, op_of, parameters
from pymc_rt.steps.state import Slice
from pymc_rt.tools.arrays import Array

# A step in the root of an effect, where its prior is flat, is between these sizes.
_STEP_SIZES = np.log([0.01, 0.5])
_SHARE_ALONE = 0.25


class Shrunk(NamedTuple):
    """The coordinates of x that are the effects' logarithms, and the shape and scale of each one's prior."""

    places: Array
    shape: Array
    scale: Array


def shrinking_prior(variable: Variable) -> tuple[Array, Array] | None:
    """The shape and the scale of a Gamma prior whose parameters are fixed, if a shape is under 1."""
    if not isinstance(op_of(variable), GammaRV):
        return None
    if not all(each.owner or isinstance(each, Constant) for each in ancestors(parameters(variable))):
        return None
    shape, scale = (each.eval(mode="FAST_COMPILE") for each in parameters(variable))
    return (shape, scale) if np.any(shape < 1) else None


def shrunk_in(blocks: Sequence[Block], parts: Sequence[Slice]) -> Shrunk:
    found = [np.zeros((3, 0))]
    for block, part in zip(blocks, parts, strict=True):
        if part.name.endswith("_log__") and (prior := shrinking_prior(block.variable)):
            shape, scale = (np.broadcast_to(each, part.shape).ravel() for each in prior)
            found.append(np.array([np.r_[part.at], shape, scale])[:, shape < 1])
    places, shape, scale = np.hstack(found)
    return Shrunk(places.astype(int), shape, scale)


class Trades:
    """From the curvature `matrix` at `centre`. The coordinates `held` do not follow."""

    def __init__(
        self, effects: Shrunk, matrix: sparse.spmatrix, centre: Array, held: tuple[int, ...]
    ) -> None:
        self.effects, places, matrix = effects, effects.places, sparse.csc_matrix(matrix)
        rest = np.setdiff1d(np.arange(len(centre)), [*places, *held])
        self.following = np.zeros((len(centre), len(places)))
        self.following[rest] = -splu(matrix[rest][:, rest]).solve(matrix[rest][:, places].toarray())
        precision = matrix[places][:, places].toarray() + matrix[places] @ self.following
        sizes = np.exp(centre[places])
        self.following, precision = (self.following / sizes).T.copy(), precision / np.outer(sizes, sizes)
        # What effect k changes by, to make up for a unit of effect j.
        self.making_up = -precision / precision.diagonal()

    def move(
        self, x: Array, energy: Callable[[Array], float], attempts: int, rng: np.random.Generator
    ) -> None:
        """`energy` is minus the log-density."""
        (places, shape, scale), current = self.effects, energy(x)
        for j in rng.integers(len(places), size=attempts):
            old = np.exp(x[places])
            step = math.exp(rng.uniform(*_STEP_SIZES)) * rng.standard_normal()
            root = (old[j] / scale[j]) ** shape[j] + step
            new, others = old.copy(), old * (np.arange(len(old)) != j)
            new[j] = scale[j] * abs(root) ** (1 / shape[j])
            if not new[j] > 0:
                continue
            # The density is in the logarithms, and the step is symmetric in the root.
            log_ratio = -shape[j] * math.log(new[j] / old[j])
            if others.any() and rng.random() > _SHARE_ALONE:
                k = np.searchsorted(others.cumsum(), rng.random() * others.sum(), side="right")
                new[k] += self.making_up[j, k] * (new[j] - old[j])
                if not new[k] > 0:
                    continue
                # A partner is chosen by its size, which cancels the Jacobian of its logarithm.
                log_ratio -= math.log1p((new[k] - old[k]) / others.sum())
            trial = x + (new - old) @ self.following
            trial[places] = np.log(new)
            if (proposed := energy(trial)) < current + log_ratio + rng.standard_exponential():
                x[:], current = trial, proposed
