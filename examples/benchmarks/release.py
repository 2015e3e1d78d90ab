"""The time and memory of `estimate`, beside those of an earlier release in the same run.

    git worktree add ../earlier 729838b
    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/release.py ../earlier

Each release runs in a process of its own. The real windows are 120 days of the 20 countries with the most
cases, up to one of four dates, with a 9-day delay. They are fitted on one core, at each effort.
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
import pickle, resource, sys, time, warnings
import pymc_rt as rt
warnings.simplefilter("ignore")
while True:
    counts, options = pickle.load(sys.stdin.buffer)
    began, used = time.perf_counter(), time.process_time()
    fit = rt.estimate(counts, random_seed=0, progressbar=False, **options)
    fit.summary()
    times = time.perf_counter() - began, time.process_time() - used
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    R = fit.idata.posterior["R"]
    moments = R.median(("chain", "draw")).values, R.std(("chain", "draw")).values
    pickle.dump((*times, fit.converged, peak, *moments), sys.stdout.buffer)
    sys.stdout.flush()
"""
Fitted = namedtuple("Fitted", "wait cpu converged megabytes median sd")
COUNTRIES = {
    "daily": ("Italy", "Japan", "India", "Chile", "Poland"),
    "weekly": ("United Kingdom", "Sweden", "Ireland", "Finland", "Switzerland"),
    "sparse": ("Ghana", "Togo", "Grenada", "Nicaragua", "Haiti"),
}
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


def default_fits(now, earlier):
    frame, rows = rt.read_counts(hopkins_file()), []
    for kind, names in COUNTRIES.items():
        for name in names:
            new, old = (each.fit(frame[name][:"2022-12-09"], start="2022-10-01") for each in (now, earlier))
            rows.append((kind, new.wait, new.converged, old.wait, old.converged))
    table = pd.DataFrame(rows, columns=["kind", "now", "converged", "earlier", "converged earlier"])
    table = pd.concat([table.groupby("kind").sum(), table.drop(columns="kind").sum().to_frame("all").T])
    print(table.assign(faster=table.earlier / table.now).astype(float).round(1), flush=True)


def real_windows(now, earlier):
    frame = rt.read_counts(hopkins_file())
    windows = {
        (name, end): frame[name][:end].tail(120)
        for name, end in zip(frame.sum().nlargest(20).index, cycle(ENDS))
    }

    def fits(release, *efforts):
        release.fit(rt.simulate(days=30, random_seed=0)["count"], method="latent", draws=10)
        return [
            [release.fit(each, delay=DELAY, cores=1, **effort) for each in windows.values()]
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


def latent_lengths():
    for days in (150, 300, 600, 1200):
        R = rt.simulate("waves", days=days, random_seed=0).R
        counts = rt.simulate(R / R.mean(), faults="weekday", delay=DELAY, random_seed=0)["count"]
        with Release(HERE) as now:
            base = now.fit(counts[:30], delay=DELAY, draws=10).megabytes
            seconds, _, converged, peak, *_ = now.fit(counts, delay=DELAY)
        print(
            f"latent, {days} days: {seconds:.0f} s, {peak - base:.0f} MB more, converged {converged}",
            flush=True,
        )


def memory(earlier):
    R = rt.simulate("waves", days=3650, random_seed=0).R
    counts = rt.simulate(R**0.3, cases=2000, faults="weekly", random_seed=0)["count"]
    for name, folder in (("now", HERE), ("earlier", earlier)):
        with Release(folder) as release:
            seconds, _, converged, peak, *_ = release.fit(counts)
        print(
            f"ten years of weeks, {name}: {peak:.0f} MB, {seconds:.0f} s, converged {converged}", flush=True
        )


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
                    [*command, "--method", method],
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
    parser.add_argument("earlier", type=Path, help="a checkout of the earlier release")
    parts = ["fits", "windows", "lengths", "memory", "first"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    for part, compare in (("fits", default_fits), ("windows", real_windows)):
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
