import pytensor
import pytest

from pymc_rt.steps.graph.smooth_term import SmoothTerm


@pytest.fixture
def interpreted(monkeypatch):
    """Graphs run in Python, for a test that makes too few draws to repay a compilation."""
    monkeypatch.setattr(SmoothTerm, "_compile_native", SmoothTerm._compile_callback)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
