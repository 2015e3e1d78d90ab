"""The `pymc-rt` command."""

from pymc_rt.cli.commands import main

__all__ = ["main"]
