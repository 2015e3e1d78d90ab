"""The `pymc-rt` command."""

import gc

from pymc_rt.cli.commands import commands


def main() -> None:
    # Searching the imports for garbage, as they load and at exit, costs a tenth of a run. `runs` resumes it.
    gc.disable()
    gc.set_threshold(200_000)
    # Once so large a block has been freed, glibc reuses the memory of arrays and stops asking for new pages.
    bytes(32_000_000)
    try:
        commands(prog_name="pymc-rt")
    finally:
        gc.freeze()
