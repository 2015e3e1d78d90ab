"""Tell a level's sites, and whatever else must not be pooled, from its replicates."""

from collections.abc import Sequence

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.cells.detections import holds_results
from pymc_rt.reading.columns.level_headers import describes_sampling
from pymc_rt.reading.messages import listing, option, quoted
from pymc_rt.reading.request import Request
from pymc_rt.reading.rows import places
from pymc_rt.reading.tables.column import Column, count_distinct, find_column
from pymc_rt.reading.vocabulary import Words, fold

_SITE = Words(
    """site sites plant wwtp wwtw stw sewershed catchment station facility works standort klaranlage rwzi edar
    depuratore"""
)
_SIZE = Words("pop population served size capacity flow einwohner*")
_LABORATORY = Words("lab labs laboratory labor")
# Each of their values has a scale of its own.
_SERIES = Words("lab labs laboratory labor target pathogen virus gene assay unit units method matrix analyte")
_OF_ONE_SAMPLE = Words(
    "rep replica* replikat duplicate well run sample probe bottle aliquot comment* note* remark* flag*"
)


def mentions_site(header: str) -> bool:
    return header in _SITE or words.names_place(header)


def _is_site(column: Column, days: np.ndarray) -> bool:
    if not mentions_site(column.name) or column.name in _SIZE or len(column.values) > max(len(column) / 2, 1):
        return False
    if not holds_results(column):
        return bool(column.filled().any())
    return not describes_sampling(column.name) and places.numbers_places(column, days, _SITE)


def numbers_series(header: str) -> bool:
    """Whether a header says only "site", "lab id" or the like, so that its numbers are names."""
    kinds = (_SITE, _LABORATORY, words.PLACE)
    return any(header in kind for kind in kinds) and words.only_uses(header, *kinds, words.IDENTIFIER)


def site_column(labels: Sequence[Column], days: np.ndarray, request: Request) -> Column | None:
    if request.region_column is not None:
        return find_column(labels, request.region_column, "region_column")
    sites = [each for each in labels if _is_site(each, days)]
    if request.region is not None:
        held = [each for each in sites if each.rows_equal(request.region).any()]
        if sites and not any(each.rows_equal(request.region).any() for each in labels):
            raise places.unknown_region(request.region, sites)
        return held[0] if len(held) == 1 else places.find_region(labels, request.region)
    pooled = {fold(str(name)) for name in request.where}
    sites = [each for each in sites if fold(each.name) not in pooled or len(each.unified().values) == 1]
    # The finest division, by its names rather than its codes.
    return max(sites, key=lambda each: (len(each.unified().values), not holds_results(each)), default=None)


def refuse_mixed_series(
    labels: Sequence[Column], days: np.ndarray, site: np.ndarray, request: Request, notes: list[str]
) -> None:
    """Two laboratories or two viruses would pass for noisy replicates of one."""
    days, pooled = days.view(np.int64), {fold(str(name)) for name in request.where}
    for label in (each.unified() for each in labels if fold(each.name) not in pooled):
        name, numeric = label.name, holds_results(label)
        if count_distinct(site, label.codes) == count_distinct(site) or len(label.values) > len(label) / 2:
            continue
        plainly = words.only_uses(name, _SERIES, words.GROUP, words.IDENTIFIER, words.FILLER)
        named = (name in _SERIES or name in words.GROUP) and (plainly or not numeric)
        unknown = not numeric and name not in _OF_ONE_SAMPLE and label.filled().all()
        within_days = count_distinct(site, days, label.codes) > count_distinct(site, days)
        if named or _is_site(label, days) or (unknown and within_days):
            raise InputError(
                f"The rows differ in {quoted(name)} ({listing(label.values, 15)}), so they may be several "
                f"series. Keep one with {option('where')}. If they are replicates on one scale, list them "
                f"all there, as in {quoted('|'.join(label.values[:2]))}."
            )
        if unknown:
            notes.append(f"rows that differ in {quoted(name)} were read as one series")
