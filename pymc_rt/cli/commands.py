"""The commands and their options. Whatever is slow to import waits until a command needs it."""

import shlex
import warnings
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from pymc_rt import __version__
from pymc_rt.cli.outputs import as_csv, say
from pymc_rt.errors import MOST, InputError, whole_number
from pymc_rt.options import OPTIONS, SWITCH, FileOptions, Option, Options, RunOptions, SignalOptions
from pymc_rt.tools.files import shown_source

if TYPE_CHECKING:
    from pymc_rt.cli.job import Run

_PATHS = {"file", "out", *(name for name, option in OPTIONS.items() if option.is_path)}
# The options that a backtest has no use for.
_OF_ONE_DATE = ("forecast", "transmission", "previous", "total", "population")
_OF_A_HUB = tuple(name for name in OPTIONS if name.startswith("hub_"))
_WEEKS = "The weeks to forecast, 4 by default; or the calendar of numbered weeks. Repeat it to give both."
_OUT = partial(
    click.option, "--out", type=click.Path(file_okay=False, path_type=Path), help="Where to write."
)

Command = Callable[..., None]


def _flag(option: Option) -> Callable[[Command], Command]:
    kind = option.kind
    parsed_as: type | click.ParamType = kind.parsed_as
    if kind.choices:
        parsed_as = click.Choice(kind.choices, case_sensitive=False)
    elif kind.bounds:
        parsed_as = click.IntRange(*kind.bounds)
    return click.option(
        str(option.flag), option.name, type=parsed_as, is_flag=kind is SWITCH, multiple=kind.repeated,
        default=() if kind.repeated else option.default, metavar=option.metavar or None,
        help=option.help, show_default=kind is not SWITCH and option.default not in (None, ()),
    )  # fmt: skip


def with_flags(*records: type[Options], without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Gives a command its argument FILE, and a flag for each option of these records."""

    def decorate(command: Command) -> Command:
        for option in reversed([own for record in records for own in record.declared() if own.flag]):
            command = command if option.name in without else _flag(option)(command)
        return click.argument("file")(command)

    return decorate


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> object:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *details: say(f"Warning: {message}", error=True)
            try:
                return super().invoke(context)
            except BrokenPipeError:
                raise
            except (InputError, OSError) as error:
                say(f"Error: {error}", error=True)
                context.exit(2 if isinstance(error, InputError) else 1)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="pymc-rt")
def commands() -> None:
    """Estimate an epidemic's reproduction number R from files of counts, or of levels such as wastewater.

    The exit status is 0 when done, 2 for bad input and 1 for anything else.
    """


def _given() -> set[str]:
    """The names of the flags that were typed."""
    context = click.get_current_context()
    return {name for name in context.params if context.get_parameter_source(name) != ParameterSource.DEFAULT}


def _command_line() -> str:
    """The running command, without folders or the secrets of a URL, since reports get forwarded."""
    context = click.get_current_context()
    words = ["pymc-rt", str(context.info_name)]
    stated = _given() if _is_job(context.params.get("file", "")) else {*_given(), "seed", "out"}
    for flag in (flag for flag in context.command.params if flag.name in stated):
        value = context.params[str(flag.name)]
        if isinstance(value, bool):
            words += flag.opts if value else flag.secondary_opts
            continue
        for text in map(str, value if flag.multiple else [value]):
            shown = (Path(text).name or ".") if flag.name in _PATHS and "://" not in text else text
            words += [shown] if isinstance(flag, click.Argument) else [flag.opts[0], shown]
    return shlex.join(map(shown_source, words))


def _is_job(file: str) -> bool:
    return file.lower().endswith(".toml") and "://" not in file


@commands.command()
@with_flags(FileOptions)
def counts(file: str, **options: object) -> None:
    """Print the counts or levels in FILE as CSV.

    FILE is a path, a URL, or - for standard input.
    """
    from pymc_rt.cli.sources import SignalFile

    if _is_job(file):
        raise InputError("A job is for pymc-rt estimate. Give this command one of the files that it names.")
    contents = SignalFile.of(options | {"file": file}).read()
    say(contents.reading, error=True)
    click.echo(as_csv(contents.table()).encode(), nl=False)


@commands.command()
@_OUT(default="pymc-rt-demo", show_default=True)
def demo(out: Path) -> None:
    """Estimate R for a simulated wave of influenza with faulty reports, offline."""
    from pymc_rt.cli import plan, runs

    runs.estimate(plan.demonstration(out, _command_line()))


@commands.command()
@with_flags(SignalOptions, RunOptions)
@_OUT(required=True)
def estimate(file: str, out: Path, **options: Any) -> None:
    """Estimate R from FILE, and write a report.

    FILE is a path, a URL, or - for standard input. For several signals it is a job: a .toml file with a
    [[signal]] table for each, whose keys are these options.

    The folder receives report.html, rt.csv, latest.csv, rt.png and posterior.nc, with forecast.csv,
    effects.csv, hub.csv, status.csv and each further signal's tables where there are any.
    """
    run = _asked(file, options)
    from pymc_rt.cli import plan, runs

    runs.estimate(plan.Plan(run, out, _command_line()))


@commands.command()
@with_flags(SignalOptions, RunOptions, without=("weeks", "effort", *_OF_ONE_DATE, *_OF_A_HUB))
@_flag(OPTIONS["effort"]._replace(default="quick"))
@click.option("--dates", type=click.IntRange(1, MOST["dates"]), metavar="N", help="How many: 20 by default.")
@click.option("--weeks", multiple=True, metavar="N|iso|mmwr", help=_WEEKS)
@_OUT(required=True)
def backtest(file: str, out: Path, dates: int | None, weeks: tuple[str, ...], **options: Any) -> None:
    """Fit FILE as it stood on past dates, and score the forecasts against what happened.

    FILE is as for estimate. If it stacks snapshots, under a header such as as_of, each fit sees one of them.

    The folder receives report.html, forecasts.csv, quantiles.csv, estimates.csv and scores.csv.
    """
    ahead = [whole_number(int(text), "weeks") for text in weeks if text.isdecimal()]
    calendar = next((text.casefold() for text in weeks if not text.isdecimal()), None)
    if calendar not in (None, *OPTIONS["weeks"].kind.choices) or (calendar and _is_job(file)):
        raise InputError(f"--weeks takes the number of weeks, or for a file iso or mmwr, not {calendar!r}.")
    run = _asked(file, options | ({"weeks": calendar} if calendar else {}))
    from pymc_rt.cli import plan, runs

    runs.backtest(plan.Plan(run, out, _command_line(), is_backtest=True), dates, ahead[-1] if ahead else 4)


def _asked(file: str, options: dict[str, Any]) -> "Run":
    # Before the slow imports, so that the commonest mistake is answered at once.
    if not _is_job(file):
        RunOptions.of(options).require_serial_interval()
    from pymc_rt.cli.job import of_flags, read_job

    return read_job(Path(file), options, _given()) if _is_job(file) else of_flags(file, options)
