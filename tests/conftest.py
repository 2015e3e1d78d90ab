import gc
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# PyMC compiles each of their many models, which takes these files minutes from a cold cache.
MANY_MODELS = (
    *(
        f"steps/test_{name}"
        for name in ("awkward_models", "choice", "contract", "general", "guard", "own_models")
    ),
    *(f"on_models/test_{name}" for name in ("parts", "score_errors", "scores", "submodels")),
    "latent/test_step",
    "models/test_renewal_arguments",
)


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="Change every seed, of data and of chains.")


def pytest_configure(config):
    # Compiling makes millions of small objects, and collecting them so often took a seventh of its time.
    gc.set_threshold(100_000, 20, 20)
    if shift := config.getoption("seed"):
        seeded = np.random.default_rng
        np.random.default_rng = lambda seed=None: seeded(seed + 1000 * shift if type(seed) is int else seed)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if config.getoption("seed") and item.get_closest_marker("own_seed"):
            item.add_marker(pytest.mark.skip(reason="It compares with draws made under its own seed."))
        if f"{item.path.parent.name}/{item.path.stem}" in MANY_MODELS:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    # No later collection need look through the imported libraries.
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    """The folder of reference results and public data."""
    folder = os.environ.get("PYMC_RT_REFERENCE")
    if not folder:
        pytest.skip("PYMC_RT_REFERENCE is not set")
    return Path(folder)
