"""The options, grouped by what they describe. It imports nothing slow, since `--help` reads it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from pymc_rt.delays.diseases import SERIAL_INTERVALS, look_up, no_interval
from pymc_rt.options.kinds import (
    CONDITIONS,
    DAY,
    DELAY,
    DELAYS,
    HEADERS,
    LABEL,
    NUMBER,
    NUMBER_OR_HEADER,
    SWITCH,
    TEXT,
    TEXT_OR_DAYS,
    TEXTS,
    Options,
    one_of,
    option,
    whole,
)
from pymc_rt.tools.limits import LONGEST_FORECAST, MOST

if TYPE_CHECKING:
    import datetime

    import numpy as np

    from pymc_rt.delays.delay import Delay

_BY_MOMENTS = "--si-mean 5 --si-sd 2"


@dataclass(frozen=True, kw_only=True)
class ReadingOptions(Options):
    """Those of `read_counts`."""

    date: str | None = option(None, TEXT, "The header of the dates.", "NAME", flag="--date-column")
    count: str | None = option(
        None,
        HEADERS,
        "The header of the counts or levels. With --all-regions, each of several is a stratum.",
        "NAME",
        flag="--count-column",
    )
    region_column: str | None = option(None, TEXT, "The header of the places.", "NAME")
    region: str | None = option(None, LABEL, "The one place to read.", "NAME")
    where: Mapping[str, object] | None = option(
        None, CONDITIONS, "Keep these rows only; A|B keeps either. Repeatable.", "COLUMN=VALUE"
    )
    cumulative: bool | None = option(
        None, SWITCH, "Whether the file holds running totals.", flag="--cumulative/--daily"
    )
    date_format: str | None = option(None, TEXT, "How dates are written, such as %d/%m/%Y.", "PATTERN")
    encoding: str | None = option(None, TEXT, "The text encoding, such as cp932.", "CODEC")
    decimal: str | None = option(None, one_of(".", ","), "The decimal mark: a point or a comma.", "MARK")
    sheet: str | None = option(None, LABEL, "The sheet of a workbook.", "NAME")
    weeks: str | None = option(None, one_of("iso", "mmwr"), "The calendar of numbered weeks.")
    dated_by: str | None = option(None, one_of("start", "end"), "Which day of its period a total carries.")
    sum_over: Sequence[str] | None = option(
        None, TEXTS, "Add up these groups, such as ages. Repeatable.", "COLUMN"
    )
    unique: str | None = option(None, TEXT, "The header of case identifiers, each counted once.", "NAME")


@dataclass(frozen=True, kw_only=True)
class FileOptions(ReadingOptions):
    """With those that read a level. They are all that `pymc-rt counts` takes."""

    kind: Literal["count", "level"] | None = option(
        None, one_of("count", "level"), "New events (the default), or readings such as a concentration."
    )
    limit: float | str | None = option(
        None, NUMBER_OR_HEADER, "A level's limit of detection, or the header of its column.", "X"
    )
    flow: str | None = option(None, TEXT, "Multiply a level by this column.", "NAME", flag="--flow-column")
    log: str | None = option(None, one_of("e", "10", "2", "none"), "The base, if a level is a logarithm.")


@dataclass(frozen=True, kw_only=True)
class SignalOptions(FileOptions):
    """Those of one signal, which in a job go in its [[signal]] table."""

    file: str = option("", TEXT, "The file that holds the signal.", flag=None, is_path=True)
    name: str | None = option(None, TEXT, "What the report calls the signal.", flag=None)
    maximum: float | None = option(None, NUMBER, "The most that a level can read. A percentage has 100.", "X")
    steady: bool = option(False, SWITCH, "Its share of the infections does not drift.", flag=None)
    imported: str | None = option(
        None, TEXT, "The header of the cases infected elsewhere.", "NAME", flag="--imported-column"
    )
    effects: Sequence[str] = option(
        (), TEXTS, "A column that acts on the logarithm of the values, or 'log(NAME)'. Repeatable.", "NAME",
        flag="--effect-column",
    )  # fmt: skip
    delay: "Delay | None" = option(
        None, DELAYS, "Days from infection to a value's date, or 'incubation'. Repeated ones add.", "MEAN,SD"
    )
    truncation: "Delay | None" = option(
        None, DELAY, "Days from that date until a case is in the data.", "MEAN,SD"
    )
    report_date: str | None = option(
        None, TEXT, "The header of the dates of report, to learn the truncation.", "NAME",
        flag="--report-date-column",
    )  # fmt: skip
    as_of: str | None = option(None, DAY, "Hide all that was reported after this day.", "DATE")


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    """Those that the command hands on to `estimate` as they are."""

    start: "str | int | np.integer | datetime.date | np.datetime64 | None" = option(
        None, DAY, "The first day to estimate, as YYYY-MM-DD.", "DATE"
    )
    end: "str | int | np.integer | datetime.date | np.datetime64 | None" = option(
        None, DAY, "The last day to estimate.", "DATE"
    )
    complete: bool = option(False, SWITCH, "The last counts are final, and any days up to --end had none.")
    method: str | None = option(
        None,
        one_of("robust", "latent", "paper"),
        "The default is robust, or latent with a delay, a truncation, a level, effects or covariates.",
    )
    effort: str = option(
        "default", one_of("quick", "default", "thorough"), "How long the chains run. The model is the same."
    )


@dataclass(frozen=True, kw_only=True)
class RunOptions(FitOptions):
    """Those that all the signals of a command share, which in a job go above the first table."""

    disease: str | None = option(
        None, TEXT, "Take its published serial interval. Give this, --si-mean or --si-file.", "NAME"
    )
    si_mean: float | None = option(None, NUMBER, "The serial interval's mean in days.")
    si_sd: float | None = option(None, NUMBER, "Its standard deviation.")
    si_mean_se: float | None = option(None, NUMBER, "The standard error of that mean.")
    si_sd_se: float | None = option(None, NUMBER, "The standard error of that standard deviation.")
    si_file: str | None = option(None, TEXT, "Its weights for lags 1, 2, ...", "FILE", is_path=True)
    covariates: str | None = option(None, TEXT, "Dates, and columns that act on log R.", "FILE", is_path=True)
    holidays: "str | Sequence[str | datetime.date] | None" = option(
        None, TEXT_OR_DAYS, "A code such as DE or US-CA, or a file of dates.", "CODE|FILE", is_path=True
    )
    predictors: Sequence[str] = option(
        (), TEXTS, "Another series that may foretell this one. Repeatable.", "FILE",
        flag="--predictor", in_jobs=False, is_path=True,
    )  # fmt: skip
    total: str | None = option(
        None, LABEL, "The place that holds all the others, or a name for their sum.", "NAME"
    )
    population: str | None = option(
        None, TEXT, "The places, by name or code, and their sizes.", "FILE", is_path=True
    )
    all_regions: bool = option(False, SWITCH, "Fit every place in the file.")
    neighbours: str | None = option(
        None,
        TEXT,
        "Pairs of places that inform each other. Fits all places.",
        "FILE",
        in_jobs=False,
        is_path=True,
    )
    forecast: int | None = option(
        None,
        whole(0, LONGEST_FORECAST),
        "Days ahead. The default is 7 for one place, or 0 with --method paper.",
    )
    hub_config: str | None = option(
        None, TEXT, "A hub's tasks.json, to build its table from and check it against.", "FILE", is_path=True
    )
    hub_target: Sequence[str] = option(
        (), TEXTS, "Write the forecast of this hubverse target to hub.csv. Repeatable.", "NAME"
    )
    hub_date: str | None = option(None, DAY, "The hub's round. The default follows the last data.", "DATE")
    hub_current_horizon: int | None = option(
        None, whole(-MOST["horizons"], MOST["horizons"]),
        "The hub's horizon for the latest week that ends by the round's date.", "N",
    )  # fmt: skip
    hub_model: str | None = option(
        None, TEXT, "Name that file as a hub requires for this model.", "TEAM-MODEL"
    )
    transmission: float | None = option(
        None, NUMBER, "Forecast a scenario in which R is multiplied by this.", "X"
    )
    previous: str | None = option(
        None,
        TEXT,
        "An earlier run's folder or posterior.nc, to show what has changed.",
        "DIR|FILE",
        is_path=True,
    )
    title: str | None = option(None, TEXT, "The heading of the page.", "TEXT")
    seed: int = option(0, whole(0), "The seed of the random numbers.")
    jobs: int | None = option(
        None, whole(1, MOST["jobs"]), "Local processes. The default is one for each core."
    )
    scheduler: str | None = option(
        None, TEXT, "A Dask scheduler to fit the regions on.", "ADDRESS", in_jobs=False
    )

    @property
    def disease_name(self) -> str | None:
        """The usual one. An unknown disease is refused even if its serial interval is not the one used."""
        if self.disease is None:
            return None
        return look_up(self.disease, SERIAL_INTERVALS, "serial interval", _BY_MOMENTS)[0]

    def require_serial_interval(self) -> None:
        if (self.disease_name, self.si_mean, self.si_sd, self.si_file) == (
            None,
        ) * 4 and self.method != "paper":
            raise no_interval("--disease measles", _BY_MOMENTS)


OPTIONS = {each.name: each for record in (SignalOptions, RunOptions) for each in record.declared()}
