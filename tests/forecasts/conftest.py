import warnings

import pytest

import pymc_rt as rt


@pytest.fixture(scope="session")
def quick():
    """`estimate` with few draws, since a forecast's spread comes mostly from the days ahead."""

    def estimate(counts, **options):
        options.setdefault("serial_interval", "Covid-19")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rt.ReliabilityWarning)
            return rt.estimate(
                counts, random_seed=0, progressbar=False, effort="quick", draws=400, cores=1, **options
            )

    return estimate
