"""What regions gain from their neighbours.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/neighbours.py

Each simulated map is a grid of 4 by 6 regions over 70 days, reported with a weekday pattern and 8% noise. Its
two halves each share one R. Half of the regions have about 15 cases a day and half about 400. In one region
of 60 cases a day, R rises 0.4 above that of its neighbours for a month. Then come the French departments.
"""

import argparse
import tempfile
import time

import numpy as np
import pandas as pd
from common import reference_folder

import pymc_rt as rt

ROWS, COLUMNS, DAYS, LEAD = 4, 6, 70, 28
DEPARTING, DEPARTURE = (
    7,
    0.4 * np.interp(np.arange(LEAD + DAYS), LEAD + np.array([25, 32, 55, 62]), [0, 1, 1, 0]),
)


def simulated_map(seed):
    rng, places = np.random.default_rng(seed), np.arange(ROWS * COLUMNS).reshape(ROWS, COLUMNS)
    curves = [
        rt.simulate(shape, days=LEAD + DAYS, random_seed=rng)["R"].to_numpy() for shape in ("waves", "ramp")
    ]
    sizes = rng.permutation(np.resize([15, 400], places.size))
    sizes[DEPARTING] = 60
    outbreaks = {}
    for place, size in enumerate(sizes):
        R = curves[int(place % COLUMNS >= COLUMNS // 2)] + DEPARTURE * (place == DEPARTING)
        outbreaks[place] = rt.simulate(R, cases=size, faults="weekday", random_seed=rng).assign(size=size)
    pairs = [
        pair for lines in (places, places.T) for pair in zip(lines[:-1].flat, lines[1:].flat, strict=True)
    ]
    return pd.concat(outbreaks, names=["region"]), pairs


def compare(seed, checkpoint):
    truth, pairs = simulated_map(seed)
    frame = truth["count"].unstack("region")
    options = {
        "serial_interval": "Covid-19",
        "start": frame.index[LEAD],
        "random_seed": seed,
        "progressbar": False,
        "checkpoint": checkpoint,
    }
    for name, neighbours in (("separate", None), ("joint", pairs)):
        result = rt.estimate_regions(frame, neighbours=neighbours, **options)
        table = result.summary().join(truth.R.rename("true")).join(truth["size"]).dropna(subset="R")
        peak = table.index.get_level_values("date").isin(frame.index[DEPARTURE.max() == DEPARTURE])
        yield pd.DataFrame(
            {
                "fit": name,
                "regions": table["size"].map({15: "small", 400: "large", 60: "departing"}),
                "error": (table.R - table.true).abs(),
                "coverage": table.true.between(table.R_lower, table.R_upper),
                "width": table.R_upper - table.R_lower,
                # The whole interval lies above the neighbours' R.
                "found": (table.R_lower > table.true - DEPARTURE.max())
                .where(peak & (table["size"] == 60))
                .astype(float),
                "converged": result.status.converged.mean(),
            }
        )


def france():
    folder = reference_folder() / "data"
    frame = rt.read_counts(folder / "france-departements.csv", count="P")
    pairs = pd.read_csv(folder / "france-departements-neighbours.csv", dtype=str)
    began = time.perf_counter()
    status = rt.estimate_regions(
        frame, serial_interval="Covid-19", neighbours=pairs, start=frame.index[-DAYS], random_seed=0
    ).status
    print(
        f"France: {status.converged.sum()} of {len(status)} departments converged "
        f"in {time.perf_counter() - began:.0f} s, "
        f"R-hat up to {status.r_hat.max():.3f}, ESS from {status.ess.min():.0f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--seeds", nargs="*", type=int, default=range(100, 103), help="0 to 2 set the defaults"
    )
    parser.add_argument("--skip-france", action="store_true")
    options = parser.parse_args()
    if options.seeds:
        with tempfile.TemporaryDirectory() as checkpoint:
            days = pd.concat([table for seed in options.seeds for table in compare(seed, checkpoint)])
        print(days.groupby(["regions", "fit"]).mean().round(3))
    if not options.skip_france:
        france()


if __name__ == "__main__":
    main()
