"""The arrays that the latent sampler works on.

θ holds all the unknowns, and x is the log infections among them. The scalars are positive, and the first is
always 1, for a term that has none. Terms are sorted by day: those of day t are first[t]:first[t + 1].
"""

from typing import Annotated, NamedTuple, TypeAlias

from pymc_rt.steps.kernels.rows import SparseRows
from pymc_rt.tools.jit.arguments import FloatRows, Floats, IntegerRows, Integers
from pymc_rt.tools.jit.vectors import PRODUCTS

# The arrays of a chain have their shapes, for `arguments.zeros`. The timeline is the history and the days.
ByDay: TypeAlias = Annotated[Floats, "days"]
ByTime: TypeAlias = Annotated[Floats, "timeline"]
ByObservation: TypeAlias = Annotated[Floats, "observations"]
ByUnknown: TypeAlias = Annotated[Floats, "unknowns"]
BySlot: TypeAlias = Annotated[Floats, "slots"]
ByWindowTerm: TypeAlias = Annotated[Floats, "window"]


class Linear(NamedTuple):
    """Each row is its scale times a standard normal, Laplace or Student variable."""

    rows: SparseRows
    first: Integers
    day: Integers
    law: Integers
    degrees: Floats
    # The odds that the row has the second, wide, of its two scales. They are 0 if it has only one.
    odds: Floats
    # By row and width: the scale is `factor` times the scalar to the `power`, which is 1 or -1.
    factor: FloatRows
    scalar: IntegerRows
    power: IntegerRows
    # The rows that have a day, and whose variance can change much.
    heavy: Integers


class RenewalTerms(NamedTuple):
    """x_t ~ Normal(log m_t − v_t / 2, v_t), where m_t = R_t Φ_t and v_t = p / (m_t + p) + s² + fixed_t."""

    log_R: SparseRows
    # The x of the days before the first, oldest first.
    history: SparseRows
    # The serial interval, the longest lag first, padded with zeros.
    generation: Floats
    # By day: the imported cases' part of Φ, and the fixed part of v.
    imported: Floats
    fixed_variance: Floats
    # Where x begins in θ, and where s and p are among the scalars.
    first_x: int
    superspreading: int
    clustering: int


class Observations(NamedTuple):
    """An observation's mean μ is a sum of parts, each exp(its row) × the delayed infections of its day."""

    first: Integers
    family: Integers
    # A count, or the logarithm of a level or of its limit.
    value: Floats
    # By observation and component: the log-probability, and the relative variance, fixed + σ² × scaled.
    log_weight: FloatRows
    fixed: FloatRows
    scaled: FloatRows
    # By observation: where σ is among the scalars, its stream, and its first part.
    noise: Integers
    stream: Integers
    first_part: Integers
    parts: SparseRows
    part_day: Integers
    # By stream: its delay, the longest lag first, and the length to which each is padded with zeros.
    delays: FloatRows
    delay_length: Integers
    # μ is divided by the mean of exp(row) over the rows first_averaged[stream]:first_averaged[stream + 1].
    averaged: SparseRows
    first_averaged: Integers


class Local(NamedTuple):
    """The unknowns that only multiply whole observations. The columns of their rows are those terms."""

    unknowns: Integers
    terms: SparseRows
    observations: SparseRows
    # By lasting error: its range among these unknowns, and where its stream's σ and its η are.
    lasting: IntegerRows


class LatentSurrogate(NamedTuple):
    """The model about the tuning mean: log Φ_t ≈ phi_offset_t + phi_slopes_t · (the x̃ of the days before)."""

    phi_slopes: Annotated[FloatRows, "days", "lags"]
    phi_offset: ByDay
    # Each day's renewal residual, then each observation's change in log μ, as linear forms in the slots.
    forms: Annotated[FloatRows, "forms", "slots"]
    offset: Annotated[Floats, "forms"]
    # A sum of noisy infections exceeds its linear form. Each form gains this times the rise in v.
    convexity: Annotated[Floats, "forms"]
    # v, m, μ and its logarithm, and the logarithmic mean of μ and a large count, or 0.
    variance: ByDay
    infections: ByDay
    mean: ByObservation
    log_mean: ByObservation
    secant: ByObservation


class EliminationOrder(NamedTuple):
    """Day t brings in entering[enters[t]:enters[t + 1]], and eliminates leaving[leaves[t]:leaves[t + 1]]."""

    entering: Integers
    enters: Integers
    leaving: Integers
    leaves: Integers
    # By unknown: its slot, and its day, which is -1 if it has none. By day and slot: the unknown there.
    slot: Integers
    day: Integers
    held: IntegerRows
    # By day: no unknown of this day or an earlier one is in a term from that day on.
    reach: Integers
    # The number of slots, and the first day on which θ holds x̃.
    width: int
    tail: int


