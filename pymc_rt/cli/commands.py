"""The commands and their options. Whatever is slow to import waits until a command needs it."""

import shlex
import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from pymc_rt import __version__
from pymc_rt.cli.outputs import protect_inputs, say
from pymc_rt.errors import InputError
from pymc_rt.options.kinds import CONDITIONS, SWITCH, Option, Options, conditions
from pymc_rt.options.table import OPTIONS, FileOptions, RunOptions, SignalOptions
from pymc_rt.tools.files import shown_source
from pymc_rt.tools.limits import MOST, whole_number

if TYPE_CHECKING:
    from pymc_rt.cli.run import Run
    from pymc_rt.cli.sources import SignalFile

_PATHS = {"out", *(name for name, option in OPTIONS.items() if option.is_path)}
# The options that a backtest has no use for, and by command those that a job has no say in.
_OF_ONE_DATE = ("forecast", "transmission", "previous", "total", "population")
_OF_A_HUB = tuple(name for name in OPTIONS if name.startswith("hub_"))
_OF_THE_COMMAND = {"estimate": ("file", "out"), "backtest": ("file", "out", "dates", "weeks")}
_FOLDER = click.Path(file_okay=False, path_type=Path)


Command = Callable[..., None]


def _flag(option: Option) -> Callable[[Command], Command]:
    kind, callback = option.kind, None
    parsed_as: type | click.ParamType = kind.parsed_as
    if kind.choices:
        parsed_as = click.Choice(kind.choices, case_sensitive=False)
    elif kind.bounds:
        parsed_as = click.IntRange(*kind.bounds)
    elif kind is CONDITIONS:
        callback = lambda context, parameter, texts: conditions(texts)  # noqa: E731
    return click.option(
        str(option.flag), option.name, type=parsed_as, is_flag=kind is SWITCH, multiple=kind.repeated,
        default=() if kind.repeated else option.default, callback=callback, metavar=option.metavar,
        help=option.help, show_default=kind is not SWITCH and option.default not in (None, ()),
    )  # fmt: skip


