"""The `pymc-rt` command."""

import gc

from pymc_rt.cli.commands import commands


def main() -> None:
    # Searching PyMC's imports for garbage, while they load and again at exit, would add a second to a run.
    gc.set_threshold(200_000)
    try:
        commands(prog_name="pymc-rt")
    finally:
        gc.freeze()
