"""From the arguments of `estimate_regions` to one task for each region."""

import difflib
import hashlib
import threading
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import pandas as pd

from pymc_rt.data.covariates import few_enough
from pymc_rt.data.fit import Fit, Method
from pymc_rt.data.inputs import require_size
from pymc_rt.data.record import count_record, with_source_of
from pymc_rt.data.settings import Settings, Truncation, read_truncation
from pymc_rt.data.signal import Data, Signal, first_record, signals_in
from pymc_rt.errors import InputError
from pymc_rt.estimation.estimate import fitted
from pymc_rt.estimation.methods import method_for
from pymc_rt.estimation.regions.packing import thinned
from pymc_rt.estimation.regions.result import Outcome
from pymc_rt.report.latest import FAILED, NO_ESTIMATE
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.limits import require_at_most
from pymc_rt.tools.neighbours import Neighbours, border_pairs
from pymc_rt.tools.series import indexed_by_time, positive_number, window

Regions: TypeAlias = pd.DataFrame | Mapping[Hashable, Signal | Sequence[Signal]]
Truncations: TypeAlias = Truncation | Mapping[Hashable, Truncation | None]
Covariates: TypeAlias = pd.DataFrame | Mapping[Hashable, pd.DataFrame | None]

# A fit changes PyTensor's process-wide settings, and holds the interpreter anyway.
_ONE_FIT_AT_A_TIME = threading.Lock()
# A total is not known on a day when regions with over this share of the cases have no reports.
_MOST_ABSENT = 0.02


@dataclass(frozen=True)
class Task:
    counts: Data
    imported: pd.Series | None
    method: Method
    settings: Settings
    seed: int

    def fitted(self) -> Fit:
        with _ONE_FIT_AT_A_TIME:
            return thinned(
                fitted(self.counts, self.imported, self.method, self.settings, self.seed, False)[0]
            )

    def described(self, seeded: bool) -> object:
        """All that its result depends on."""
        return self.counts, self.imported, self.method.name, self.settings, self.seed if seeded else None


def with_total(
    frame: Regions, imported: pd.DataFrame | None, total: Hashable | None
) -> tuple[Regions, pd.DataFrame | None]:
    """With the sum of the regions under that name, unless they have it."""
    if total is None or not isinstance(frame, pd.DataFrame | Mapping) or total in frame:
        return frame, imported
    if isinstance(frame, Mapping):
        raise InputError(f"Signals cannot be added up, so total={total!r} must be among the regions. Add it.")
    counts = indexed_by_time(frame, "frame")
    if near := difflib.get_close_matches(
        str(total).casefold(), [str(name).casefold() for name in counts], 1, 0.9
    ):
        raise InputError(
            f"total={total!r} is nearly the region {near[0]!r}. Spell it alike, or name the sum otherwise."
        )
    numbers = counts.apply(pd.to_numeric, errors="coerce").sort_index()
    # A blank between two reports may be counted later, but one before or after them all is lost.
    is_absent = numbers.ffill().isna() | numbers.bfill().isna()
    absent, summed = numbers.ffill().bfill().where(is_absent).sum(axis=1), numbers.sum(axis=1, min_count=1)
    whole = counts.copy()
    whole[total] = summed.where(absent <= _MOST_ABSENT * (summed + absent))
    if isinstance(imported, pd.DataFrame):
        imported = imported.copy()
        imported[total] = imported.sum(axis=1).where(whole[total].notna())
    return with_source_of(frame, whole), imported