def with_flags(*records: type[Options], without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Gives a command its argument FILE, and a flag for each option of these records."""

    def decorate(command: Command) -> Command:
        for option in reversed([each for record in records for each in record.declared() if each.flag]):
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


def _command_line() -> str:
    """The running command, without folders or the secrets of a URL, since reports get forwarded."""
    context = click.get_current_context()
    words = ["pymc-rt", str(context.info_name)]
    for parameter in context.command.params:
        value = context.params[str(parameter.name)]
        if isinstance(parameter, click.Argument):
            words.append(_name(value))
        elif context.get_parameter_source(str(parameter.name)) is ParameterSource.DEFAULT and (
            parameter.name not in ("seed", "out") or _is_job(context.params.get("file", ""))
        ):
            continue
        elif isinstance(value, dict):
            words += [word for pair in value.items() for word in (parameter.opts[0], "=".join(pair))]
        elif value is True or (value is False and parameter.secondary_opts):
            words += parameter.opts if value else parameter.secondary_opts
        elif value is not None and value is not False:
            for each in value if parameter.multiple else [value]:
                words += [parameter.opts[0], _name(str(each)) if parameter.name in _PATHS else str(each)]
    return shlex.join(map(shown_source, words))


def _name(source: str) -> str:
    return source if "://" in source else Path(source).name or "."


def _is_job(file: str) -> bool:
    return file.lower().endswith(".toml") and "://" not in file


@commands.command()
@with_flags(FileOptions)
def counts(file: str, **options: object) -> None:
    """Print the counts or levels in FILE as CSV.

    FILE is a path, a URL, or - for standard input.
    """
    from pymc_rt.cli.sources import SignalFile
    from pymc_rt.report.tables import as_csv

    if _is_job(file):
        raise InputError("A job is for pymc-rt estimate. Give this command one of the files that it names.")
    contents = SignalFile.of(options | {"file": file}).read()
    say(contents.reading, error=True)
    click.echo(as_csv(contents.table()).encode(), nl=False)


@commands.command()
@click.option("--out", type=_FOLDER, default="pymc-rt-demo", show_default=True, help="The folder to write.")
def demo(out: Path) -> None:
    """Estimate R for a simulated wave of influenza with faulty reports, offline."""
    from pymc_rt.cli import runs
    from pymc_rt.cli.plan import demonstration
    from pymc_rt.cli.run import Run

    plan = demonstration()
    say(plan.reading, error=True)
    runs.one_place(plan, Run(), out, _command_line())


@commands.command()
@with_flags(SignalOptions, RunOptions)
@click.option("--out", type=_FOLDER, required=True, help="The folder to write.")
def estimate(file: str, out: Path, **options: Any) -> None:
    """Estimate R from FILE, and write a report.

    FILE is a path, a URL, or - for standard input. For several signals it is a job: a .toml file with a
    [[signal]] table for each, whose keys are these options.

    The folder receives report.html, rt.csv, latest.csv, rt.png and posterior.nc, with forecast.csv,
    effects.csv, hub.csv, status.csv and each further signal's tables where there are any.
    """
    from pymc_rt.cli.plan import planned

    run, sources = _run_and_sources(file, out, options)
    plan = planned(run, sources)

    from pymc_rt.cli import runs

    (runs.all_regions if run.several else runs.one_place)(plan, run, out, _command_line())


@commands.command()
@with_flags(SignalOptions, RunOptions, without=("weeks", "effort", *_OF_ONE_DATE, *_OF_A_HUB))
@click.option("--effort", type=click.Choice(OPTIONS["effort"].kind.choices), help="The default is quick.")
@click.option(
    "--dates", type=click.IntRange(1, MOST["dates"]), metavar="N", help="How many. The default is 20."
)
@click.option(
    "--weeks", multiple=True, metavar="N|iso|mmwr",
    help="The weeks to forecast, 4 by default; or the calendar of numbered weeks. Repeat it to give both.",
)  # fmt: skip
@click.option("--out", type=_FOLDER, required=True, help="The folder to write.")
def backtest(file: str, out: Path, dates: int | None, weeks: tuple[str, ...], **options: Any) -> None:
    """Fit FILE as it stood on past dates, and score the forecasts against what happened.

    FILE is as for estimate. If it stacks snapshots, under a header such as as_of, each fit sees one of them.

    The folder receives report.html, forecasts.csv, quantiles.csv, estimates.csv and scores.csv.
    """
    from pymc_rt.cli.plan import planned

    ahead = [whole_number(int(each), "weeks") for each in weeks if each.isdecimal()]
    calendar = next((each.casefold() for each in weeks if not each.isdecimal()), None)
    if calendar not in (None, *OPTIONS["weeks"].kind.choices) or (calendar and _is_job(file)):
        raise InputError(
            f"--weeks takes the number of weeks to forecast, or for a file iso or mmwr, not {calendar!r}."
        )
    run, sources = _run_and_sources(
        file, out, options | {"weeks": calendar, "effort": options["effort"] or "quick"}
    )
    run = run if options["effort"] or "effort" in run.origins else replace(run, effort="quick")
    plan = planned(run, sources, is_backtest=True)

    from pymc_rt.cli import runs

    runs.past_dates(plan, run, out, _command_line(), dates, ahead[-1] if ahead else 4)


def _run_and_sources(file: str, out: Path, options: dict[str, Any]) -> "tuple[Run, list[SignalFile]]":
    # Before the slow imports, so that the commonest mistake is answered at once.
    if not _is_job(file):
        RunOptions.of(options).require_serial_interval()

    from pymc_rt.cli.job import read_job
    from pymc_rt.cli.run import Run, whole_delay
    from pymc_rt.cli.sources import SignalFile

    if _is_job(file):
        run, sources = read_job(file, _flags_beside_job())
    else:
        run, truncation = Run.of(options), options["truncation"]
        delays = {
            "delay": whole_delay(options["delay"], "--delay", run.disease),
            "truncation": whole_delay([] if truncation is None else [truncation], "--truncation"),
        }
        sources = [SignalFile.of(options | delays | {"file": file})]
    side_files = (
        run.neighbours,
        run.si_file,
        run.covariates,
        run.holiday_file,
        run.population,
        *run.predictors,
    )
    protect_inputs(out, *(each.file for each in (*sources, *run.predictor_files)), *side_files)
    chosen = (sources[0].where or {}).values()
    return replace(run, selected=[str(value) for value in chosen]), sources


def _flags_beside_job() -> dict[str, object]:
    context, flags = click.get_current_context(), {}
    for parameter in context.command.params:
        name = str(parameter.name)
        if (
            name in _OF_THE_COMMAND[str(context.command.name)]
            or context.get_parameter_source(name) is ParameterSource.DEFAULT
        ):
            continue
        if not RunOptions.among({name: None}):
            raise InputError(
                f"{parameter.opts[0]} describes one signal. Put it in a [[signal]] table, as {name!r}."
            )
        flags[name] = context.params[name]
    return flags
