"""The saved format: netCDF with ArviZ's groups, the table of days in `constant_data`, and JSON beside it.

Most fields are saved under their names, so a rename needs a line here for the files of earlier releases.
"""

import json
import re
import zlib
from collections.abc import Hashable, Iterator
from dataclasses import asdict, replace
from io import IOBase
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt import __version__
from pymc_rt.data.context import Context, Correction
from pymc_rt.data.days import Days, Flag, LatentDays, Levels, PreparedSignal, in_words
from pymc_rt.data.ends import DoubtedEnd
from pymc_rt.data.fit import Fit, FitInputs
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError
from pymc_rt.estimation.methods import method_named
from pymc_rt.models.latent.data import Choices, suffix_of
from pymc_rt.reading.places import Place
from pymc_rt.report.view import View
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.groups import groups_of
from pymc_rt.tools.mixing import Convergence
from pymc_rt.tools.series import days_between, days_from

# What JSON holds.
Content: TypeAlias = dict[str, Any]

FORMAT_VERSION = 5
_TABLES = "constant_data"
# The summary of the first signal, and of each further one.
_SUMMARY = re.compile(r"summary(_\d+)?")
# Begins the name of a result's own group, where that is one of those.
_DISPLACED = "model_"
# A higher level takes twice as long, for a file that is a few percent smaller.
COMPRESSION = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
# A compressed variable has an index, which is not worth its room for fewer numbers.
_LARGE = 2_000

# The saved name of each field of `Days` whose name is another. Its dates and flags are saved apart.
_COLUMNS = {"bend_multiplier": "bend_scale"}
_SHARE_EFFECTS = ["share_effect_0", "share_effect_1", "share_effect_2"]
# A flag is saved in the summary's words. Up to format 4, three had others.
_FLAGS = {in_words(np.array([flag]))[0]: flag for flag in [Flag(0), *Flag]}
_FLAGS |= {"partial": Flag.PARTIAL, "uninformed": Flag.UNINFORMED, "rest of a total": Flag.SPLIT}
# Before format 3 every doubted end was left out, and had this probability of being incomplete.
_FORMAT_2_DOUBT = 0.65
# And this was the only latent model.
_FORMAT_2_CHOICES = {
    "damping": 0.9, "turn_shares": (0.01, 0.04), "jump_scale": 0.25, "turn_scale": 10.0,
    "steadiness": (1.5, 0.004), "report_noise": (0.05, 1.5), "superspreading": (0.02, 1.5),
    "hidden_superspreading": (0.02, 0.6), "clustering": (0.5, 1.0), "lasting_error": None,
    "hidden_turn_shares": (0.01, 0.04), "wild_variance": 1.0, "unconfirmed_reports": None,
    "first_imports_go_back": True, "least_noise": 0.0,
}  # fmt: skip


class Stored(NamedTuple):
    groups: dict[str, xr.Dataset]
    days: pd.DataFrame
    content: Content
    # By signal. Those of regions have the dimension `region`.
    summaries: list[xr.Dataset]


def write(file: IOBase, stored: Stored) -> None:
    variables = {f"day_{name}": ("day", _storable(column)) for name, column in stored.days.items()}
    attrs = {"format_version": FORMAT_VERSION, "pymc_rt_version": __version__}
    groups = {_DISPLACED * _is_ours(name) + name: group for name, group in stored.groups.items()}
    groups |= {f"summary{suffix_of(number)}": summary for number, summary in enumerate(stored.summaries)}
    groups[_TABLES] = xr.Dataset(variables, attrs=attrs | {"content": json.dumps(stored.content)})
    floats: dict[str, Array] = {}
    # Group by group, since `to_netcdf` imports Dask wherever that is installed.
    with h5netcdf.File(file, "w") as opened:
        opened.attrs.update(attrs)
        for name, group in groups.items():
            large = [key for key in group if group[key].dtype.kind in "biuf" and group[key].size >= _LARGE]
            later = {key: xr.zeros_like(group[key]) for key in large if group[key].dtype.kind == "f"}
            floats |= {f"{name}/{key}": group[key].values for key in later}
            encoding = {key: COMPRESSION | {"chunksizes": group[key].shape} for key in large}
            store = xr.backends.H5NetCDFStore(opened.create_group(name), mode="w")
            group.assign(later).dump_to_store(store, encoding=encoding)
    with h5py.File(file, "a") as opened:
        for path, values in floats.items():
            # HDF5 would look for repeated strings, which random digits lack, and take three times as long.
            deflate = zlib.compressobj(1, strategy=zlib.Z_RLE)
            shuffled = np.ascontiguousarray(values).view("u1").reshape(-1, values.itemsize).T.tobytes()
            opened[path].id.write_direct_chunk(
                [0] * values.ndim, deflate.compress(shuffled) + deflate.flush()
            )


