"""A result in sentences."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.data.days import Flag
from pymc_rt.data.fit import coefficients
from pymc_rt.data.rules import WEEK
from pymc_rt.errors import InputError
from pymc_rt.models.latent.data import suffix_of
from pymc_rt.report.changes import IN_WORDS, TRENDS, trend_of
from pymc_rt.report.view import View
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import day_after, day_label

# Under so many a week, chance decides which week is highest, and a rate says little.
FEW_A_WEEK = 10
# A peak is given a date only if an interval with this probability spans at most so many weeks.
_PEAK_PROB, _WIDEST_PEAK = 0.8, 8


def chance_in_words(probability: float) -> str:
    """A few thousand draws cannot show certainty."""
    if probability < 0.01:
        return "under 1%"
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def about(count: float, figures: int = 2) -> str:
    """A count to as many figures as a forecast can bear."""
    if np.isnan(count):
        return ""
    rounded = float(f"{count:.{figures}g}")
    for size, name in ((1e9, "billion"), (1e6, "million")):
        if size <= rounded < 1000 * size:
            return f"{rounded / size:g} {name}"
    return f"{rounded:z,.0f}"


def figures(level: float) -> str:
    """A level on any scale, to three figures."""
    if np.isnan(level):
        return ""
    if level == 0 or 0.001 <= level < 1e6:
        return f"{float(f'{level:.3g}'):,.10g}"
    if 1e6 <= level < 1e12:
        return about(level, 3)
    mantissa, exponent = f"{level:.2e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def _interval(lower: float, upper: float, rounded: Callable[[float], str] = "{:.2f}".format) -> str:
    return f"(95% interval {rounded(lower)} to {rounded(upper)})"


def answer(view: View) -> list[str]:
    """The latest R that is well informed, then the last day's, and what they rest on."""
    latest, last = view.latest, view.summary.dropna(subset="R").iloc[-1]
    sentences = [
        *ended(view),
        *no_trend(view),
        f"R was {latest.R:.2f} on {day_label(latest.name)} {_interval(latest.R_lower, latest.R_upper)}.",
        f"The probability that R exceeds 1 is {chance_in_words(latest.p_above_1)}.",
        *_pace(view),
    ]
    if fault := view.faults[view.dates.get_loc(latest.name)]:
        owner = "" if len(view.signals) == 1 else f" in {view.label}"
        sentences.append(f"A caution about that day{owner}: {fault}.")
    if last.name != latest.name and not view.left_out:
        day = day_label(last.name) + (", the last day," if last.name == view.dates[-1] else ",")
        sentences.append(
            f"On {day} R is put at {last.R:.2f} {_interval(last.R_lower, last.R_upper)}. The data say little "
            "of that day yet, so this mostly carries on the trend."
        )
    sentences += [_nowcast(signal) for signal in view.signals if len(signal.partial)] + _readings(view)
    advice = " For any other disease, give its own." if view.serial_interval.is_default else ""
    sentences.append(f"This uses {view.serial_interval.description}.{advice}")
    delays = [signal.delay for signal in view.signals if signal.delay is not None]
    if len(view.signals) == 1:
        return sentences + [f"R is dated by infection, through {delay.description}." for delay in delays]
    dated = "infection, through their delays" if delays else "them, since none has a delay"
    return [*sentences, f"R comes from {len(view.signals)} signals, and is dated by {dated}."]


def _pace(view: View) -> list[str]:
    """There is none without a trend, nor if one reading has the cases grow and the other has them fall."""
    latest, both, time = view.latest, view.readings, abs(view.latest.doubling_time)
    if no_trend(view) or (both and not view.left_out and (both.if_real[0] > 1) != (both.if_fault[0] > 1)):
        return []
    change = f"{'double' if latest.doubling_time > 0 else 'halve'} every {time:.{int(time < 10)}f} days"
    if time > 365:
        change = "stay about level, with a doubling or halving time of over a year"
    buts = ["the interval allows both growth and decline"] if latest.R_lower < 1 < latest.R_upper else []
    if (turn := view.turn) is not None:
        expected = "peak" if latest.R > 1 else "stop falling"
        buts.append(f"the forecast expects them to {expected} around {day_label(turn)}")
    return [f"At that R, {view.noun} {change}{', but ' if buts else ''}{'; and '.join(buts)}."]


