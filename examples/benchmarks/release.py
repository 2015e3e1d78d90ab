"""CPU time and memory of `estimate`, over those of an earlier release in the same run.

    git worktree add ../earlier b27b20e
    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/release.py ../earlier

Each release runs in a process of its own, and they take turns, so that both meet the same load.
"""

import argparse
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from common import hopkins_file

import pymc_rt as rt

HERE = Path(__file__).parents[2]
# It reads a call, and answers with its CPU seconds, whether it converged, and the process's peak memory.
SERVER = """
import pickle, resource, sys, time, warnings
import pymc_rt as rt
warnings.simplefilter("ignore")
while True:
    counts, options = pickle.load(sys.stdin.buffer)
    began = time.process_time()
    fit = rt.estimate(counts, random_seed=0, progressbar=False, **options)
    fit.summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    pickle.dump((time.process_time() - began, fit.converged, peak), sys.stdout.buffer)
    sys.stdout.flush()
"""
COUNTRIES = {
    "daily": ("Italy", "Japan", "India", "Chile", "Poland"),
    "weekly": ("United Kingdom", "Sweden", "Ireland", "Finland", "Switzerland"),
    "sparse": ("Ghana", "Togo", "Grenada", "Nicaragua", "Haiti"),
}
DELAY = rt.Delay.gamma(9, 4)


class Release:
    def __init__(self, folder):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environment = os.environ | {"PYTHONPATH": str(folder.resolve())}
        self.process = subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, env=environment, **pipes)
        self.fit(rt.simulate(days=30, random_seed=0)["count"])

    def fit(self, counts, **options):
        pickle.dump((counts, options), self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self.process.kill()


def default_fits(now, earlier):
    frame, rows = rt.read_counts(hopkins_file()), []
    for kind, names in COUNTRIES.items():
        for name in names:
            both = (each.fit(frame[name][:"2022-12-09"], start="2022-10-01")[:2] for each in (now, earlier))
            rows.append((kind, *next(both), *next(both)))
    table = pd.DataFrame(rows, columns=["kind", "now", "converged", "earlier", "converged earlier"])
    table = pd.concat([table.groupby("kind").sum(), table.drop(columns="kind").sum().to_frame("all").T])
    print(table.assign(faster=table.earlier / table.now).astype(float).round(1), flush=True)


def latent_fits(now, earlier):
    now.fit(rt.simulate(days=30, random_seed=0)["count"], method="latent", draws=10)
    seconds = []
    for seed, (shape, size) in enumerate(
        zip(("waves", "ramp", "lockdown") * 3, sorted((30, 500, 20_000) * 3), strict=True)
    ):
        counts = rt.simulate(shape, days=120, cases=size, faults="weekday", delay=DELAY, random_seed=seed)[
            "count"
        ]
        seconds.append((now.fit(counts, delay=DELAY)[0], earlier.fit(counts)[0]))
    latent, robust = map(statistics.median, zip(*seconds, strict=True))
    print(f"120 days: latent {latent:.1f} s, earlier robust {robust:.1f} s, {latent / robust:.1f} times")


def latent_lengths():
    for days in (150, 300, 600, 1200):
        R = rt.simulate("waves", days=days, random_seed=0).R
        counts = rt.simulate(R / R.mean(), faults="weekday", delay=DELAY, random_seed=0)["count"]
        with Release(HERE) as now:
            base = now.fit(counts[:30], delay=DELAY, draws=10)[2]
            seconds, converged, peak = now.fit(counts, delay=DELAY)
        print(
            f"latent, {days} days: {seconds:.0f} s, {peak - base:.0f} MB more, converged {converged}",
            flush=True,
        )


def memory(earlier):
    R = rt.simulate("waves", days=3650, random_seed=0).R
    counts = rt.simulate(R**0.3, cases=2000, faults="weekly", random_seed=0)["count"]
    for name, folder in (("now", HERE), ("earlier", earlier)):
        with Release(folder) as release:
            seconds, converged, peak = release.fit(counts)
        print(
            f"ten years of weeks, {name}: {peak:.0f} MB, {seconds:.0f} s, converged {converged}", flush=True
        )


def first_runs(earlier):
    for name, folder in (("now", HERE), ("earlier", earlier)):
        with tempfile.TemporaryDirectory() as scratch:
            rt.simulate(days=70, faults="weekday", random_seed=0)["count"].to_csv(f"{scratch}/cases.csv")
            caches = {
                "NUMBA_CACHE_DIR": f"{scratch}/numba",
                "PYTENSOR_FLAGS": f"base_compiledir={scratch}/pytensor",
            }
            command = [sys.executable, "-m", "pymc_rt", "estimate", f"{scratch}/cases.csv", "--out", scratch]
            environment, seconds = os.environ | caches | {"PYTHONPATH": str(folder.resolve())}, []
            for _ in range(3):
                began = time.perf_counter()
                subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
                seconds.append(time.perf_counter() - began)
        print(f"the command, {name}: {seconds[0]:.1f} s at first, then {min(seconds[1:]):.1f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("earlier", type=Path, help="a checkout of the earlier release")
    parts = ["fits", "latent", "lengths", "memory", "first"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    for part, compare in (("fits", default_fits), ("latent", latent_fits)):
        if part in options.parts:
            with Release(HERE) as now, Release(options.earlier) as earlier:
                compare(now, earlier)
    if "lengths" in options.parts:
        latent_lengths()
    if "memory" in options.parts:
        memory(options.earlier)
    if "first" in options.parts:
        first_runs(options.earlier)


if __name__ == "__main__":
    main()
