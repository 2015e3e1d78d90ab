"""A fit under the names of the saved format. They are fixed: a rename in the code changes only this file."""

import zlib
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.data.context import Context, Correction
from pymc_rt.data.days import Days, Flag, LatentDays, Levels, PreparedSignal, in_words
from pymc_rt.data.ends import DoubtedEnd
from pymc_rt.data.fit import Fit, FitInputs
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.estimation.methods import method_named
from pymc_rt.estimation.storage import Content, Stored
from pymc_rt.models.latent.data import Choices
from pymc_rt.reading.places import Place
from pymc_rt.report.view import View
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import Convergence
from pymc_rt.tools.series import Moment, day_after

# The saved name of each field of `Days` whose name is another. Its dates and flags are saved apart.
_COLUMNS = {"bend_multiplier": "bend_scale"}
_SHARE_EFFECTS = ["share_effect_0", "share_effect_1", "share_effect_2"]
_FLAGS = {
    Flag.NEGATIVE: "negative correction",
    Flag.MISSING: "missing",
    Flag.NOT_YET: "not yet reported",
    Flag.GAP: "no report (counted later)",
    Flag.WEEKLY: "weekly total",
    Flag.CATCH_UP: "catch-up total",
    Flag.POOLED: "pooled with nearby days",
    Flag.DUMP: "backlog dump",
    Flag.DIP: "far below nearby days",
    Flag.ASSUMED: "earlier cases assumed",
    Flag.NO_INFECTIOUSNESS: "almost no infectiousness",
    Flag.FEW_CASES: "few cases",
    Flag.INCOMPLETE: "looks incomplete",
    Flag.PARTIAL: "partial",
    Flag.UNINFORMED: "uninformed",
    Flag.SPLIT: "rest of a total",
    Flag.HOLIDAY: "holiday",
    Flag.UNDETECTED: "not detected",
    Flag.OUTLIER: "outlier",
    Flag.SURGE: "surge",
    Flag.EMPTY: "empty",
}
# Up to format 4, plain counts listed no signal.
_PLAIN = {"days": None, "levels": None, "unit": 1.0, "sets_scale": True, "drifts": False, "effects": None}
# Before format 3 every doubted end was left out, and had this probability of being incomplete.
_FORMAT_2_PROBABILITY = 0.65
# And this was the only latent model.
_FORMAT_2_CHOICES = {
    "damping": 0.9, "turn_shares": (0.01, 0.04), "jump_scale": 0.25, "turn_scale": 10.0,
    "steadiness": (1.5, 0.004), "report_noise": (0.05, 1.5), "superspreading": (0.02, 1.5),
    "hidden_superspreading": (0.02, 0.6), "clustering": (0.5, 1.0), "lasting_error": None,
    "hidden_turn_shares": (0.01, 0.04), "wild_variance": 1.0, "unconfirmed_reports": None,
    "first_imports_go_back": True, "least_noise": 0.0,
}  # fmt: skip


def _plain_fields(days_type: type[Days]) -> dict[str, str]:
    """Those that are saved as they are, each with its column."""
    names = [
        field.name for field in fields(days_type) if field.name not in ("dates", "flags", "share_effects")
    ]
    return {name: _COLUMNS.get(name, name) for name in names}


def _columns_of(days: Days, p_outlier: Array) -> dict[str, Array]:
    columns = {column: getattr(days, name) for name, column in _plain_fields(type(days)).items()}
    if isinstance(days, LatentDays):
        columns |= dict(zip(_SHARE_EFFECTS, days.share_effects.T, strict=True))
    return columns | {"flag": np.array(in_words(days.flags, _FLAGS), dtype=object), "p_outlier": p_outlier}


def _days_of(table: pd.DataFrame, days_type: type[Days], dates: pd.Index) -> Any:
    columns = {name: table[column].to_numpy() for name, column in _plain_fields(days_type).items()}
    if days_type is LatentDays:
        columns["share_effects"] = table[_SHARE_EFFECTS].to_numpy()
    known = {name: int(flag) for flag, name in _FLAGS.items()} | {"": 0}
    flags = np.array([sum(known[name] for name in day.split("; ")) for day in table["flag"]])
    return days_type(dates=dates, flags=flags, **columns)


def _lists(columns: Any) -> Content:
    return {name: values.tolist() for name, values in columns.items()}