def no_trend(view: View) -> list[str]:
    """Why the latest R says nothing of today, unless that is only because the reports are old."""
    if (day := view.returned) is not None:
        cases = view.summary["count"].loc[day:].sum()
        return [
            f"Cases have returned: {cases:,.0f} since {day_label(day)}. Their chain has no R yet, and the "
            "last estimate is of the chain before."
        ]
    return ["There are too few cases to show a trend."] * bool(np.isnan(view.p_growing) and not view.stale)


def ended(view: View) -> list[str]:
    if view.p_ended is None:
        return []
    return [
        f"The probability that the outbreak has ended is {chance_in_words(view.p_ended)}. That assumes that "
        "every case is eventually counted, and leaves new introductions aside."
    ]


def listed(parts: Iterable[str]) -> str:
    *others, last = list(parts) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def _moving(trend: str) -> str:
    return "show no clear trend" if trend == TRENDS[2] else f"are {IN_WORDS[trend]}"


def headline(view: View) -> str:
    trend = trend_of(view.latest.p_above_1)
    if (view.p_ended or 0) > 3 / 4:
        return "The outbreak has probably ended."
    if view.returned is not None:
        return "Cases have returned."
    if no_trend(view):
        return no_trend(view)[0]
    if view.stale:
        return f"The trend is not known after {day_label(view.latest_day)}, when it was {IN_WORDS[trend]}."
    return f"{view.noun.capitalize()} {_moving(trend)}."


def headline_of_places(noun: str, total: str | None, trends: Sequence[str]) -> list[str]:
    """From the trends of the total and of the places: the commoner direction, and then the other places."""
    rising, unclear, falling, unknown = (
        sum(trend in group for trend in trends)
        for group in (TRENDS[:2], TRENDS[2:3], TRENDS[3:5], TRENDS[5:])
    )
    ways = [(TRENDS[0], rising), (TRENDS[4], falling)]
    (way, number), (other_way, others) = ways if rising >= falling else ways[::-1]
    places = f"in {number or 'none'} of {len(trends)} place{'s' * (len(trends) != 1)}"
    overall = "" if total is None else f"{_moving(total)} overall, and "
    verb = "" if total == way and number else f"{_moving(way)} "
    rest = [(f"{IN_WORDS[other_way]} in", others), ("unclear in", unclear), ("not known in", unknown)]
    elsewhere = listed(f"{state} {count}" for state, count in rest if count)
    return [
        f"{noun.capitalize()} {overall}{verb}{places}.",
        *[f"The trend is {elsewhere}."] * bool(elsewhere),
        "A place counts as rising or falling if the probability of that is over 75%.",
    ]


def outlook(view: View) -> list[str]:
    """How sure the trend is, and then last week and the next ones."""
    p_growth, last, (middle, lower, upper) = view.latest.p_above_1, view.last_week, view.next_week
    way, sure = ("rising", p_growth) if p_growth >= 1 / 2 else ("falling", 1 - p_growth)
    day = day_label(view.latest_day)
    sentences = [f"The probability that {view.noun} were {way} on {day} is {chance_in_words(sure)}."]
    sentences = [] if no_trend(view) else sentences
    week, rounded = f"week to {day_label(view.dates[-1])}", figures if view.is_level else about
    if view.is_level and not np.isnan(last):
        sentences.append(f"In the {week}, {view.label} averaged {figures(last)}.")
    elif not np.isnan(last):
        what = view.noun.removesuffix("s" if last == 1 else "") if view.plain else f"of {view.label}"
        if last > view.summary["count"].iloc[-WEEK:].sum() or view.has(Flag.PARTIAL)[-WEEK:].any():
            sentences.append(f"The {week} had about {about(last)} {what}, allowing for late reports.")
        else:
            sentences.append(f"The {week} had {last:,.0f} {what}.")
    if not np.isnan(middle):
        verb, interval = "average" if view.is_level else "bring", _interval(lower, upper, rounded)
        sentences.append(f"The next week should {verb} about {rounded(middle)} {interval}.")
    if not np.isnan(view.p_rise):
        chance = chance_in_words(view.p_rise)
        sentences.append(f"The chance that the next two weeks exceed the last two is {chance}.")
    return sentences + ended(view)


