"""Answers obtained without the samplers, and their comparison with draws in Monte Carlo standard errors."""

from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

STANDARD_ERRORS = 4.5

COUNTS, PHI, ANCHORS = np.array([7, 0, 12, 9]), np.array([6.0, 5.0, 7.0, 8.0]), (1.0, 1.1)
TINY = {"counts": COUNTS, "infectiousness": PHI, "r_init": ANCHORS, "lambda_R": 24.0, "lambda_O": 0.4}


class Exact(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    ess: float = np.inf
    # The sd of the squared deviations, where it is known.
    sd_of_squares: np.ndarray | float = 0.0


def sample(step=None, seed=1, **options):
    quiet = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(step=step, random_seed=seed, **quiet | options)


def diagnostic(function, draws, **options):
    data = xr.Dataset({"x": (("chain", "draw", "cell"), draws.reshape(*draws.shape[:2], -1))})
    return function(data, **options)["x"].values


def assert_converged(idata, *names):
    for name in names:
        draws = idata.posterior[name].values
        assert diagnostic(az.rhat, draws).max() <= 1.01, name
        assert diagnostic(az.ess, draws).min() >= 400, name


def assert_matches(idata, exact):
    """Each mean and variance is within STANDARD_ERRORS of the exact one, counting the error of both."""
    for name, (mean, sd, exact_ess, sd_of_squares) in exact.items():
        draws = idata.posterior[name].values.astype(float)
        draws = draws.reshape(*draws.shape[:2], -1)
        mean, sd = np.ravel(mean), np.ravel(sd)
        squares = (draws - mean) ** 2
        # A run that happens to miss a tail understates its own error too, so that is put on the exact scale.
        own = squares.std(axis=(0, 1)) * np.maximum(1, sd**2 / squares.mean(axis=(0, 1)))
        moments = (draws, mean, sd), (squares, sd**2, np.maximum(own, np.ravel(sd_of_squares)))
        for values, expected, spread in moments:
            ess = diagnostic(az.ess, values, method="mean")
            assert ess.min() > 100, f"{name} has too few effective draws to tell"
            distance = abs(values.mean(axis=(0, 1)) - expected) / (spread * np.sqrt(1 / ess + 1 / exact_ess))
            assert distance.max() < STANDARD_ERRORS, f"{name} is {distance.max():.1f} standard errors off"


def weighted(log_weights, **variables):
    """Moments from points along the first axis: draws for importance sampling, or a grid."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    exact = {}
    for name, values in variables.items():
        mean = np.tensordot(weights, values, 1)
        exact[name] = Exact(
            mean, np.sqrt(np.tensordot(weights, (values - mean) ** 2, 1)), 1 / (weights**2).sum()
        )
    return exact


def from_draws(draws):
    mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    return Exact(mean, sd, diagnostic(az.ess, draws).min(), ((draws - mean) ** 2).std(axis=(0, 1)))


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


class Prior:
    """Draws from the prior of a four-day renewal model, a row each."""

    size = 600_000

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def trend(self, scale=4 / TINY["lambda_R"], anchors=ANCHORS):
        bends = self.rng.laplace(size=(self.size, 4)) * scale
        return anchors[1] + np.cumsum(anchors[1] - anchors[0] + np.cumsum(bends, axis=1), axis=1)

    def outliers(self, scale=1 / TINY["lambda_O"]):
        return self.rng.laplace(size=(self.size, 4)) * scale

    def column(self, law, *parameters):
        return getattr(self.rng, law)(*parameters, size=(self.size, 1))


def log_likelihood(R, O, counts=COUNTS, phi=PHI, law=stats.poisson):
    """Summed over the observed days, and minus infinity outside the support."""
    observed = ~np.isnan(counts)
    intensity = (R * phi + O)[:, observed]
    inside = (R > 0).all(axis=1) & (intensity >= 0).all(axis=1)
    terms = law(np.maximum(intensity, 1e-300)).logpmf(counts[observed])
    return np.where(inside, terms.sum(axis=1), -np.inf)


def tiny_posterior(counts=COUNTS, phi=PHI):
    prior = Prior()
    R, O = prior.trend(), prior.outliers()
    return weighted(log_likelihood(R, O, counts, phi), R=R, O=O)