def tasks_of(
    frame: Regions, imported: pd.DataFrame | None, truncation: Truncations | None,
    covariates: Covariates | None, settings: Settings, seed: int,
) -> dict[Hashable, Task]:  # fmt: skip
    if isinstance(frame, pd.DataFrame | Mapping):
        require_at_most(len(frame.keys()), "regions", "Fit them in several runs.")
    by_signals = isinstance(frame, Mapping) and bool(frame) and all(map(signals_in, frame.values()))
    delays = settings.delay is not None or truncation is not None
    method = method_for(
        settings.method, delays, by_signals or covariates is not None, settings.holidays is not None
    )
    frame = indexed_by_time(frame, "frame") if isinstance(frame, pd.DataFrame) else frame
    names = _checked_names(frame, by_signals, imported, settings)
    truncations, tables = (
        _by_region(truncation, "truncation", names),
        _by_region(covariates, "covariates", names),
    )
    for table in {id(each): each for each in tables.values() if isinstance(each, pd.DataFrame)}.values():
        few_enough(table, "covariates")
    return {
        name: Task(
            frame[name],
            None if imported is None else imported.get(name),
            method,
            replace(settings, truncation=read_truncation(truncations[name]), covariates=tables[name]),
            seed_of(name, seed),
        )
        for name in names
    }


def require_sizes(tasks: Iterable[Task]) -> None:
    """Refuse at once a size that every fit would refuse. The first task that has data stands for all."""
    for task in tasks:
        try:
            record = replace(first_record(task.counts, task.settings.dated_by), complete=True)
            dates = record.with_zeros_to(task.settings.end).dates
            window(dates, task.settings.start, task.settings.end)
        except InputError:
            continue
        return require_size(dates, len(signals_in(task.counts)) or 1, task.method, task.settings)


def checked_borders(
    neighbours: Neighbours | None, lambda_space: float | None, names: list[Hashable], method: Method
) -> tuple[Array, float | None]:
    """The pairs that inform each other, by their positions, and their rate if it is fixed."""
    if neighbours is None and lambda_space is not None:
        raise InputError("lambda_space has no effect without neighbours. Give them, or leave it out.")
    if neighbours is not None and not method.joint_variables:
        raise InputError(
            f"method={method.name!r} has no joint fit over neighbours. Leave out neighbours, or use "
            "method='robust' without a delay or a truncation."
        )
    pairs = border_pairs([] if neighbours is None else neighbours, names)
    if lambda_space == 0:
        return pairs[:0], None
    return pairs, None if lambda_space is None else positive_number(lambda_space, "lambda_space")


def failure(error: Exception) -> Outcome:
    if isinstance(error, InputError):
        return Outcome(NO_ESTIMATE, str(error))
    return Outcome(FAILED, f"{type(error).__name__}: {' '.join(str(error).split())}")


def _checked_names(
    frame: Regions, by_signals: bool, imported: pd.DataFrame | None, settings: Settings
) -> list[Hashable]:
    """Refuse at once what would fail in every region."""
    if not by_signals and (not isinstance(frame, pd.DataFrame) or frame.empty or frame.columns.nlevels > 1):
        raise InputError(
            "frame must be a DataFrame with a row for each date and one column for each region, or a dict "
            "of each region's signals."
        )
    names = pd.Index(list(frame), tupleize_cols=False)
    if len(repeated := names[names.astype(str).duplicated()]):
        raise InputError(f"Several regions are named {repeated[0]!r}. Give each its own name.")
    if imported is not None and not (
        isinstance(imported, pd.DataFrame) and imported.columns.isin(names).all()
    ):
        raise InputError("imported must be a DataFrame whose columns are regions of frame.")
    if isinstance(frame, pd.DataFrame):
        calendar = count_record(with_source_of(frame, pd.Series(1.0, frame.index)), None, settings.dated_by)
        dates = replace(calendar, complete=settings.complete).with_zeros_to(settings.end).dates
        window(dates, settings.start, settings.end)
    return list(names.tolist())


def _by_region(given: Any, what: str, names: list[Hashable]) -> dict[Hashable, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if strangers := [name for name in given if name not in names]:
        raise InputError(f"{what} names {strangers[0]!r}, which is not a region. Correct the name.")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{what} has nothing for {missing[0]!r}. Give it one, or None if it needs none.")
    return dict(given)


def seed_of(name: Hashable, seed: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:8])