class PeakInWords(NamedTuple):
    brief: str
    sentence: str


def peak(view: View) -> PeakInWords | None:
    """That of the present wave, with no scenario. It has a date only if the forecast can place it."""
    if view.future is None:
        return None
    try:
        so_far = view.peak(view.wave_began, view.dates[-1])["date"]
        found = pd.Series(view.peak(view.wave_began, prob=_PEAK_PROB), dtype=object)
    except InputError:
        return None
    if not view.is_level and found["size"] < FEW_A_WEEK:
        return PeakInWords("too few", "The counts are too small for the forecast to place a peak.")
    passed, rounded = chance_in_words(found.p_passed), figures if view.is_level else about
    is_placed = found.date_upper <= day_after(max(found.date_lower, view.dates[-1]), WEEK * _WIDEST_PEAK)
    ahead = chance_in_words(1 - found.p_passed)
    if found.p_passed > 3 / 4:
        higher = f"The chance of a higher week in the next six months is {ahead}."
        if day_after(so_far, WEEK) > view.dates[-1]:
            opening = "The forecast expects last week to prove the peak, but no fall has been reported yet."
            return PeakInWords(f"likely last week ({passed})", f"{opening} {higher}")
        opening = f"This wave has probably peaked, in the week to {day_label(so_far)}."
        return PeakInWords(f"likely passed ({passed})", f"{opening} {higher}")
    if found.p_passed >= 1 / 4:
        opening = f"It is too early to say whether this wave has peaked: the chance is {passed}."
        sure = (1 + _PEAK_PROB) / 2
        by = f" There is a {sure:.0%} chance that it will have by {day_label(found.date_upper)}."
        return PeakInWords(f"may have passed ({passed})", opening + (by if is_placed else ""))
    opening = f"The chance that the peak is still to come is {ahead}"
    if not is_placed:
        return PeakInWords(f"to come ({ahead})", f"{opening}, but the forecast cannot say when.")
    return PeakInWords(
        f"to come ({ahead}), around {day_label(found.date)}",
        f"{opening}. It is expected around the week to {day_label(found.date)} ({_PEAK_PROB:.0%} interval "
        f"{day_label(found.date_lower)} to {day_label(found.date_upper)}), at about {rounded(found['size'])} "
        f"({rounded(found.size_lower)} to {rounded(found.size_upper)}).",
    )


def averted(view: View) -> list[str]:
    """What a scenario changes, from the difference between each draw and its own baseline."""
    if view.future is None or view.baseline is None:
        return []
    without, within = view.baseline.cases, view.future.cases
    opening, day = f"If {scenario(view)}, that", day_label(view.future.dates[-1])
    if view.is_level:
        return [f"{opening} multiplies {view.label} on {day} by {_ratio(within[:, -1] / without[:, -1])}."]
    fewer = (without - within).sum(axis=1)
    verb, sign = ("averts", 1) if np.median(fewer) >= 0 else ("adds", -1)
    middle, lower, upper = map(about, np.quantile(sign * fewer, [0.5, 0.025, 0.975]))
    share = np.median(sign * fewer / np.maximum(without.sum(axis=1), 1e-9))
    return [
        f"{opening} {verb} about {middle} {view.noun if view.plain else f'of {view.label}'} by {day} "
        f"(95% interval {lower} to {upper}), or {share:z.0%} of those that are otherwise expected."
    ]


def scenario(view: View) -> str:
    factor = "the given factors" if isinstance(view.transmission, pd.Series) else f"{view.transmission:g}"
    return f"R is multiplied by {factor}"


def _ratio(draws: Array) -> str:
    middle, lower, upper = np.quantile(draws, [0.5, 0.025, 0.975])
    return f"{figures(middle)} {_interval(lower, upper, figures)}"


