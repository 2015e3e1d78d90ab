"""The two hypotheses about a doubted end: that the counts are complete, and that they are still filling in.

A fit is of one hypothesis. Its posterior also holds draws of the other, and whatever is shown mixes the two
by their probabilities.
"""

import numpy as np
import xarray as xr

from pymc_rt.data.fits.fit import Fit
from pymc_rt.data.flags import Flag
from pymc_rt.tools.arrays import Array, fixed_generator

IF_COMPLETE, IF_INCOMPLETE = "R_if_complete", "R_if_incomplete"
DENOISED_IF_INCOMPLETE = "denoised_if_incomplete"
VARIABLES = (IF_COMPLETE, IF_INCOMPLETE, DENOISED_IF_INCOMPLETE)


def with_other_hypothesis(posterior: xr.Dataset, other: Fit, left_out: bool) -> xr.Dataset:
    """`left_out` says that `posterior` is the hypothesis without the doubted counts."""
    R = other.posterior["R"]
    if left_out:
        draws = {IF_COMPLETE: R}
    else:
        method = other.inputs.method
        carried = method.extrapolated_R(other)
        draws = {
            IF_COMPLETE: posterior["R"],
            IF_INCOMPLETE: R.copy(data=carried.reshape(R.shape)),
            DENOISED_IF_INCOMPLETE: R.copy(data=method.denoised(other, carried).reshape(R.shape)),
        }
    return posterior.assign(
        {name: each.reindex(date=posterior["date"], method="nearest") for name, each in draws.items()}
    )


def other_R(fit: Fit) -> Array | None:
    """The draws of the hypothesis that the fit is not of, if it has them."""
    name = IF_COMPLETE if fit.inputs.left_out else IF_INCOMPLETE
    return fit.draws(name) if name in fit.posterior else None


def from_other(fit: Fit) -> Array:
    """A column that marks the draws to take from the other hypothesis."""
    assert fit.inputs.incomplete_end is not None
    share = (
        1 - fit.inputs.incomplete_end.probability
        if fit.inputs.left_out
        else fit.inputs.incomplete_end.probability
    )
    return fixed_generator().random((len(fit.draws("R")), 1)) < share


def mixed_R(fit: Fit) -> Array:
    R, other = fit.draws("R"), other_R(fit)
    if other is None:
        return R
    if not fit.inputs.left_out:
        return np.where(from_other(fit), other, R)
    # The answer is for the last day that can be trusted, and rests on the counts up to it.
    doubted = fit.inputs.days[fit.rows].has(Flag.INCOMPLETE | Flag.UNINFORMED)
    return np.where(from_other(fit) & doubted, other, R)


def mixed_denoised(fit: Fit) -> Array:
    denoised = fit.inputs.method.denoised(fit, fit.draws("R"))
    if DENOISED_IF_INCOMPLETE not in fit.posterior:
        return denoised
    return np.where(from_other(fit), fit.draws(DENOISED_IF_INCOMPLETE), denoised)
