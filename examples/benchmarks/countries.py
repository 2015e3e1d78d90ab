"""Every country in the Johns Hopkins file, for 70 days of 2021 and of late 2022.

    PYMC_RT_REFERENCE=<folder> OPENBLAS_NUM_THREADS=1 python examples/benchmarks/countries.py

The ideal time is that of the same fits one after another in this process, over the number of cores.
"""

import time

import loky
from common import hopkins_file, quiet_estimate

import pymc_rt as rt

WINDOWS = (("2022-10-01", "2022-12-09"), ("2021-06-01", "2021-08-09"))
ENOUGH_CASES = 100


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def main():
    frame = rt.read_counts(hopkins_file())
    quiet_estimate(frame["France"], start=WINDOWS[0][0], end=WINDOWS[0][1])
    for start, end in WINDOWS:
        options = {"start": start, "end": end, "random_seed": 0, "progressbar": False}
        result, seconds = timed(rt.estimate_regions, frame, **options)
        ideal = timed(rt.estimate_regions, frame, jobs=1, **options)[1] / loky.cpu_count()
        status, summary = (
            result.status[frame[start:end].clip(lower=0).sum() >= ENOUGH_CASES],
            result.summary(),
        )
        absurd = summary[(summary.R > 4) | (summary.R < 0.2)]
        print(f"{start} to {end}. {result}")
        print(f"  {status.converged.sum()} of the {len(status)} with {ENOUGH_CASES} cases or more converged")
        print(f"  {len(absurd)} days with R outside 0.2 to 4, {(absurd.flag == '').sum()} of them unflagged")
        print(f"  {seconds:.0f} s, {seconds / ideal:.2f} times the ideal")
        for name, row in status[~status.converged].iterrows():
            print(f"  {name}: {row.reason}")


if __name__ == "__main__":
    main()
