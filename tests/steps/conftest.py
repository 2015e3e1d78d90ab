from unittest.mock import Mock

import pytensor
import pytest


@pytest.fixture
def interpreted(monkeypatch):
    """Graphs run in Python, for a test that makes too few draws to repay a compilation."""
    monkeypatch.setattr("pymc_rt.steps.graph.smooth_term._native", Mock(side_effect=NotImplementedError))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
