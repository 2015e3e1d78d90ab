"""A result in sentences."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from pymc_rt.data.days import Flag
from pymc_rt.report.changes import TRENDS
from pymc_rt.report.view import View
from pymc_rt.tools.series import day_label


def chance_in_words(probability: float) -> str:
    """A few thousand draws cannot show certainty."""
    if probability < 0.01:
        return "under 1%"
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def about(count: float, figures: int = 2) -> str:
    """A count to as many figures as a forecast can bear."""
    return f"{float(f'{count:.{figures}g}'):,.0f}"


def figures(level: float) -> str:
    """A level on any scale, to three figures."""
    if level == 0 or 0.001 <= level < 1e6:
        return f"{float(f'{level:.3g}'):,.10g}"
    mantissa, exponent = f"{level:.2e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def _R(row: pd.Series) -> str:
    return f"95% interval {row.R_lower:.2f} to {row.R_upper:.2f}"


def answer(view: View) -> list[str]:
    """The latest R that is well informed, then the last day's, and what they rest on."""
    latest = view.latest
    time = abs(latest.doubling_time)
    change = f"{'double' if latest.doubling_time > 0 else 'halve'} every {time:.{int(time < 10)}f} days"
    if time > 365:
        change = "stay about level, with a doubling or halving time of over a year"
    if latest.R_lower < 1 < latest.R_upper:
        change += ", but the interval allows both growth and decline"
    if (turn := view.turn) is not None:
        expected = "peak" if latest.R > 1 else "stop falling"
        change += "; and" if ", but" in change else ", but"
        change += f" the forecast expects them to {expected} around {day_label(turn)}"
    pace, both = [f"At that R, {'cases' if view.plain else 'infections'} {change}."], view.readings
    if both and not view.left_out and (both.if_complete[0] > 1) != (both.if_incomplete[0] > 1):
        # One reading has the cases grow and the other has them fall.
        pace = []
    owner = "" if len(view.signals) == 1 else f" in {view.label}"
    fault = view.faults[view.dates.get_loc(latest.name)]
    return [
        *ended(view),
        f"R was {latest.R:.2f} on {day_label(latest.name)} ({_R(latest)}).",
        f"The probability that R exceeds 1 is {chance_in_words(latest.p_above_1)}.",
        *pace,
        *([f"That day is flagged{owner}: {fault}."] if fault else []),
        *today(view),
        *filter(None, map(nowcast, view.signals)),
        *readings(view),
        f"This uses {view.serial_interval.description}."
        + (" For any other disease, give its own." if view.serial_interval.is_default else ""),
        *_dating(view),
    ]


def ended(view: View) -> list[str]:
    if view.p_ended is None:
        return []
    return [
        f"The probability that the outbreak has ended is {chance_in_words(view.p_ended)}. That assumes that "
        "every case is eventually counted, and leaves new introductions aside."
    ]


def trends(found: pd.Series, doubtful: pd.Series) -> str:
    """How many places are in each category. `doubtful` has those of the ones out of date or warned of."""
    counted = []
    for trend in TRENDS:
        number, in_doubt = (found == trend).sum(), (doubtful == trend).sum()
        if number:
            doubt = f" ({in_doubt} in doubt)" if in_doubt else ""
            counted.append(f"{number} {'is' if number == 1 else 'are'} {trend}{doubt}")
    listed = " and ".join(filter(None, [", ".join(counted[:-1]), counted[-1]]))
    return f"Of {len(found)} place{'s' * (len(found) != 1)}, {listed}."


def scenario(view: View) -> str:
    factor = "the given factors" if isinstance(view.transmission, pd.Series) else f"{view.transmission:g}"
    return f"R is multiplied by {factor}"


def today(view: View) -> list[str]:
    if (last := view.today) is None:
        return []
    which = ", the last day," if last.name == view.dates[-1] else ","
    return [
        f"On {day_label(last.name)}{which} R is put at {last.R:.2f} ({_R(last)}). The data say little of "
        "that day yet, so this mostly carries on the trend."
    ]


