"""The arrays that the latent sampler works on, and the Metropolis test whose tally they keep.

θ holds all the unknowns, and x is the log infections among them. The scalars are positive, and the first is
always 1, for a term that has none. Terms are sorted by day: those of day t are first[t]:first[t + 1].
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner


class SparseRows(NamedTuple):
    """Row i is offset[i] plus the sum of weight × θ[column] over the entries start[i]:start[i + 1]."""

    start: Array
    column: Array
    weight: Array
    offset: Array


class Linear(NamedTuple):
    """Each row is its scale times a standard normal, Laplace or Student variable."""

    rows: SparseRows
    first: Array
    day: Array
    law: Array
    degrees: Array
    # The odds that the row has the second, wide, of its two scales. They are 0 if it has only one.
    odds: Array
    # By row and width: the scale is `factor` times the scalar to the `power`, which is 1 or -1.
    factor: Array
    scalar: Array
    power: Array


class RenewalTerms(NamedTuple):
    """x_t ~ Normal(log m_t − v_t / 2, v_t), where m_t = R_t Φ_t and v_t = p / (m_t + p) + s² + fixed_t."""

    log_R: SparseRows
    # The x of the days before the first, oldest first.
    history: SparseRows
    # The serial interval, the longest lag first, padded with zeros.
    generation: Array
    # By day: the imported cases' part of Φ, and the fixed part of v.
    imported: Array
    fixed_variance: Array
    # Where x begins in θ, and where s and p are among the scalars.
    first_x: int
    superspreading: int
    clustering: int


class Observations(NamedTuple):
    """An observation's mean μ is a sum of parts, each exp(its row) × the delayed infections of its day."""

    first: Array
    family: Array
    # A count, or the logarithm of a level or of its limit.
    value: Array
    # By observation and component: the log-probability, and the relative variance, fixed + σ² × scaled.
    log_weight: Array
    fixed: Array
    scaled: Array
    # By observation: where σ is among the scalars, its stream, and its first part.
    noise: Array
    stream: Array
    first_part: Array
    parts: SparseRows
    part_day: Array
    # By stream: its delay, the longest lag first, and the length to which each is padded with zeros.
    delays: Array
    delay_length: Array
    # μ is divided by the mean of exp(row) over the rows first_averaged[stream]:first_averaged[stream + 1].
    averaged: SparseRows
    first_averaged: Array


class Local(NamedTuple):
    """The unknowns that only multiply whole observations. The columns of their rows are those terms."""

    unknowns: Array
    terms: SparseRows
    observations: SparseRows


class LatentSurrogate(NamedTuple):
    """The model about the tuning mean: log Φ_t ≈ phi_offset_t + phi_slopes_t · (the x̃ of the days before)."""

    phi_slopes: Array
    phi_offset: Array
    tail: int
    # Each day's renewal residual, then each observation's change in log μ, as linear forms in the slots.
    forms: Array
    offset: Array
    # A sum of noisy infections exceeds its linear form. Each form gains this times the rise in v.
    convexity: Array
    # By day: v and m.
    variance: Array
    infections: Array
    # By observation: μ, and the logarithmic mean of it and a large count, or 0.
    mean: Array
    secant: Array


class EliminationOrder(NamedTuple):
    """Day t brings in entering[enters[t]:enters[t + 1]], and eliminates leaving[leaves[t]:leaves[t + 1]]."""

    entering: Array
    enters: Array
    leaving: Array
    leaves: Array
    # By unknown: its slot, and its day, which is -1 if it has none. By day and slot: the unknown there.
    slot: Array
    day: Array
    held: Array
    # By day: no unknown of this day or an earlier one is in a term from that day on.
    reach: Array


class DayBlock(NamedTuple):
    """The unknowns of the days from `start` to `free` move. They enter the terms from `start` to `stop`."""

    start: int
    free: int
    stop: int


class LatentState(NamedTuple):
    theta: Array
    scalars: Array
    # By linear term: whether it is wide, and its variance over its squared scale.
    wide: Array
    mixing: Array
    # By observation.
    component: Array


class Path(NamedTuple):
    """What `density.energy` works out from θ, and scratch."""

    # From the history on: exp(x) and x̃, the gradients by them, and their values before a proposal.
    infections: Array
    coordinate: Array
    by_infections: Array
    by_coordinate: Array
    kept: Array
    # By day.
    log_phi: Array
    residual: Array
    variance: Array
    # By part, by observation and by stream.
    factor: Array
    expected: Array
    mean: Array
    divisor: Array
    by_divisor: Array
    # By unknown.
    gradient: Array
    kept_theta: Array
    # Rows by position in `EliminationOrder.leaving`, and rows by scalar.
    white: Array
    by_scalar: Array


class Factors(NamedTuple):
    """Two sets, for the chain and for a proposal, each in the order of `EliminationOrder.leaving`."""

    columns: Array
    # 1 / √D, or 0 for an unknown that is held still.
    roots: Array
    # Scratch: the front's lower triangle, rank-one changes not yet made to it, two vectors, and one of zeros.
    front: Array
    pending: Array
    weights: Array
    slots: Array


class Window(NamedTuple):
    # The linear terms whose variance can change much, and the first of each day among them.
    terms: Array
    first: Array
    # The running total, over those terms, of the windows that a sweep centres on each.
    placement: Array
    # The proposals of variances for each term of a window, and the share of them that change two.
    proposals: int
    pair_share: float
    # The window's rows of A, whitened; and for each, what `front.whiten` carries in its slots.
    rows: Array
    carried: Array
    # The Cholesky factor of Σ at the start, and Σ as the variances change.
    factor: Array
    covariance: Array
    # By term of the window: m, its width, its mixing variance, τ and scratch.
    mean: Array
    wide: Array
    mixing: Array
    variance: Array
    scratch: Array


class Moves(NamedTuple):
    """By move of one kind: its step, its number in a sweep, and its summed acceptance and number so far."""

    step_size: Array
    frequency: Array
    accepted: Array
    tried: Array


class Proposals(NamedTuple):
    """By move of the scalars that carries θ along: its kind, and the scalars that it changes."""

    kind: Array
    size: Array
    members: Array
    # The centre of their logarithms, and the Cholesky factor of their spread.
    centre: Array
    root: Array


class LatentArrays(NamedTuple):
    linear: Linear
    renewal: RenewalTerms
    observations: Observations
    local: Local
    # By scalar, the coefficients of `laws.prior_energy`.
    priors: Array
    surrogate: LatentSurrogate
    layout: EliminationOrder
    chain: LatentState
    path: Path
    factors: Factors
    window: Window
    proposals: Proposals
    # The draws of `conditionals.py`.
    conditional: Moves
    # Each scalar given θ, and the `proposals`.
    centred: Moves
    carried: Moves
    # Of all of θ, and then of each block of `block_days` days; and the windows.
    trajectories: Moves
    block_days: int
    windows: Moves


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
