"""A simulated wave of influenza, whose reports have the faults that real ones do."""

import numpy as np

from pymc_rt.cli.plan import Plan
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.report.words import Subject
from pymc_rt.simulation import simulate

_DAYS, _FIRST_R, _LAST_R = 84, 1.25, 0.85
_SILENT, _CAUGHT_UP, _BACKLOG = ["2024-12-25", "2024-12-26"], "2024-12-27", "2024-12-03"


def demonstration() -> Plan:
    interval, delay = SerialInterval.of("influenza"), Delay.incubation("influenza") + Delay.gamma(2, 1.5)
    R = np.interp(np.arange(_DAYS), [35, 63], [_FIRST_R, _LAST_R])
    counts = simulate(
        R,
        cases=250,
        faults="weekday",
        serial_interval=interval,
        delay=delay,
        start="2024-11-04",
        random_seed=0,
    )["count"].rename("a simulated town")
    counts[_BACKLOG] += 900
    counts[_CAUGHT_UP] += counts[_SILENT].sum()
    counts[_SILENT] = 0
    reading = (
        f"Simulated influenza, whose true R falls from {_FIRST_R} to {_LAST_R}. The reports have a weekday "
        f"pattern, a backlog of 900 old cases on {_BACKLOG}, and two silent days at Christmas."
    )
    options = {"serial_interval": interval, "delay": delay, "random_seed": 0}
    return Plan(counts, options, reading, subject=Subject(disease="influenza", signals=["simulated cases"]))
