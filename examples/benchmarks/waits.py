"""The time and memory of each thing that a user does, beside those of another checkout in the same run.

    git worktree add ../earlier 7e093c3
    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/waits.py --other ../earlier [ROW ...]

Each row runs in a new process, on real data and with warm caches, at a usual size and at ten times that.
Seconds are CPU seconds, with those of any workers. A row from the shell counts the whole command, and a row
from Python counts only the call. Memory is the peak of the largest process. To keep the run short, the rows
marked "quick" have that effort, and the examples have two short chains and only their own size.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

# Not `common`, since a new process is charged with its parent's memory, and that imports PyMC.
import pandas as pd

HERE = Path(__file__).resolve().parents[2]
END = "2022-04-15"
EXAMPLES = (
    "hyperpriors",
    "mixture",
    "weekday_effects",
    "admissions_and_deaths",
    "regions",
    "variants",
    "inferred_delay",
    "age_groups",
)

# A row from Python prepares what it needs, and then gives `timed` its call, which returns whether each
# of its fits converged.
PROGRAM = """
import logging, os, runpy, sys, warnings
import loky, pandas as pd
import pymc_rt as rt

warnings.simplefilter("ignore")
data, size = os.environ["PYMC_RT_REFERENCE"] + "/data/", int(sys.argv[1])
delay = rt.Delay.gamma(9, 4)
options = dict(serial_interval=rt.SerialInterval.of("Covid-19"), random_seed=0, progressbar=False)
quick = options | dict(effort="quick")
countries = pd.read_csv("countries.csv", index_col="date", parse_dates=True)

def timed(call):
    began = sum(os.times()[:4])
    converged = list(call())
    # A worker's time is counted once it has ended.
    loky.get_reusable_executor(reuse=True).shutdown()
    print("timed", sum(os.times()[:4]) - began, sum(converged), len(converged), flush=True)

def one_fit(counts, **more):
    rt.estimate(counts, **more | dict(draws=8, tune=8, chains=1))
    def call():
        fit = rt.estimate(counts, **more)
        fit.summary()
        return [fit.converged]
    timed(call)
"""
TRIANGLE = """
cells = pd.read_csv(data + "germany-hospitalisations-triangle.csv", index_col="date", parse_dates=True)[:size]
late = pd.DataFrame({name: pd.RangeIndex(size) + lag >= size for lag, name in enumerate(cells)}, cells.index)
triangle = cells.mask(late).set_axis(range(cells.shape[1]), axis=1)
one_fit(triangle.sum(axis=1), truncation=triangle, **quick)
"""
SIGNALS = """
days = pd.read_csv(data + "signals/england/daily.csv", index_col="date", parse_dates=True)["2020-09-01":]
means = dict(cases=8, admissions=12, deaths=22)
one_fit([rt.Signal(days[name][:size], delay=rt.Delay.gamma(means[name], 5)) for name in means], **quick)
"""
REGIONS = "timed(lambda: rt.estimate_regions(countries.iloc[-70:, :size], **quick).status.converged)"
BACKTEST = """
weeks = countries.iloc[:, :size].resample("W").sum()[1:-1]
timed(lambda: rt.backtest(weeks, dates=10, **options).estimates.status == "ok")
"""
FIT = "fit = rt.estimate(countries.Italy[-size:], **options)\n"
EXAMPLE = """
import arviz as az, pymc as pm
logging.disable(logging.WARNING)
sample, short = pm.sample, dict(chains=2, cores=1, progressbar=False, compute_convergence_checks=False)

def warm(**given):
    sample(**given | short | dict(draws=2, tune=2))
    sys.exit()

def measured(**given):
    runs = []
    timed(lambda: runs.append(sample(**given | short | dict(draws=300, tune=320))) or [])
    rhat = az.rhat(runs[0].posterior)
    print("converged", int(max(float(rhat[name].max()) for name in rhat.data_vars) < 1.1), flush=True)
    sys.exit()

for pm.sample in (warm, measured):
    try:
        runpy.run_path({path!r}, run_name="__main__")
    except SystemExit:
        pass
