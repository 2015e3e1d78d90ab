"""A backtest's verdict in words, its chart and its page."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy import special

from pymc_rt.data.rules import WEEK
from pymc_rt.forecasting import law
from pymc_rt.report import drawing, pages
from pymc_rt.report.latest import FAILED, NO_ESTIMATE, NOT_CONVERGED
from pymc_rt.report.words import Subject, figures
from pymc_rt.tools.series import Moment, day_after, day_label

_FEWEST_DATES, _MOST_CHARTS, _MOST_NAMED = 5, 12, 5
# A 95% interval that holds fewer outcomes than this is plainly too narrow.
_POOR_COVERAGE = 0.85


class BacktestView(NamedTuple):
    """All that is shown of a backtest. Places are by their keys, which is "" for a lone series."""

    # As `Backtest.forecasts` and `estimates`, but always with a region, and with every score.
    scored: pd.DataFrame
    estimates: pd.DataFrame
    several: bool
    labels: dict[Hashable, str]
    dates: list[Moment]
    weeks: int
    end: Moment
    effort: str
    tests_revisions: bool
    # By day: R with its interval from the latest data, and the value of the week up to each report.
    later: dict[Hashable, pd.DataFrame]
    truth: dict[Hashable, pd.Series]
    is_level: bool
    # By place and last day, why a week that was forecast is not scored.
    unscored: dict[tuple[Hashable, Moment], str]

    def scores(self, groups: Sequence[str] = ()) -> pd.DataFrame:
        rows = self.scored.dropna(subset=["wis", "baseline_wis"])
        columns = ["wis", "baseline_wis", "bias", "coverage_50", "coverage_95"]
        if groups:
            table = (
                rows.groupby(groups, sort="region" not in groups)[columns]
                .mean()
                .assign(n=rows.groupby(groups, sort=False).size())
            )
        else:
            table = rows[columns].mean().to_frame("all").T.assign(n=len(rows))
        return table.assign(relative=table.wis / table.baseline_wis)[["n", "wis", "relative", *columns[2:]]]


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _of_forecasts(test: BacktestView) -> list[str]:
    (whole,), by_date = test.scores().itertuples(), test.scores(["as_of"])
    if not whole.n:
        return ["No forecast could be scored, so this says nothing of how good they are."]
    change = abs(1 - whole.relative)
    how = (
        f"{change:.0%} {'better' if whole.relative < 1 else 'worse'} than"
        if change >= 0.005
        else "as good as"
    )
    how = "worse than" if np.isinf(change) else how
    covered = f"{whole.coverage_95:.0%} of outcomes fell in their 95% intervals"
    found = f"{how} carrying last week forward, and {covered}."
    if len(by_date) < _FEWEST_DATES:
        return [
            f"There are too few dates to tell how good the forecasts are: {len(by_date)}, where "
            f"{_FEWEST_DATES} are needed.",
            f"On those, they were {found}",
        ]
    sentences = [
        f"Forecasts were {found}",
        f"They did better on {(by_date.relative < 1).sum()} of {len(by_date)} dates.",
    ]
    gains = (by_date.wis / by_date.relative - by_date.wis).dropna()
    if abs(gains.mean()) < special.stdtrit(len(gains) - 1, 0.975) * gains.sem():
        sentences.append("The scores vary so much between dates that the difference could be chance.")
    if whole.coverage_95 < _POOR_COVERAGE:
        sentences.append("The intervals were too narrow, so allow for more than they show.")
    return sentences


def _of_R(test: BacktestView) -> list[str]:
    if (rows := test.estimates.dropna(subset=["R", "R_later"])).empty:
        return []
    inside = rows.R_later.between(rows.R_lower, rows.R_upper).mean()
    return [
        f"The latest R was later revised by {(rows.R_later - rows.R).abs().mean():.2f} on average, and its "
        f"95% interval held the later value {inside:.0%} of the time."
    ]


def _of_fits(test: BacktestView) -> list[str]:
    rows, dates = test.estimates, test.dates
    where = f" in {_counted(len(test.labels), 'place')}" * test.several
    sentences = [
        f"This rests on {_counted(len(rows), 'fit')} with {test.effort} effort{where}, "
        f"from {day_label(dates[0])} to {day_label(dates[-1])}."
    ]
    lacking = rows.reason.str.startswith("There is no forecast")
    kinds = {
        "failed": rows.status == FAILED,
        "gave no estimate": rows.status == NO_ESTIMATE,
        "gave no forecast": lacking,
    }
    for words, own in kinds.items():
        if own.any():
            sentences.append(
                f"{own.sum()} of them {words}, and so could not be scored. {rows.reason[own].iloc[0]}"
            )
    for reason in dict.fromkeys(test.unscored.values()):
        weeks = [key for key, its_reason in test.unscored.items() if its_reason == reason]
        named = ", ".join(
            f"{test.labels[place]} " * test.several + day_label(day) for place, day in weeks[:_MOST_NAMED]
        )
        sentences.append(
            f"Weeks that {reason} were not scored: {len(weeks)}, ending on {named}"
            + " and others" * (len(weeks) > _MOST_NAMED)
            + "."
        )
    if unsettled := int((rows.status == NOT_CONVERGED).sum()):
        sentences.append(
            f"{unsettled} did not converge, and {'was' if unsettled == 1 else 'were'} scored all the same."
        )
    if not test.tests_revisions:
        sentences.append(
            "Revisions are not tested for the counts, since there are no snapshots or dates of report. "
            "Each fit saw the final values, so these scores flatter."
        )
    if isinstance(dates[0], pd.Timestamp) and dates[0] < pd.Timestamp(law.LAST_DAY):
        sentences.append(
            "The forecasts' law was learnt from public series up to October 2024. If these data are among "
            "them, the earlier dates are no independent test."
        )
    return sentences


def verdict(test: BacktestView) -> list[str]:
    return [*_of_forecasts(test), *_of_R(test), *_of_fits(test)]


def largest_first(test: BacktestView) -> list[Hashable]:
    truth = test.truth
    return sorted(truth, key=lambda name: -np.nan_to_num(truth[name].mean()))


def on_screen(test: BacktestView, region: Hashable | None) -> Figure:
    from matplotlib import pyplot as plt

    figure = plt.figure(figsize=(9, 6), layout="constrained")
    draw(figure, test, largest_first(test)[0] if region is None else region)
    return figure


def draw(figure: Figure, test: BacktestView, region: Hashable) -> None:
    top, bottom = figure.subplots(2, sharex=True)
    truth, first = test.truth[region], day_after(test.dates[0], -4 * WEEK)
    last = min(day_after(test.dates[-1], WEEK * (test.weeks + 1)), test.end)
    weeks = truth.loc[first:last].dropna()
    top.plot(
        weeks.index,
        weeks,
        ".-" if len(weeks) < 120 else "-",
        color=drawing.DARK,
        linewidth=1,
        zorder=3,
        label="What happened",
    )
    forecasts, estimates = (
        each[[name == region for name in each.region]] for each in (test.scored, test.estimates)
    )
    for number, (day, own) in enumerate(forecasts.groupby("as_of")):
        ends = pd.Index([day_after(day, WEEK * int(ahead)) for ahead in own.horizon])
        for lower, upper, alpha in ((own.lower, own.upper, 0.1), (own.inner_lower, own.inner_upper, 0.2)):
            top.fill_between(ends, lower, upper, color=drawing.FORECAST, alpha=alpha, linewidth=0)
        label = None if number else "Forecasts, 50% and 95%"
        top.plot(ends, own["median"], ".-", color=drawing.FORECAST, linewidth=1.2, markersize=3, label=label)
    top.set_ylim(0, 1.3 * np.nanmax([1e-9, *weeks, *forecasts["median"]]))
    top.set_ylabel("Level in the week" if test.is_level else "Count in the week")
    top.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, position: figures(value)))
    if (later := test.later.get(region)) is not None:
        drawing.band(bottom, later.loc[first:last], "R", drawing.R, "R in hindsight, 95%")
    if not (estimates := estimates.dropna(subset="R")).empty:
        bottom.vlines(estimates.date, estimates.R_lower, estimates.R_upper, color=drawing.FLAG, linewidth=1.2)
        bottom.plot(
            estimates.date, estimates.R, "o", color=drawing.FLAG, markersize=4, label="R as it stood, 95%"
        )
    bottom.axhline(1, color="black", linewidth=0.8, linestyle="--")
    bottom.set_ylim(
        max(bottom.get_ylim()[0], 0), min(bottom.get_ylim()[1], np.nanmax([2, *(1.6 * estimates.R)]))
    )
    bottom.set_ylabel("Reproduction number R")
    drawing.label_days(bottom, truth.index)
    for axes in figure.axes:
        drawing.tidy(axes)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(
                loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=9, borderaxespad=0.1
            )
    if label := test.labels[region]:
        figure.suptitle(**drawing.as_text(label, "t"))


def _png(test: BacktestView, region: Hashable) -> bytes:
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    draw(figure, test, region)
    return drawing.as_png(figure, 110)


def backtest_page(test: BacktestView, subject: Subject, reading: str = "", command: str = "") -> str:
    labels, several = test.labels, test.several
    return pages.render(
        "backtest.html",
        title=subject.heading("Backtest", f"{len(labels)} regions" if several else labels[""]),
        subject=subject,
        verdict=verdict(test),
        by_horizon=test.scores(["horizon"]),
        by_place=test.scores(["region"]).rename(labels) if several else None,
        charts=[(labels[name], _png(test, name)) for name in largest_first(test)[:_MOST_CHARTS]],
        reading=reading,
        command=command,
    )
