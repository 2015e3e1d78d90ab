"""What the other places of a run tell a forecast: the median of their recent weekly changes."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_rt.data.context import Weeks, as_saved
from pymc_rt.data.rules import WEEK
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import day_after

Key = TypeVar("Key")

# Among more places than this, a place's own changes hardly move the median.
_MANY = 50
_FEWEST_OTHERS = 2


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
