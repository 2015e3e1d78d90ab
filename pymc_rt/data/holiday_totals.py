"""What holidays took from the weekly totals that hold them, for a model that has no term for it."""

import numpy as np

from pymc_rt.data import rules
from pymc_rt.data.gaps import UNOBSERVED, assign_reports
from pymc_rt.tools.arrays import Array


def holiday_factors(values: Array, holidays: Array, final: bool) -> tuple[Array, Array]:
    """By day, the factor on its report and the sd of that factor's logarithm.

    The prior is updated by how far the total falls under the line that its neighbours give.
    """
    factors, sds = np.ones(len(values)), np.zeros(len(values))
    if not holidays.any():
        return factors, sds
    report = assign_reports(values, final)
    ends, own = np.unique(report[report != UNOBSERVED], return_inverse=True)
    span, total, number = (
        np.bincount(own, each[report != UNOBSERVED]) for each in (factors, np.fmax(values, 0), holidays)
    )
    logs, touched = np.log((total + rules.HALF_CASE) / span), (number > 0) & (span >= rules.LONG_TOTAL)
    bends = abs(np.diff(np.where(touched, np.nan, logs), 2))
    usual = np.median([*bends[~np.isnan(bends)], rules.USUAL_TOTAL_BEND])
    for at in (np.flatnonzero(touched[1:]) + 1).tolist():
        if len(later := np.flatnonzero(~touched[at:])):
            expected, error = logs[at - 1] + (logs[at + later[0]] - logs[at - 1]) / (later[0] + 1), usual
        else:
            expected, error = (
                logs[at - 1] + rules.LAST_TOTAL_GROWTH * (logs[at - 1] - logs[max(at - 2, 0)]),
                1.5 * usual,
            )
        mean, sd = min(number[at], 3) * np.array([-rules.HOLIDAY_LOSS, rules.HOLIDAY_LOSS_SD])
        variance = error**2 + 1 / (total[at] + 1)
        gain = sd**2 / (sd**2 + variance)
        loss = min(mean + gain * (logs[at] - expected - mean), 0.0)
        logs[at] -= loss
        factors[report == ends[at]], sds[report == ends[at]] = np.exp(loss), np.sqrt(gain * variance)
    return factors, sds
