"""Intervals for R in four countries (Artigas et al. 2022), with the published and robust settings."""

from matplotlib import dates
from matplotlib.figure import Figure
from setting import read_options

import pymc_rt as rt

WINDOWS = {
    "France": ("2021-06-15", "2021-08-15"),
    "Philippines": ("2021-03-27", "2021-04-30"),
    "South Africa": ("2021-07-28", "2021-08-31"),
    "Greece": ("2022-01-01", "2022-02-04"),
}

options = read_options(__doc__)
length = {"tune": 50, "draws": 50} if options.quick else {}
figure = Figure(figsize=(12, 5), layout="constrained")
axes = figure.subplots(2, 4, sharex="col")
for (country, (start, end)), (top, bottom) in zip(WINDOWS.items(), axes.T, strict=True):
    counts = rt.read_counts(options.file, region=country)
    top.bar(counts[start:end].index, counts[start:end].clip(lower=0), color="0.75")
    for method, colour in (("robust", "C0"), ("paper", "C3")):
        fit = rt.estimate(
            counts,
            serial_interval="Covid-19",
            start=start,
            end=end,
            method=method,
            random_seed=0,
            progressbar=False,
            **length,
        )
        days = fit.summary()
        for panel, name in ((top, "denoised"), (bottom, "R")):
            bounds = days[f"{name}_lower"], days[f"{name}_upper"]
            panel.fill_between(days.index, *bounds, color=colour, alpha=0.45, label=method, zorder=2)
        above = days.index[days.R_lower > 1]
        spell = f"{len(above)} days, {above[0]:%d %b} to {above[-1]:%d %b}" if len(above) else "no day"
        width = (days.R_upper - days.R_lower).mean()
        print(f"{country}, {method}: width {width:.3f}, above 1 on {spell}, peak {days.R.idxmax():%d %b}")
    top.set_title(f"{country}, {start[:4]}")
    bottom.tick_params(axis="x", labelsize=8)
    bottom.axhline(1, color="black", linestyle="--", linewidth=0.8)
    bottom.xaxis.set_major_locator(dates.DayLocator([1, 15]))
    bottom.xaxis.set_major_formatter(dates.DateFormatter("%d %b"))
axes[0, 0].set_ylabel("Reported and denoised cases")
axes[1, 0].set_ylabel("R, 95% interval")
axes[1, 0].legend(frameon=False)
figure.savefig(options.out / "intervals.png", dpi=85)
