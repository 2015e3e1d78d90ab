"""A backtest's verdict in words, its chart and its page."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from pymc_rt.data.rules import WEEK
from pymc_rt.forecasting import law
from pymc_rt.reading.messages import plural
from pymc_rt.report import drawing, pages
from pymc_rt.report.latest import FAILED, NO_ESTIMATE, NOT_CONVERGED
from pymc_rt.report.words import Subject, figures
from pymc_rt.tools.series import Moment, day_after, day_label, days_from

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
            grouped = rows.groupby(groups, sort="region" not in groups)
            table = grouped[columns].mean().assign(n=grouped.size())
        else:
            table = rows[columns].mean().to_frame("all").T.assign(n=len(rows))
        return table.assign(relative=table.wis / table.baseline_wis)[["n", "wis", "relative", *columns[2:]]]


def _of_forecasts(test: BacktestView) -> list[str]:
    (whole,), by_date = test.scores().itertuples(), test.scores(["as_of"])
    if not whole.n:
        return ["No forecast could be scored, so this says nothing of how good they are."]
    change = abs(1 - whole.relative)
    how = f"{change:.0%} {'better' if whole.relative < 1 else 'worse'} than"
    how = "worse than" if np.isinf(change) else how if change >= 0.005 else "as good as"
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
    where = f" in {plural(len(test.labels), 'place')}" * test.several
    sentences = [
        f"This rests on {plural(len(rows), 'fit')} with {test.effort} effort{where}, "
        f"from {day_label(dates[0])} to {day_label(dates[-1])}."
    ]
    kinds = {
        "failed": rows.status == FAILED,
        "gave no estimate": rows.status == NO_ESTIMATE,
        "gave no forecast": rows.reason.str.startswith("There is no forecast"),
    }
    for what, had_it in kinds.items():
        if len(reasons := rows.reason[had_it]):
            sentences.append(f"{len(reasons)} of them {what}, and so could not be scored. {reasons.iloc[0]}")
    for reason in dict.fromkeys(test.unscored.values()):
        weeks = [key for key, its_reason in test.unscored.items() if its_reason == reason]
        names = [f"{test.labels[place]} " * test.several + day_label(day) for place, day in weeks]
        named = ", ".join(names[:_MOST_NAMED]) + " and others" * (len(weeks) > _MOST_NAMED)
        sentences.append(f"Weeks that {reason} were not scored: {len(weeks)}, ending on {named}.")
    if unsettled := int((rows.status == NOT_CONVERGED).sum()):
        verb = "was" if unsettled == 1 else "were"
        sentences.append(f"{unsettled} did not converge, and {verb} scored all the same.")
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
    return sorted(test.truth, key=lambda name: -np.nan_to_num(test.truth[name].mean()))


def on_screen(test: BacktestView, region: Hashable | None) -> Figure:
    return _draw(drawing.on_screen(), test, largest_first(test)[0] if region is None else region)


def _draw(figure: Figure, test: BacktestView, region: Hashable) -> Figure:
    top, bottom = drawing.panels(figure)
    first = day_after(test.dates[0], -4 * WEEK)
    last = min(day_after(test.dates[-1], WEEK * (test.weeks + 1)), test.end)
    weeks = test.truth[region].loc[first:last].dropna()
    style = ".-" if len(weeks) < 120 else "-"
    top.plot(weeks.index, weeks, style, color=drawing.DARK, linewidth=1, zorder=3, label="What happened")
    forecasts = test.scored[[name == region for name in test.scored.region]]
    for day, made in forecasts.groupby("as_of"):
        ends = days_from(day, WEEK * made.horizon)
        for lower, upper, alpha in ((made.lower, made.upper, 0.1), (made.inner_lower, made.inner_upper, 0.2)):
            top.fill_between(ends, lower, upper, color=drawing.FORECAST, alpha=alpha, linewidth=0)
        label = "Forecasts, 50% and 95%"
        top.plot(ends, made["median"], ".-", color=drawing.FORECAST, linewidth=1.2, markersize=3, label=label)
    top.set_ylim(0, 1.3 * np.nanmax([1e-9, *weeks, *forecasts["median"]]))
    top.set_ylabel("Level in the week" if test.is_level else "Count in the week")
    top.yaxis.set_major_formatter(lambda value, _: figures(value))
    if (later := test.later.get(region)) is not None:
        drawing.band(bottom, later.loc[first:last], "R", drawing.R, "R in hindsight, 95%")
    stood = test.estimates[[name == region for name in test.estimates.region]].dropna(subset="R")
    if len(stood):
        bottom.vlines(stood.date, stood.R_lower, stood.R_upper, color=drawing.FLAG, linewidth=1.2)
        bottom.plot(stood.date, stood.R, "o", color=drawing.FLAG, markersize=4, label="R as it stood, 95%")
    drawing.finish_R(bottom, stood.R.max())
    return drawing.lay_out(figure, weeks.index, test.labels[region])


def backtest_page(test: BacktestView, subject: Subject) -> str:
    labels, charted = test.labels, largest_first(test)[:_MOST_CHARTS]
    shown = {
        "verdict": verdict(test),
        "by_horizon": test.scores(["horizon"]),
        "by_place": test.scores(["region"]).rename(labels) if test.several else None,
        "charts": [(labels[name], drawing.as_png(_draw(Figure(), test, name), 110)) for name in charted],
    }
    title = subject.heading("Backtest", f"{len(labels)} regions" if test.several else labels[""])
    return pages.render("backtest.html", title, subject, **shown)