class DayBlock(NamedTuple):
    """The unknowns of the days from `start` to `free` move. They enter the terms from `start` to `stop`."""

    start: int
    free: int
    stop: int


class LatentState(NamedTuple):
    theta: ByUnknown
    scalars: Annotated[Floats, "scalars"]
    # Whether a linear term is wide, and its variance over its squared scale.
    wide: Annotated[Integers, "terms"]
    mixing: Annotated[Floats, "terms"]
    component: Annotated[Integers, "observations"]


class Path(NamedTuple):
    """What `density` works out from the state, and scratch."""

    # exp(x) and x̃, and the gradients by them.
    infections: ByTime
    coordinate: ByTime
    by_infections: ByTime
    by_coordinate: ByTime
    log_phi: ByDay
    residual: ByDay
    variance: ByDay
    factor: Annotated[Floats, "parts"]
    expected: Annotated[Floats, "parts"]
    divisor: Annotated[Floats, "streams"]
    by_divisor: Annotated[Floats, "streams"]
    # μ and its logarithm, the relative variance, and the parabola in the surrogate.
    mean: ByObservation
    log_mean: ByObservation
    noise: ByObservation
    slope: ByObservation
    curvature: ByObservation
    # The log-likelihood, and the part of each component's that is free of μ.
    likelihood: ByObservation
    free_of_mean: Annotated[FloatRows, "observations", "components"]
    precision: Annotated[Floats, "terms"]
    gradient: ByUnknown
    # θ, exp(x) and x̃ before a proposal.
    kept_theta: ByUnknown
    kept: Annotated[FloatRows, 2, "timeline"]
    white: Annotated[FloatRows, 5, "unknowns"]
    by_scalar: Annotated[FloatRows, 4, "scalars"]


class Factors(NamedTuple):
    """In the order of elimination: L's columns, their lengths, and 1 / √D. Those held still have 0."""

    columns: Annotated[FloatRows, "unknowns", "slots"]
    length: Annotated[Integers, "unknowns"]
    roots: ByUnknown


class Front(NamedTuple):
    """Its upper triangle, the rank-one changes not yet made to it, and scratch."""

    matrix: Annotated[FloatRows, "slots", "slots"]
    pending: Annotated[FloatRows, PRODUCTS, "slots"]
    weights: Annotated[Floats, PRODUCTS]
    values: BySlot
    forces: BySlot
    zeros: BySlot


class Window(NamedTuple):
    # The windows that a sweep centres on each of `Linear.heavy`.
    placement: Annotated[Floats, "heavy"]
    # The Cholesky factor of Σ at the start; and Σ, m, the widths, mixing variances and τ as they change.
    factor: Annotated[FloatRows, "window", "window"]
    covariance: Annotated[FloatRows, "window", "window"]
    mean: ByWindowTerm
    wide: Annotated[Integers, "window"]
    mixing: ByWindowTerm
    variance: ByWindowTerm
    scratch: ByWindowTerm


class Moves(NamedTuple):
    """By move of one kind: its step, its number in a sweep, and its summed acceptance and number so far."""

    step_size: Floats
    frequency: Floats
    accepted: Floats
    tried: Floats


class Proposals(NamedTuple):
    """By move of the scalars that carries θ along: its kind, and the scalars that it changes."""

    kind: Integers
    size: Integers
    members: IntegerRows
    # The centre of their logarithms, and the Cholesky factor of their spread, row after row.
    centre: FloatRows
    root: FloatRows


class LatentArrays(NamedTuple):
    linear: Linear
    renewal: RenewalTerms
    observations: Observations
    local: Local
    # By scalar, the coefficients of `laws.prior_energy`.
    priors: FloatRows
    layout: EliminationOrder
    surrogate: LatentSurrogate
    chain: LatentState
    path: Path
    # Those of the chain, and of a proposal.
    factors: Factors
    spare: Factors
    front: Front
    window: Window
    proposals: Proposals
    # The draws of `conditionals`; each scalar given θ; the moves of each lasting error; and the `proposals`.
    conditional: Moves
    centred: Moves
    lasting: Moves
    carried: Moves
    # Of all of θ, and then of each block of `block_days` days.
    trajectories: Moves
    block_days: int
    # The days on either side of a window whose unknowns move with it.
    margin: int
