"""Whether a move alone keeps the renewal model's posterior, from many independent exact draws of it.

Unknowns drawn from the prior are an exact posterior draw for counts that are then drawn from them (Geweke
2004). So a right move changes the mean of no function of the two, however slowly it mixes.
"""

from functools import cache

import numpy as np
from numba import njit

from pymc_rt.steps.kernels.terms import PoissonDays, Scales, fill_terms, refresh_rates
from pymc_rt.tools.jit.arguments import addresses, record_at
from tests.exact import STANDARD_ERRORS

DAYS, UNOBSERVED, ANCHORS = 8, 5, np.array([1.0, 1.1])
LAMBDA_PRIOR, OMEGA_PRIOR = (4.0, 4.0), (3.0, 6.0)
# What changes from one draw to the next. `noise` and `threshold` are those of a persistent Langevin move.
WIDTHS = {"x": 2 * DAYS, "counts": DAYS, "level": DAYS, "lam": 4, "omega": 2 * DAYS}
WIDTHS |= {"mixing": 2 * DAYS, "noise": 2 * DAYS, "threshold": 1}
BENDS = np.diff(np.eye(DAYS + 2), 2, axis=0)


def _fields(rows):
    return dict(zip(WIDTHS, np.split(rows, np.cumsum(list(WIDTHS.values()))[:-1], axis=-1), strict=True))


@cache
def _driver(move, kind):
    compiled = njit(move)

    @njit
    def drive(rows, components, row, days, scales, terms, words, extra, times, rng):
        for i in range(len(rows)):
            for j in range(len(row)):
                row[j] = rows[i, j]
            for j in range(len(terms)):
                scales.component[j] = components[i, j]
            refresh_rates(scales)
            for _ in range(times):
                fill_terms(days, terms)
                compiled(record_at(words, kind), extra, rng)
            for j in range(len(row)):
                rows[i, j] = row[j]
            for j in range(len(terms)):
                components[i, j] = scales.component[j]

    return drive


