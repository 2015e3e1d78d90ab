"""The commands and their options. Whatever is slow to import waits until a command needs it."""

import re
import shlex
import warnings
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from pymc_rt import __version__
from pymc_rt.cli.flags import with_flags
from pymc_rt.cli.terminal import say
from pymc_rt.cli.timing import whole_delay
from pymc_rt.errors import InputError
from pymc_rt.options.table import OPTIONS, FileOptions, RunOptions, SignalOptions

_PATHS = {"out", *(name for name, option in OPTIONS.items() if option.is_path)}
_FOLDER = click.Path(file_okay=False, path_type=Path)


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
    """The running command, without folders or any password in a URL, since reports get forwarded."""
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
    return shlex.join(re.sub(r"(?<=://)[^/]*@", "", word) for word in words)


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
    from pymc_rt.presentation.tables import as_csv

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
    from pymc_rt.cli.demo import demonstration

    plan = demonstration()
    say(plan.reading, error=True)
    runs.one_place(plan, None, out, _command_line())


@commands.command()
@with_flags(SignalOptions, RunOptions)
@click.option("--out", type=_FOLDER, required=True, help="The folder to write.")
def estimate(file: str, out: Path, **options: Any) -> None:
    """Estimate R from FILE, and write a report.

    FILE is a path, a URL, or - for standard input. For several signals it is a job: a .toml file with a
    [[signal]] table for each, whose keys are these options.

    The folder receives report.html, rt.csv, rt.png and posterior.nc, with forecast.csv, effects.csv,
    hub.csv, status.csv and each further signal's tables where there are any.
    """
    from pymc_rt.cli import outputs
    from pymc_rt.cli.job import read_job
    from pymc_rt.cli.plan import planned
    from pymc_rt.cli.run import Run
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
    side_files = run.neighbours, run.si_file, run.covariates, run.holiday_file
    outputs.protect_inputs(out, *(each.file for each in sources), *side_files)
    plan = planned(run, sources)

    from pymc_rt.cli import runs

    if run.several:
        runs.all_regions(plan, run.forecast, run.scheduler, out, _command_line(), run.hub_target)
    else:
        runs.one_place(plan, run.forecast, out, _command_line(), run.hub_target)


def _flags_beside_job() -> dict[str, object]:
    context, flags = click.get_current_context(), {}
    for parameter in context.command.params:
        name = str(parameter.name)
        if name in ("file", "out") or context.get_parameter_source(name) is ParameterSource.DEFAULT:
            continue
        if not RunOptions.among({name: None}):
            raise InputError(
                f"{parameter.opts[0]} describes one signal. Put it in a [[signal]] table, as {name!r}."
            )
        flags[name] = context.params[name]
    return flags