def effects(view: View) -> list[str]:
    sentences, targets = [], {"R": "R"}
    for number, signal in enumerate(view.inputs.signals):
        targets[f"denoised{suffix_of(number)}"] = "the counts" if view.plain else signal.name
    for effect in coefficients(view.inputs, view.fit.posterior):
        ratio = _ratio(np.exp(effect.change * effect.draws))
        if target := targets.get(effect.target):
            more = "one unit more" if effect.change == 1 else f"a rise of {figures(effect.change)}"
            sentences.append(f"Effect of {effect.label}: {more} multiplies {target} by {ratio}.")
        else:
            sentences.append(f"Effect of a {effect.label}: reports are multiplied by {ratio}.")
    return sentences


def _readings(view: View) -> list[str]:
    """R under each reading of a doubted end."""
    if (both := view.readings) is None:
        return []
    short, whole = ("{:.2f} ({:.2f} to {:.2f})".format(*R) for R in (both.if_fault, both.if_real))
    since, percent = day_label(both.since), round(100 * both.end.probability)
    if view.left_out:
        return [
            f"The counts since {since} were left out. If they are complete after all (probability "
            f"{100 - percent}%), R was {whole} on {day_label(both.day)}."
        ]
    real, fault = {
        "incomplete": ("they are complete", "they are still filling in"),
        "backlog": ("the surge is real", "it is a backlog of older cases"),
        "unreported": ("there were no cases", "they were not reported"),
    }[both.end.fault]
    return [
        f"The counts since {since} can be read in two ways, and the interval allows for both.",
        f"If {real} (probability {100 - percent}%), R was {whole}.",
        f"If {fault} ({percent}%), R was {short}.",
    ]


def _nowcast(view: View) -> str:
    """What the last count will be."""
    partial, last = view.partial, view.partial.iloc[-1]
    counts = "The counts" if view.plain else f"The counts of {view.label}"
    return (
        f"{counts} since {day_label(partial.index[0])} are incomplete. That of {day_label(last.name)}, "
        f"{last['count']:,.0f} so far, should come to about {about(last.nowcast)} "
        f"{_interval(last.nowcast_lower, last.nowcast_upper, about)}."
    )


def forecast(view: View) -> str:
    """For the signal that is shown, which has one."""
    assert view.forecast is not None
    last = view.forecast.iloc[-1]
    day = day_label(last.name)
    should = "should" if view.transmission is None else "would"
    closing = "" if view.transmission is None else f", in the scenario that {scenario(view)}"
    if view.is_level:
        reading = f"{figures(last['count'])} {_interval(last.count_lower, last.count_upper, figures)}"
        return f"A reading of {view.label} on {day} {should} be about {reading}{closing}."
    opening, what = ("About", f" {view.noun}") if view.plain else (f"{view.label}: about", "")
    interval = _interval(last.cumulative_lower, last.cumulative_upper, about)
    return f"{opening} {about(last.cumulative)} more{what} {should} be reported by {day} {interval}{closing}."


def account(view: View) -> str:
    """A title, the answer, and every warning and note."""
    place = f" for {view.place}" if view.place else ""
    state = "converged" if view.convergence.reached else "NOT CONVERGED"
    if (effort := view.convergence.effort) != "default":
        state = f"{effort} effort, {state}"
    span = f"{day_label(view.dates[0])} to {day_label(view.dates[-1])}"
    remarks = [f"Warning: {text}" for text in view.warnings] + [f"Note: {text}" for text in view.notes]
    title = f"Estimate of R{place}, {span} ({view.inputs.method.name}, {state})"
    return "\n".join([title, *answer(view), *effects(view), *remarks])


class Subject(NamedTuple):
    """The disease is None if a serial interval was given without one."""

    title: str | None = None
    disease: str | None = None
    signals: Sequence[str] = ()
    # The reader's account of the data, and the command that would make the page again.
    reading: str = ""
    command: str = ""

    def heading(self, what: str, place: str) -> str:
        of = f" of {self.disease}" if self.disease else ""
        return self.title or f"{what}{of}{f' in {place}' * bool(place)}"

    @property
    def account(self) -> str:
        disease = f"The disease is {self.disease}." if self.disease else ""
        return disease + f" The data are {' and '.join(self.signals)}." * bool(self.signals)