"""


class Row(NamedTuple):
    # The usual size, and what it counts.
    size: int
    unit: str
    # Python code, or else the command's options.
    code: str = ""
    options: str = ""
    is_quick: bool = False
    is_quick_at_tenfold: bool = False


ROWS = {
    "shell": Row(70, "days"),
    "shell-delay": Row(70, "days", options="--delay 9,4", is_quick_at_tenfold=True),
    "shell-places": Row(40, "places", options="--all-regions", is_quick_at_tenfold=True),
    "robust": Row(70, "days", "one_fit(countries.Italy[-size:], **options)"),
    "latent": Row(70, "days", "one_fit(countries.Italy[-size:], delay=delay, **quick)", is_quick=True),
    "paper": Row(70, "days", "one_fit(countries.Italy[-size:], method='paper', **quick)", is_quick=True),
    "triangle": Row(35, "days", TRIANGLE, is_quick=True),
    "signals": Row(42, "days", SIGNALS, is_quick=True),
    "places": Row(8, "places", REGIONS, is_quick=True),
    "backtest": Row(1, "places", BACKTEST, is_quick=True),
    "page": Row(70, "days", FIT + "timed(lambda: fit.report('page.html') or [])"),
    "save": Row(70, "days", FIT + "timed(lambda: fit.save('fit.nc') or [])"),
    "load": Row(70, "days", FIT + "fit.save('fit.nc')\ntimed(lambda: [rt.load('fit.nc').converged])"),
}
ROWS |= {
    f"example-{name}": Row(0, "", EXAMPLE.format(path=str(HERE / "examples" / f"{name}.py")))
    for name in EXAMPLES
}


class Measured(NamedTuple):
    seconds: float = float("nan")
    megabytes: float = float("nan")
    converged: str = "failed"


def read_countries():
    """Daily cases, with the countries that have the most first."""
    file = Path(os.environ["PYMC_RT_REFERENCE"], "data", "time_series_covid19_confirmed_global.csv")
    totals = pd.read_csv(file).groupby("Country/Region").sum(numeric_only=True).iloc[:, 2:].T
    counts = totals.set_axis(pd.to_datetime(totals.index, format="%m/%d/%y").rename("date")).diff()[1:][:END]
    return counts[counts.sum().sort_values(ascending=False).index]


def file_of(countries, size, unit):
    """Beyond the hundred largest countries, their earlier windows stand for further places."""
    if unit == "days":
        return countries.Italy[-size:].rename("cases")
    days = countries.index[-70:]
    windows = [countries.iloc[: len(countries) - 70 * back, :100][-70:] for back in range(4)]
    places = pd.concat(
        [window.set_axis(days).add_suffix(f" {n}") for n, window in enumerate(windows)], axis=1
    )
    return places.iloc[:, :size].rename_axis(columns="region").stack().rename("cases")


def run(checkout, folder, arguments):
    """Its output, which is None if it failed, its CPU seconds and its megabytes."""
    # The bytecode is kept as it is in an installed package.
    settings = {"PYTHONPATH": str(checkout), "PYTHONPYCACHEPREFIX": f"{folder}/bytecode"}
    environment = os.environ | settings | {"PYTHONDONTWRITEBYTECODE": "", "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([sys.executable, *arguments], cwd=folder, env=environment, **pipes) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        print(f"{checkout}: {output.strip().splitlines()[-1:]}", file=sys.stderr)
    return None if status else output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def from_the_shell(checkout, folder, options):
    words = f"-m pymc_rt estimate cases.csv --daily --disease Covid-19 --out out {options}".split()
    output, seconds, megabytes = run(checkout, folder, words)
    if output is None:
        return Measured()
    converged = [", converged" in output]
    if "--all-regions" in options:
        converged = pd.read_csv(Path(folder, "out", "status.csv")).converged
    return Measured(seconds, megabytes, f"{sum(converged)}/{len(converged)}")


def from_python(checkout, folder, code, size):
    output, _, megabytes = run(checkout, folder, ["-c", PROGRAM + code, str(size)])
    if output is None:
        return Measured()
    lines = {words[0]: words[1:] for words in map(str.split, output.splitlines()) if words}
    seconds, converged, fits = lines["timed"]
    converged, fits = (lines["converged"][0], "1") if "converged" in lines else (converged, fits)
    return Measured(float(seconds), megabytes, f"{converged}/{fits}" if int(fits) else "")


def warm_up(checkout, folder, rows):
    """Compile the kernels and the bytecode, so that no row pays for them."""
    file_of(read_countries(), 30, "days").to_csv(Path(folder, "cases.csv"))
    for options in ("", "--delay 9,4"):
        from_the_shell(checkout, folder, f"--effort quick {options}")
    if any(row.code for row in rows):
        from_python(checkout, folder, "import pymc, arviz\ntimed(list)", 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"the default is all of: {', '.join(ROWS)}")
    parser.add_argument("--other", type=Path, required=True, help="a checkout to compare with")
    parser.add_argument("--times", nargs="+", type=int, choices=[1, 10], default=[1, 10], help="the sizes")
    parser.add_argument("--repeats", type=int, default=1, help="give the fastest of so many runs")
    asked = parser.parse_args()
    if unknown := set(asked.rows) - set(ROWS):
        parser.error(f"There is no row {min(unknown)}.")
    if not os.environ.get("PYMC_RT_REFERENCE"):
        parser.error("Set PYMC_RT_REFERENCE to the folder of reference results and public data.")
    rows, checkouts = {name: ROWS[name] for name in asked.rows or ROWS}, (HERE, asked.other.resolve())
    with tempfile.TemporaryDirectory() as folder:
        (countries := read_countries()).to_csv(Path(folder, "countries.csv"))
        for checkout in checkouts:
            warm_up(checkout, folder, rows.values())
        print("| | Size | Seconds | The other's | Ratio | MB | The other's | Converged | The other's |")
        print("|---" * 9 + "|")
        for name, row in rows.items():
            for times in asked.times if row.size else [1]:
                size, is_quick = row.size * times, row.is_quick or (row.is_quick_at_tenfold and times > 1)
                if not row.code:
                    file_of(countries, size, row.unit).to_csv(Path(folder, "cases.csv"))
                runs = {checkout: [] for checkout in checkouts}
                for checkout in checkouts * asked.repeats:
                    if row.code:
                        runs[checkout].append(from_python(checkout, folder, row.code, size))
                    else:
                        options = row.options + " --effort quick" * is_quick
                        runs[checkout].append(from_the_shell(checkout, folder, options))
                ours, other = (min(runs[checkout]) for checkout in checkouts)
                label = f"{size} {row.unit}{', quick' * is_quick}" if size else ""
                print(
                    f"| {name} | {label} | {ours.seconds:.2f} | {other.seconds:.2f} "
                    f"| {ours.seconds / other.seconds:.2f} | {ours.megabytes:.0f} | {other.megabytes:.0f} "
                    f"| {ours.converged} | {other.converged} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
