"""How long the command keeps a user waiting, beyond importing PyMC and Matplotlib.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/wait.py

Each fit is France from 20 February to 30 April 2022. Warm times are medians of five runs.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import hopkins_file

import pymc_rt as rt


def seconds(*arguments, **environment):
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment
    )
    return time.perf_counter() - began


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rt.read_counts(hopkins_file(), region="France").to_csv(folder / "france.csv")
        estimate = [
            "-m",
            "pymc_rt",
            "estimate",
            "--start",
            "2022-02-20",
            "--end",
            "2022-04-30",
            "--out",
            folder,
        ]
        runs = {
            "import": ["-c", "import pymc, matplotlib.pyplot"],
            "one country's file": [*estimate, folder / "france.csv"],
            "the Johns Hopkins file": [*estimate, hopkins_file(), "--region", "France"],
        }
        caches = {"NUMBA_CACHE_DIR": f"{name}/numba", "PYTENSOR_FLAGS": f"base_compiledir={name}/pytensor"}
        first = seconds(*runs["one country's file"], **caches)
        print(f"first run, with empty caches: {first:.1f} s")
        rounds = [{title: seconds(*run, **caches) for title, run in runs.items()} for _ in range(5)]
        times = {title: statistics.median(each[title] for each in rounds) for title in runs}
        for title, value in times.items():
            print(f"{title}: {value:.1f} s, {value - times['import']:.1f} s more than the import")


if __name__ == "__main__":
    main()