def _is_ours(name: str) -> bool:
    return name == _TABLES or bool(_SUMMARY.fullmatch(name))


def _storable(column: pd.Series) -> Array:
    return column.to_numpy() if column.dtype.kind in "biufM" else np.array(column.tolist(), dtype=object)


def read(path: str | PathLike[str]) -> Stored:
    if not Path(path).is_file():
        raise InputError(f"There is no file {str(path)!r}. Give the path of a saved result.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = groups_of(tree.load())
    except (OSError, ValueError) as error:
        raise InputError(f"{str(path)!r} is not a whole netCDF file. Give one that pymc-rt saved.") from error
    own = groups.pop(_TABLES, xr.Dataset())
    if "format_version" not in own.attrs:
        raise InputError(f"{str(path)!r} was not saved by pymc-rt. Open it with arviz.from_netcdf.")
    if (version := max(own.attrs["format_version"], tree.attrs.get("format_version", 0))) > FORMAT_VERSION:
        raise InputError(f"{str(path)!r} has format {version}, newer than this release. Upgrade pymc-rt.")
    signals = sum(bool(_SUMMARY.fullmatch(name)) for name in groups) if version >= 5 else 0
    summaries = [groups.pop(f"summary{suffix_of(number)}") for number in range(signals)]
    groups = {
        original if _is_ours(original := name.removeprefix(_DISPLACED)) else name: group
        for name, group in groups.items()
    }
    days = pd.DataFrame({str(name).removeprefix("day_"): column.values for name, column in own.items()})
    return Stored(groups, days, json.loads(own.attrs["content"]), summaries)


def _plain_fields(days_type: type[Days]) -> dict[str, str]:
    """Those that are saved as they are, each with its column."""
    apart = ("dates", "flags", "share_effects")
    return {name: _COLUMNS.get(name, name) for name in days_type.__dataclass_fields__ if name not in apart}


def _columns_of(days: Days, p_outlier: Array) -> dict[str, Array]:
    columns = {column: getattr(days, name) for name, column in _plain_fields(type(days)).items()}
    if isinstance(days, LatentDays):
        columns |= dict(zip(_SHARE_EFFECTS, days.share_effects.T, strict=True))
    return columns | {"flag": np.array(in_words(days.flags), dtype=object), "p_outlier": p_outlier}


def _days_of(table: pd.DataFrame, days_type: type[Days], dates: pd.Index) -> Any:
    columns = {name: table[column].to_numpy() for name, column in _plain_fields(days_type).items()}
    if days_type is LatentDays:
        columns["share_effects"] = table[_SHARE_EFFECTS].to_numpy()
    flags = np.array([sum(_FLAGS[words] for words in day.split("; ")) for day in table["flag"]])
    return days_type(dates=dates, flags=flags, **columns)


def _lists(columns: Any) -> Content:
    return {name: values.tolist() for name, values in columns.items()}


def _frame_from(columns: Content, dates: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(columns)
    return frame.set_axis(days_from(dates[0], range(len(frame)))) if columns else frame


def _signal_account(fit: Fit, number: int) -> Content:
    """The first signal's days are the table's."""
    signal = fit.inputs.signals[number]
    return {name: getattr(signal, name) for name in PreparedSignal.__dataclass_fields__} | {
        "days": _lists(_columns_of(signal.days, fit.outliers_by_signal[number])) if number else None,
        "delay": None if signal.delay is None else signal.delay.to_saved(),
        "levels": None if signal.levels is None else [column.tolist() for column in signal.levels],
        "effects": _lists(signal.effects),
    }


def _signal_from(account: Content, days: Days) -> PreparedSignal:
    read: Content = {
        "delay": account["delay"] and Delay.from_saved(account["delay"]),
        "levels": account.get("levels") and Levels(*map(np.array, account["levels"])),
        "effects": _frame_from(account.get("effects", {}), days.dates),
        "days": days,
    }
    return PreparedSignal(**account | read)


def table_of(fit: Fit) -> pd.DataFrame:
    """A row a day, with the dates as a column."""
    days = fit.inputs.days
    return pd.DataFrame({"date": days.dates} | _columns_of(days, fit.p_outlier) | {"extreme": fit.extreme})


def account_of(fit: Fit) -> Content:
    inputs, first, end = fit.inputs, fit.inputs.days.dates[0], fit.inputs.doubted_end
    return {
        "name": inputs.name,
        "method": inputs.method.name,
        "interval": inputs.interval.to_saved(),
        "notes": inputs.notes,
        "data_warnings": inputs.cautions,
        "doubt": None if end is None else end._asdict(),
        # Days are counted from the table's first.
        "holidays": [int(days_between(first, day)) for day in inputs.holidays],
        "signals": [_signal_account(fit, number) for number in range(len(inputs.signals))],
        "covariates": _lists(inputs.covariates),
        "forecast_context": inputs.context._asdict(),
        "choices": asdict(inputs.choices) if isinstance(inputs.days, LatentDays) else {},
        "warnings": fit.warnings,
        "rhat": fit.convergence.rhat,
        "ess": fit.convergence.ess,
        "effort": fit.convergence.effort,
        "place": inputs.place,
        "header": inputs.header,
        # That of the dates, which netCDF does not keep.
        "unit": getattr(inputs.days.dates, "unit", None),
    }


def restored(table: pd.DataFrame, account: Content, posterior: xr.Dataset) -> Fit:
    table, account = _up_to_date(table, account, posterior)
    method = method_named(account["method"])
    dates = pd.Index(table["date"])
    dates = pd.DatetimeIndex(dates, freq="D").as_unit(account["unit"]) if account["unit"] else dates
    tables = [pd.DataFrame(signal["days"]) if signal["days"] else table for signal in account["signals"]]
    signals = tuple(
        _signal_from(signal, _days_of(columns, method.days_type, dates))
        for signal, columns in zip(account["signals"], tables, strict=True)
    )
    context = account["forecast_context"]
    choices: Content = {
        name: tuple(value) if isinstance(value, list) else value for name, value in account["choices"].items()
    }
    inputs = FitInputs(
        account["name"],
        method,
        signals,
        SerialInterval.from_saved(account["interval"]),
        account["notes"],
        account["data_warnings"],
        account["doubt"] and DoubtedEnd(**account["doubt"]),
        holidays=days_from(dates[0], account["holidays"]),
        covariates=_frame_from(account["covariates"], dates),
        choices=Choices(**choices),
        context=Context(**context)._replace(correction=Correction(*context.get("correction", ()))),
        place=account["place"] and Place(*account["place"]),
        header=account.get("header", ""),
    )
    outliers = tuple(columns["p_outlier"].to_numpy() for columns in tables) if len(tables) > 1 else ()
    convergence = Convergence(account["rhat"], account["ess"], account["effort"])
    found = table["p_outlier"].to_numpy(), table["extreme"].to_numpy()
    return Fit(inputs, posterior, convergence, *found, account["warnings"], outliers)


def _up_to_date(table: pd.DataFrame, account: Content, posterior: xr.Dataset) -> tuple[pd.DataFrame, Content]:
    """With all that the earlier formats lacked."""
    account = dict(account)
    if "interval" not in account:
        # Format 1 had no delays, kept only the weights of a serial interval, and dropped what sampling uses.
        interval = {"weights": account["serial_interval"], "label": "a serial interval"}
        account |= {"interval": interval, "delay": None}
        table = table.assign(to_observation=np.where(table["observation"].notna(), 0.0, np.nan))
    if "doubt" not in account:
        # Format 2 had one series of counts, and only the flags told of a doubted end.
        days = sum("looks incomplete" in flag for flag in table["flag"])
        account["doubt"] = {"days": days, "probability": _FORMAT_2_DOUBT, "left_out": True} if days else None
        account |= {"holidays": [], "signals": [], "covariates": {}, "choices": _FORMAT_2_CHOICES}
    if "effort" not in account:
        # Format 3 had one effort, and its forecasts no law or seed. The draws give each place its own seed.
        context = {key: old for key, old in account.get("forecast_context", {}).items() if "peer" not in key}
        context["seed"] = zlib.crc32(posterior["R"].values[0, 0].astype("float32").tobytes())
        choices = account["choices"] | {"holiday_loss": None}
        account |= {"effort": "default", "place": None, "forecast_context": context, "choices": choices}
    # In format 4 plain counts listed no signal, and the robust method did not allow for a lasting error.
    if not account["signals"]:
        account["signals"] = [{"name": account["name"] or "cases", "days": None, "delay": account["delay"]}]
    return table if "lasting_sd" in table else table.assign(lasting_sd=0.0), account


def write_one(file: IOBase, fit: Fit, groups: dict[str, xr.Dataset]) -> None:
    content = {"kind": "estimate", "account": account_of(fit)}
    summaries = [as_dataset(view.summary) for view in View(fit).signals]
    write(file, Stored(groups, table_of(fit), content, summaries))


def as_dataset(summary: pd.DataFrame, regions: xr.DataArray | None = None) -> xr.Dataset:
    dataset = summary.astype({"flag": object}).to_xarray().sortby("date")
    dataset = dataset if regions is None else dataset.reindex(region=regions)
    return dataset.assign(flag=dataset["flag"].fillna(""))


def _with_summaries(fit: Fit, summaries: list[xr.Dataset]) -> Fit:
    """They may have other regions' days too, and have lost the types of their index and flags."""
    dates = fit.inputs.days.dates[fit.inputs.days.shown]
    tables = [summary.to_dataframe().reindex(dates).astype({"flag": str}) for summary in summaries]
    return replace(fit, saved_summaries=tuple(tables[: len(fit.inputs.signals)]))


def names_in(file: Stored) -> list[Hashable]:
    return list(file.content.get("names") or [file.content["account"]["name"]])


def fits_in(file: Stored) -> Iterator[tuple[Hashable, Fit]]:
    """Those of the places that have an estimate, each with its name."""
    content, names, posterior = file.content, names_in(file), file.groups["posterior"]
    # Up to format 4, the places had one unit.
    unit = {"unit": content.get("unit")}
    if content["kind"] != "regions":
        fit = restored(file.days, unit | content["account"], posterior)
        yield names[0], _with_summaries(fit, file.summaries)
        return
    for row, (number, days) in enumerate(file.days.groupby("region")):
        # A region's draws are NaN for the variables and the labels that only others have.
        draws = posterior.isel(region=row, drop=True)
        draws = draws[[name for name, variable in draws.items() if variable.count()]].astype(float)
        for dim in set(draws.dims) - {"chain", "draw"}:
            draws = draws.dropna(dim, how="all", subset=[name for name in draws if dim in draws[name].dims])
        fit = restored(days, unit | content["accounts"][row], draws)
        summaries = [summary.isel(region=row, drop=True) for summary in file.summaries]
        yield names[number], _with_summaries(fit, summaries)