class Mixture:
    """Eight days of the mixture with inferred rates and ω. `own` holds the arrays of the draw being moved.

    `mean_mixing` conditions on the sum of the bends' mixing variables. `border` is the rate of a Laplace
    term between each of the first four days and the day four later.
    """

    def __init__(self, phi, *, bend=0.08, outliers=(0.7, 3.0), inferred=True, mean_mixing=None, border=0.0):
        self.rng, self.phi, self.border = np.random.default_rng(0), phi * np.linspace(0.8, 1.2, DAYS), border
        self.row, self.mean_mixing = np.zeros(sum(WIDTHS.values())), mean_mixing
        # Only the Gibbs moves keep the mixing variables. The others have them integrated out.
        self.keeps_mixing, self.terms = False, np.zeros(2 * DAYS)
        own = self.own = _fields(self.row)
        observed = np.arange(DAYS) != UNOBSERVED
        R, O = np.split(own["x"], 2)
        self.days = PoissonDays(own["counts"], observed, self.phi, ANCHORS, R, O, own["level"], True, 0.0)
        self.scales = Scales(
            rate=np.zeros(2 * DAYS),
            weight=1 / np.repeat([[bend, bend], np.sqrt(phi) * np.array(outliers)], DAYS, axis=0),
            slot=np.repeat([[1, 1], [2, 3]], DAYS, axis=0) * inferred,
            component=np.zeros(2 * DAYS, dtype=np.int64),
            lam=own["lam"],
            lam_prior=np.tile(LAMBDA_PRIOR, (4, 1)),
            lam_posterior=np.ones((4, 2)),
            omega=own["omega"],
            omega_prior=np.array(OMEGA_PRIOR),
            counted=np.ones(2 * DAYS, dtype=bool),
        )

    def _rates(self, lam, components):
        chosen = np.arange(2 * DAYS), components
        return self.scales.weight[chosen] * np.take_along_axis(lam, self.scales.slot[chosen], axis=1)

    def _exact_draws(self, size):
        rng, rows = self.rng, np.zeros((size, len(self.row)))
        draw, components = _fields(rows), np.zeros((size, 2 * DAYS), dtype=np.int64)
        draw["lam"][:] = rng.gamma(LAMBDA_PRIOR[0], 1 / LAMBDA_PRIOR[1], (size, 4))
        draw["lam"][:, 0], draw["omega"][:, :DAYS] = 1.0, np.nan
        draw["omega"][:, DAYS:] = rng.beta(*OMEGA_PRIOR, (size, 1))
        components[:] = rng.random(components.shape) < draw["omega"]
        draw["mixing"][:] = rng.exponential(2, components.shape)
        if self.mean_mixing:
            draw["mixing"][:, :DAYS] *= self.mean_mixing / draw["mixing"][:, :DAYS].mean(1, keepdims=True)
        bends, O = np.hsplit(rng.normal(0, np.sqrt(draw["mixing"]) / self._rates(draw["lam"], components)), 2)
        R = ANCHORS[1] + np.cumsum(ANCHORS[1] - ANCHORS[0] + np.cumsum(bends, axis=1), axis=1)
        intensity = (R * self.phi + O) * self.days.observed
        draw["x"][:], draw["counts"][:] = np.hstack([R, O]), rng.poisson(intensity.clip(0))
        # Too low on purpose, so that the moves that rely on it have something to correct.
        draw["level"][:] = 0.6 * draw["counts"] + 0.5
        draw["noise"][:] = rng.normal(size=components.shape)
        draw["threshold"][:] = rng.uniform(-1, 1, (size, 1))
        kept = (R > 0).all(axis=1) & (intensity >= 0).all(axis=1)
        kept &= rng.exponential(size=size) > self.border * abs(np.subtract(*np.hsplit(R, 2))).sum(axis=1)
        return rows[kept], components[kept]

    def _statistics(self, rows, components):
        draw = _fields(rows)
        R, O = np.hsplit(draw["x"], 2)
        terms = np.hstack([np.hstack([np.tile(ANCHORS, (len(R), 1)), R]) @ BENDS.T, O])
        sizes = abs(terms) * self._rates(draw["lam"], components)
        residuals = (R * self.phi + O - draw["counts"]) * self.days.observed / np.sqrt(draw["counts"] + 1)
        assert (R > 0).all() and (R * self.phi + O >= 0)[:, self.days.observed].all()
        found = {"R": R, "O": O, "residual": residuals, "squared residual": residuals**2}
        found |= {"bend": sizes[:, :DAYS], "large bend": sizes[:, :DAYS] > 5, "outlier": sizes[:, DAYS:]}
        found |= {
            "B": components[:, DAYS:],
            "omega": draw["omega"][:, -1:],
            "log lambda": np.log(draw["lam"]),
        }
        if self.keeps_mixing:
            found |= {"mixing": np.sqrt(draw["mixing"]), "normal": sizes / np.sqrt(draw["mixing"])}
        found |= {"noise": draw["noise"] ** 2, "threshold": abs(draw["threshold"])}
        found |= {"gap": abs(np.subtract(*np.hsplit(R, 2)))}
        return {name: np.column_stack([each, each.sum(axis=1)]) for name, each in found.items()}

    def assert_kept_by(self, move, record, extra=0, *, changes, times=5, size=30_000):
        """`move(record, extra, rng)` is compiled. It must often alter `changes`."""
        rows, components = self._exact_draws(size)
        before, words = self._statistics(rows, components), np.fromiter(addresses(record), np.int64)
        shared = self.row, self.days, self.scales, self.terms
        _driver(move, type(record))(rows, components, *shared, words, extra, times, self.rng)
        for name, after in self._statistics(rows, components).items():
            change = after - before[name]
            change[abs(change) < 1e-9] = 0.0
            assert name != changes or change.any(axis=1).mean() > 0.1, f"{name} seldom moves"
            errors = change.sum(axis=0) / np.sqrt((change**2).sum(axis=0) + 1e-300)
            assert abs(errors).max() < STANDARD_ERRORS, (
                f"{name} is {abs(errors).max():.1f} standard errors off"
            )
