"""The time of the latent fit and of each method's first run, beside those of another checkout.

    git worktree add ../earlier 7e093c3
    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/latent_speed.py ../earlier

Each checkout runs in a process of its own, on one core. The windows are 120 days, with a 9-day delay, of the
20 countries from M to Z that have the most cases. The sampler was developed on those from A to L.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, product
from pathlib import Path

import numpy as np
import pandas as pd
from common import hopkins_file

import pymc_rt as rt

HERE = Path(__file__).parents[2]
# It reads a call, and answers with the fields of a `Fitted`.
SERVER = """
import pickle, sys, time, warnings
import pymc_rt as rt
warnings.simplefilter("ignore")
interval = rt.SerialInterval.of("Covid-19")
while True:
    counts, options = pickle.load(sys.stdin.buffer)
    began = time.process_time()
    fit = rt.estimate(counts, serial_interval=interval, random_seed=0, progressbar=False, **options)
    fit.summary()
    seconds = time.process_time() - began
    R = fit.idata.posterior["R"]
    moments = R.median(("chain", "draw")).values, R.std(("chain", "draw")).values
    pickle.dump((seconds, fit.converged, *moments), sys.stdout.buffer)
    sys.stdout.flush()
"""
Fitted = namedtuple("Fitted", "cpu converged median sd")
DELAY, ENDS = rt.Delay.gamma(9, 4), ("2020-12-10", "2021-05-20", "2021-09-10", "2022-04-15")


class Release:
    def __init__(self, folder):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environment = os.environ | {"PYTHONPATH": str(folder.resolve())}
        self.process = subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, env=environment, **pipes)
        self.fit(rt.simulate(days=30, random_seed=0)["count"])

    def fit(self, counts, **options):
        pickle.dump((counts, options), self.process.stdin)
        self.process.stdin.flush()
        return Fitted(*pickle.load(self.process.stdout))

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self.process.kill()


def real_windows(now, earlier):
    frame = rt.read_counts(hopkins_file())
    frame = frame.loc[:, frame.columns >= "M"]
    windows = {
        (name, end): frame[name][:end].tail(120)
        for name, end in zip(frame.sum().nlargest(20).index, cycle(ENDS))
    }

    def fits(release, *efforts):
        release.fit(rt.simulate(days=30, random_seed=0)["count"], method="latent", draws=10)
        return [
            [release.fit(counts, delay=DELAY, cores=1, **effort) for counts in windows.values()]
            for effort in efforts
        ]

    with ThreadPoolExecutor() as threads:
        before = threads.submit(fits, earlier, {})
        runs = dict(zip(("quick", "default"), fits(now, {"effort": "quick"}, {}), strict=True))
        runs["earlier"] = before.result()[0]
    cpu, converged = (
        pd.DataFrame(
            {name: [getattr(fit, field) for fit in run] for name, run in runs.items()}, list(windows)
        )
        for field in ("cpu", "converged")
    )
    pairs = zip(runs["quick"], runs["default"], strict=True)
    apart = [np.mean(abs(quick.median - default.median) / default.sd) for quick, default in pairs]
    print(cpu.join(converged.add_suffix(" converged")).assign(apart=apart).round(2))
    both = cpu[converged["default"] & converged["earlier"]]
    rows = {"median": cpu.median(), "longest": cpu.max(), "converged": converged.sum()}
    print(pd.DataFrame(rows | {"over the earlier": both.sum() / both["earlier"].sum()}).round(3))
    print(f"Quick medians are {np.mean(apart):.3f} sd from the default's, and {max(apart):.3f} at most.")


def first_runs(earlier):
    for (name, folder), method in product((("now", HERE), ("earlier", earlier)), ("robust", "latent")):
        with tempfile.TemporaryDirectory() as scratch:
            rt.simulate(days=70, faults="weekday", random_seed=0)["count"].to_csv(f"{scratch}/cases.csv")
            caches = {
                "NUMBA_CACHE_DIR": f"{scratch}/numba",
                "PYTENSOR_FLAGS": f"base_compiledir={scratch}/pytensor",
            }
            command = [sys.executable, "-m", "pymc_rt", "estimate", f"{scratch}/cases.csv", "--out", scratch]
            environment, seconds = os.environ | caches | {"PYTHONPATH": str(folder.resolve())}, []
            for _ in range(2):
                began = time.perf_counter()
                subprocess.run(
                    [*command, "--disease", "Covid-19", "--method", method],
                    cwd=folder,
                    env=environment,
                    check=True,
                    capture_output=True,
                )
                seconds.append(time.perf_counter() - began)
        print(
            f"the command, {method}, {name}: {seconds[0]:.1f} s at first, then {seconds[1]:.1f} s", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("earlier", type=Path, help="a checkout to compare with")
    other = parser.parse_args().earlier
    with Release(HERE) as now, Release(other) as earlier:
        real_windows(now, earlier)
    first_runs(other)


if __name__ == "__main__":
    main()
