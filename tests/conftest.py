import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference results and public data."""
    folder = os.environ.get("PYMC_RT_REFERENCE")
    if not folder:
        pytest.skip("PYMC_RT_REFERENCE is not set")
    return Path(folder)
