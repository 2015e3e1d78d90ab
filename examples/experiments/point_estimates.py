"""Maximum likelihood, Cori's estimator and the penalised estimate on France, October 2021 to April 2022."""

import pandas as pd
from matplotlib.figure import Figure
from setting import read_options

import pymc_rt as rt

START, END = "2021-10-01", "2022-04-30"

options = read_options(__doc__)
counts = rt.read_counts(options.file, region="France").clip(lower=0)
estimates = {
    "Maximum likelihood": rt.mle(counts),
    "Cori, 7 days": rt.cori(counts, serial_interval="Covid-19")["R"],
    "Penalised, no outliers": rt.map_estimate(counts, start=START, end=END, outliers=None)["R"].to_series(),
    "Penalised": rt.map_estimate(counts, start=START, end=END)["R"].to_series(),
}
table = pd.DataFrame(estimates)[START:END]

figure = Figure(figsize=(10, 5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True, height_ratios=[1, 2])
top.bar(table.index, counts[START:END], color="0.7", width=1)
top.set_ylabel("New cases")
for name, colour, width in zip(table, ("0.8", "C0", "C1", "C3"), (0.8, 1.3, 1.3, 1.8), strict=True):
    bottom.plot(table[name], color=colour, linewidth=width, label=name)
bottom.axhline(1, color="black", linestyle="--", linewidth=0.8)
bottom.set(ylabel="R", ylim=(0, 3))
bottom.legend(frameon=False, ncols=2)
figure.savefig(options.out / "point-estimates.png", dpi=90)
print("Mean absolute change of R from one day to the next")
print(table.diff().abs().mean().round(3).to_string())