def _dating(view: View) -> list[str]:
    delays = [each.delay for each in view.signals if each.delay is not None]
    if len(view.signals) > 1:
        dated = (
            "dated by infection, through their delays" if delays else "dated by them, since none has a delay"
        )
        return [f"R comes from {len(view.signals)} signals, and is {dated}."]
    return [f"R is dated by infection, through {delay.description}." for delay in delays]


def effects(view: View) -> list[str]:
    sentences = []
    for label, target, change, ratios in view.stated_effects:
        ratio = "{} (95% interval {} to {})".format(*map(figures, ratios))
        if target is None:
            sentences.append(f"Effect of a {label}: reports are multiplied by {ratio}.")
        else:
            what = "the counts" if view.plain and target != "R" else target
            more = "one unit more" if change == 1 else f"a rise of {figures(change)}"
            sentences.append(f"Effect of {label}: {more} multiplies {what} by {ratio}.")
    return sentences


def readings(view: View) -> list[str]:
    """R under each reading of a doubted end."""
    if (both := view.readings) is None:
        return []
    short, whole = ("{:.2f} ({:.2f} to {:.2f})".format(*R) for R in (both.if_incomplete, both.if_complete))
    since, percent = day_label(both.since), round(100 * both.p_incomplete)
    if view.left_out:
        return [
            f"The counts since {since} were left out. If they are complete after all (probability "
            f"{100 - percent}%), R was {whole} on {day_label(both.day)}."
        ]
    return [
        f"The counts since {since} can be read in two ways, and the interval allows for both.",
        f"If they are complete (probability {100 - percent}%), R was {whole}.",
        f"If they are still filling in ({percent}%), R was {short}.",
    ]


def nowcast(view: View) -> str | None:
    """What the last count will be, if it is incomplete."""
    partial = view.summary[(view.flags & Flag.PARTIAL) != 0]
    if partial.empty:
        return None
    last = partial.iloc[-1]
    counts = "The counts" if view.plain else f"The counts of {view.label}"
    return (
        f"{counts} since {day_label(partial.index[0])} are incomplete. That of {day_label(last.name)}, "
        f"{last['count']:,.0f} so far, should come to about {about(last.nowcast)} "
        f"(95% interval {about(last.nowcast_lower)} to {about(last.nowcast_upper)})."
    )


def forecast(view: View) -> str:
    """For the signal that is shown, which has one."""
    assert view.forecast is not None
    last = view.forecast.iloc[-1]
    day = day_label(last.name)
    should = "should" if view.transmission is None else "would"
    closing = "" if view.transmission is None else f", in the scenario that {scenario(view)}"
    if view.is_level:
        return (
            f"A reading of {view.label} on {day} {should} be about {figures(last['count'])} "
            f"(95% interval {figures(last.count_lower)} to {figures(last.count_upper)}){closing}."
        )
    opening, what = ("About", " cases") if view.plain else (f"{view.label}: about", "")
    return (
        f"{opening} {about(last.cumulative)} more{what} {should} be reported by {day} "
        f"(95% interval {about(last.cumulative_lower)} to {about(last.cumulative_upper)}){closing}."
    )


def account(view: View) -> str:
    """A title, the answer, and every warning and note."""
    place = f" for {view.place}" if view.place else ""
    state = "converged" if view.convergence.reached else "NOT CONVERGED"
    if (effort := view.convergence.effort) != "default":
        state = f"{effort} effort, {state}"
    span = f"{day_label(view.dates[0])} to {day_label(view.dates[-1])}"
    remarks = [f"Warning: {text}" for text in view.warnings] + [f"Note: {text}" for text in view.notes]
    return "\n".join(
        [
            f"Estimate of R{place}, {span} ({view.method}, {state})",
            *answer(view),
            *effects(view),
            *remarks,
        ]
    )


class Subject(NamedTuple):
    """The disease is None if a serial interval was given without one."""

    title: str | None = None
    disease: str | None = None
    signals: Sequence[str] = ()

    def heading(self, what: str, place: str) -> str:
        of = f" of {self.disease}" if self.disease else ""
        return self.title or f"{what}{of}{f' in {place}' * bool(place)}"

    @property
    def account(self) -> str:
        disease = f"The disease is {self.disease}." if self.disease else "No disease was named."
        return disease + f" The data are {' and '.join(self.signals)}." * bool(self.signals)
