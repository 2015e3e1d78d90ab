"""What a place's forecast learns from the whole run: the others' changes, and the law's past errors."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pymc_rt.data.context import Correction, Weeks, as_saved, weeks_of_predictor, weeks_of_record
from pymc_rt.data.fit import Fit
from pymc_rt.data.rules import WEEK
from pymc_rt.errors import InputError
from pymc_rt.estimation.task import Task
from pymc_rt.forecasting import law
from pymc_rt.forecasting.correction import Weekly, corrections
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import Moment, day_after, days_between, moment_of

Key = TypeVar("Key")

# Among more places than this, a place's own changes hardly move the median.
_MANY = 50
_FEWEST_OTHERS = 2


class Lessons(NamedTuple):
    peers: Weeks
    correction: Correction


class _Known(NamedTuple):
    last_day: Moment
    weekly: Weekly
    # Whether its last weeks are known in full.
    is_complete: bool
    # The days from its last one to the fit's.
    lag: int


def _known(task: Task, given: Mapping[str, pd.Series], is_total: bool) -> _Known | None:
    """None if the fit will refuse the data. The further signals of a place serve as its predictors too."""
    try:
        first, *further = task.records
        last_day, values = weeks_of_record(first, task.settings.end)
    except InputError:
        return None
    others = {f"signal {record.name}": record.values for record in further} | dict(given)
    weekly = {name: weeks_of_predictor(name, others[name], last_day, len(values)) for name in others}
    end = first.dates[-1] if task.settings.end is None else moment_of(task.settings.end, first.dates, "end")
    past, lag = Weekly(values, first.is_level, weekly, 0, is_total), days_between(last_day, end)
    return _Known(last_day, past, first.truncation is None, lag) if np.isfinite(values).any() else None


def _peers(known: Mapping[Hashable, _Known]) -> dict[Hashable, Weeks]:
    recent = {
        key: Recent(last_day, law.recent_changes(law.laid_out(weekly.values), weekly.is_level))
        for key, (last_day, weekly, is_complete, _) in known.items()
        if is_complete and np.isfinite(weekly.values[-1])
    }
    places = {key: changes for key, changes in recent.items() if not known[key].weekly.is_total}
    of_total = peers_of(recent) if len(places) < len(recent) else {}
    return {key: peers for key, peers in of_total.items() if key not in places} | peers_of(places)


def lessons_among(
    tasks: Mapping[Hashable, Task],
    predictors: Mapping[Hashable, Mapping[str, pd.Series]],
    seed: int,
    total: Hashable | None = None,
    strict: bool = True,
) -> dict[Hashable, Lessons]:
    """All are by place. If it is `strict`, a predictor that has no week in common with any is refused."""
    pasts = {key: _known(task, predictors[key], key == total) for key, task in tasks.items()}
    known = {key: past for key, past in pasts.items() if past is not None}
    if not known:
        return {}
    for name in dict.fromkeys(name for key in known for name in predictors[key]) if strict else ():
        if not any(np.isfinite(found.weekly.predictors.get(name, [])).any() for found in known.values()):
            raise InputError(f"The predictor {name!r} has no values in the weeks fitted. Check its dates.")
    latest, peers = max(found.last_day for found in known.values()), _peers(known)
    behind = {key: round(days_between(past.last_day, latest) / WEEK) for key, past in known.items()}
    weekly = [past.weekly._replace(behind=behind[key]) for key, past in known.items()]
    return {
        key: Lessons(peers.get(key, ()), correction._replace(seed=seed, lag=known[key].lag))
        for key, correction in zip(known, corrections(weekly), strict=True)
    }


def informed(fit: Fit, lessons: Lessons | None) -> Fit:
    """The fit keeps them, so that it forecasts alike wherever it is saved."""
    if lessons is None:
        return fit
    context = fit.inputs.context._replace(peers=lessons.peers, correction=lessons.correction)
    end = fit.inputs.doubted_end
    if end is not None and lessons.peers and lessons.peers[-1] is not None:
        end = end.among(lessons.peers[-1])
    return replace(fit, inputs=replace(fit.inputs, context=context, doubted_end=end), saved_summaries=())


class Recent(NamedTuple):
    last_day: Hashable
    changes: Array


def of_the_others(changes: Array) -> Array:
    """From a row for each place. A median, since one of them may have a backlog or an incomplete end."""
    return np.ma.median(np.ma.masked_invalid(changes), axis=0).filled(np.nan)


def peers_of(places: Mapping[Key, Recent]) -> dict[Key, Weeks]:
    """For each place that has them, the changes of the others whose values end in the same week."""
    keys, found = list(places), {}
    ends, changes = (np.array([place[field] for place in places.values()]) for field in (0, 1))
    for day in {place.last_day for place in places.values()}:
        alike = (ends > day_after(day, -WEEK)) & (ends < day_after(day, WEEK))
        of_all = of_the_others(changes[alike])
        for number in np.flatnonzero(ends == day) if alike.sum() > _FEWEST_OTHERS else ():
            others = alike & (np.arange(len(keys)) != number)
            found[keys[number]] = as_saved(of_all if alike.sum() > _MANY else of_the_others(changes[others]))
    return found
