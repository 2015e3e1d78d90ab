"""Checks a chain's starting point, and moves PyMC's flat default to somewhere near the mode."""

from collections.abc import Sequence

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.models.latent.graph import LinearTermsRV
from pymc_rt.models.published_data import PUBLISHED_LAMBDA_O
from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.point.solvers import find_mode
from pymc_rt.steps.graph.blocks import Block, SmoothBlock
from pymc_rt.steps.graph.patterns import op_of
from pymc_rt.steps.state import State
from pymc_rt.tools.arrays import Array

_RATE_JITTER = 0.3


def outside_support(cause: str) -> InputError:
    return InputError(f"The start is outside the support: {cause}. Correct initvals, or leave them out.")


def check_values(state: State) -> None:
    scales = state.scales
    for part in state.parts:
        values = state.x[part.at]
        if not np.isfinite(values).all():
            raise outside_support(f"{part.name} is not finite")
        if (values[state.positive[part.at]] <= 0).any():
            raise outside_support(f"{part.name} must be above 0")
    for part in state.lambdas:
        if not (np.isfinite(scales.lam[part.at]) & (scales.lam[part.at] > 0)).all():
            raise outside_support(f"{part.name} does not give a positive rate")
    if state.indicator is not None:
        omega = scales.omega[state.indicator.at]
        if not (np.isin(scales.component, (0, 1)).all() and ((omega >= 0) & (omega <= 1)).all()):
            raise outside_support(f"{state.indicator.name} must be 0 or 1, with a probability between them")


def is_default(state: State, blocks: Sequence[Block] = ()) -> bool:
    """Whether x looks like a support point, and so holds no choice of the user's."""
    if len(state.counts):
        return bool(np.ptp(state.days.R) == 0 and state.days.O.min() >= 0)
    # The start of a smooth variable may be anything, such as the means of a vector of priors.
    pairs = [
        (block, part)
        for block, part in zip(blocks, state.parts, strict=True)
        if not isinstance(block, SmoothBlock) or isinstance(op_of(block.variable), RenewalRV)
    ]
    return all(_is_support_point(op_of(block.variable), state.x[part.at]) for block, part in pairs)


def _is_support_point(op: object, values: Array) -> bool:
    if isinstance(op, RenewalRV):
        # That of `Renewal` follows R and the seed, which tell whether the user chose them.
        return op.table is None or np.allclose(values, op.table.infections.start)
    if isinstance(op, LinearTermsRV):
        return np.allclose(values, op.unknown.start.ravel())
    return bool(np.ptp(values) == 0)


def start_renewal(state: State, regions: int, rng: np.random.Generator) -> None:
    days = state.days
    if not (np.isfinite(days.phi) & (days.phi >= 0)).all() or (days.counts < 0).any():
        raise InputError("The counts and the infectiousness must be finite and not negative.")
    if is_default(state) and (days.has_outliers or (days.phi[days.counts > 0] > 0).all()):
        _move_near_mode(state, regions, rng)
    intensity = state.intensity()
    impossible = days.observed & ((intensity < 0) | ((intensity == 0) & (days.counts > 0)))
    if impossible.any():
        day = impossible.argmax()
        raise outside_support(f"day {day} has {days.counts[day]:g} cases at intensity {intensity[day]:g}")
    days.level[:] = np.maximum(intensity, 0) + 0.5


def _move_near_mode(state: State, regions: int, rng: np.random.Generator) -> None:
    """Go to the mode for redrawn counts and rates, which sets chains apart about as far as the posterior."""
    days, scales = state.days, state.scales
    length = len(days.R)
    published = np.repeat([3.5 * days.counts.std() / 4 + 1, PUBLISHED_LAMBDA_O], length)
    for slot in np.flatnonzero(scales.lam_prior[:, 1] == 0):
        # A flat prior starts λ at 1, from where R would chase every count.
        for row, component in np.argwhere(scales.slot == slot)[:1]:
            scales.lam[slot] = published[row] / scales.weight[row, component]
    state.refresh_rates()
    rates = scales.rate * np.exp(_RATE_JITTER * rng.standard_normal(len(scales.rate)))
    counts = np.maximum(rng.poisson(days.counts), days.counts > 0)
    counts = np.where(days.observed, counts, np.nan)
    anchors = days.anchors if scales.rate[0] > 0 else None
    for at in np.arange(length).reshape(regions, -1):
        outlier_rates = rates[length + at] if days.has_outliers else None
        mode = find_mode(counts[at], days.phi[at], rates[at], outlier_rates, anchors)
        # Off the edge of the support, where the mode often lies and most proposals would fail.
        days.R[at] = mode.R + 1e-3 * mode.R.mean() * (mode.R.min() < 1e-6) + 1e-12
        if days.has_outliers:
            days.O[at] = mode.O + 0.5 * (counts[at] == 0) * np.minimum(1, 1 / rates[length + at])