def _frame_from(columns: Content, dates: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(columns)
    return frame.set_axis(_later(dates, range(len(frame)))) if columns else frame


def _later(dates: pd.Index, steps: Iterable[int]) -> pd.Index:
    return pd.Index([day_after(dates[0], step) for step in steps], dtype=dates.dtype, name="date")


def days_between(first: Moment, last: Moment) -> int:
    return int((last - first) // (day_after(last, 1) - last))


def _signal_account(fit: Fit, number: int) -> Content:
    """The first signal's days are the table's."""
    signal = fit.inputs.signals[number]
    return {
        "name": signal.name,
        "days": _lists(_columns_of(signal.days, fit.outliers_by_signal[number])) if number else None,
        "delay": None if signal.delay is None else signal.delay.to_saved(),
        "levels": None if signal.levels is None else [column.tolist() for column in signal.levels],
        "unit": signal.unit,
        "sets_scale": signal.sets_scale,
        "drifts": signal.drifts,
        "effects": _lists(signal.effects),
        "maximum": signal.maximum,
    }


def _signal_from(account: Content, days: Days) -> PreparedSignal:
    return PreparedSignal(
        account["name"],
        days,
        None if account["delay"] is None else Delay.from_saved(account["delay"]),
        None if account["levels"] is None else Levels(*map(np.array, account["levels"])),
        account["unit"],
        account["sets_scale"],
        account["drifts"],
        _frame_from(account["effects"], days.dates),
        account.get("maximum"),
    )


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
        "delay": None if inputs.delay is None else inputs.delay.to_saved(),
        "notes": inputs.notes,
        "data_warnings": inputs.cautions,
        "doubt": None if end is None else end._asdict(),
        # Days are counted from the table's first.
        "holidays": [days_between(first, day) for day in inputs.holidays],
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
    }


def unit_of(fit: Fit) -> str | None:
    """The dates' time unit, which netCDF does not keep."""
    return getattr(fit.inputs.days.dates, "unit", None)


def restored(table: pd.DataFrame, account: Content, unit: str | None, posterior: xr.Dataset) -> Fit:
    if "interval" not in account:
        table, account = _from_format_1(table, account)
    if "doubt" not in account:
        account = _from_format_2(table, account)
    if "effort" not in account:
        account = _from_format_3(account, posterior)
    if "lasting_sd" not in table:
        # Up to format 4, the robust method did not allow for a lasting error.
        table = table.assign(lasting_sd=0.0)
    method = method_named(account["method"])
    dates = pd.Index(table["date"])
    dates = dates if unit is None else pd.DatetimeIndex(dates, freq="D").as_unit(unit)
    plain = _PLAIN | {"name": account["name"] or "cases", "delay": account["delay"]}
    described = account["signals"] or [plain]
    tables = [pd.DataFrame(signal["days"]) if signal["days"] else table for signal in described]
    signals = tuple(
        _signal_from(signal, _days_of(columns, method.days_type, dates))
        for signal, columns in zip(described, tables, strict=True)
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
        holidays=_later(dates, account["holidays"]),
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


def _from_format_1(table: pd.DataFrame, account: Content) -> tuple[pd.DataFrame, Content]:
    """It had no delays, kept only the weights of a serial interval, and dropped what only sampling uses."""
    interval = {"weights": account["serial_interval"], "label": "a serial interval"}
    own_day = np.where(table["observation"].notna(), 0.0, np.nan)
    return table.assign(to_observation=own_day), account | {"interval": interval, "delay": None}


def _from_format_2(table: pd.DataFrame, account: Content) -> Content:
    """It had one series of counts, and only the flags told of a doubted end."""
    days = sum(_FLAGS[Flag.INCOMPLETE] in flag for flag in table["flag"])
    doubted_end = {"days": days, "probability": _FORMAT_2_PROBABILITY, "left_out": True}
    added = {"holidays": [], "signals": [], "covariates": {}, "choices": _FORMAT_2_CHOICES}
    return account | added | {"doubt": doubted_end if days else None}


def _from_format_3(account: Content, posterior: xr.Dataset) -> Content:
    """It had one effort, and its forecasts had no law or seed. The draws give each place its own seed."""
    context = {
        name: value for name, value in account.get("forecast_context", {}).items() if "peer" not in name
    }
    context["seed"] = zlib.crc32(posterior["R"].values[0, 0].astype("float32").tobytes())
    choices = account["choices"] | {"holiday_loss": None}
    return account | {"effort": "default", "place": None, "forecast_context": context, "choices": choices}


def stored(fit: Fit, groups: dict[str, xr.Dataset]) -> Stored:
    content = {"kind": "estimate", "account": account_of(fit), "unit": unit_of(fit)}
    summaries = [as_dataset(view.summary) for view in View(fit).signals]
    return Stored(groups, {"day": table_of(fit)}, content, summaries)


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
    content, names, table, posterior = (
        file.content,
        names_in(file),
        file.tables["day"],
        file.groups["posterior"],
    )
    if content["kind"] != "regions":
        fit = restored(table, content["account"], content["unit"], posterior)
        yield names[0], _with_summaries(fit, file.summaries)
        return
    for row, (number, days) in enumerate(table.groupby("region")):
        # A region's draws are NaN for the variables and the labels that only others have.
        draws = posterior.isel(region=row, drop=True)
        draws = draws[[name for name, variable in draws.items() if variable.count()]].astype(float)
        for dim in set(draws.dims) - {"chain", "draw"}:
            draws = draws.dropna(dim, how="all", subset=[name for name in draws if dim in draws[name].dims])
        fit = restored(days, content["accounts"][row], content["unit"], draws)
        summaries = [summary.isel(region=row, drop=True) for summary in file.summaries]
        yield names[number], _with_summaries(fit, summaries)
