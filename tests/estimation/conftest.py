import pytest

import pymc_rt as rt


@pytest.fixture(scope="session")
def outbreak():
    return rt.simulate("waves", days=84, cases=800, faults=["weekday", "negative"], random_seed=11)


@pytest.fixture(scope="session")
def fit(outbreak):
    return rt.estimate(
        outbreak["count"].rename("Nørreby"),
        serial_interval="Covid-19",
        start="2021-02-01",
        random_seed=0,
        progressbar=False,
    )
