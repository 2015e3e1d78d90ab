import warnings

import pytest

import pymc_rt as rt


@pytest.fixture(scope="session")
def quick():
    """`estimate` with few draws, since a forecast's spread comes mostly from the days ahead."""

    def estimate(counts, **options):
        with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
            warnings.simplefilter("ignore", rt.ReliabilityWarning)
            patch.setattr("pymc_rt.estimation.methods.latent.method.Latent.most_thin", 1)
            patch.setattr("pymc_rt.estimation.chains._OVERTIME", 1)
            return rt.estimate(
                counts, random_seed=0, progressbar=False, chains=2, draws=400, cores=1, **options
            )

    return estimate
