"""The commands and their options. Whatever is slow to import waits until a command needs it."""

import re
import shlex
import warnings
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from pymc_rt import __version__
from pymc_rt.cli import inputs
from pymc_rt.cli.terminal import say
from pymc_rt.cli.timing import timing_options, whole_delay
from pymc_rt.errors import InputError

_PATHS = ("neighbours", "si_file", "covariates", "holidays", "out")
# The options of the whole run. The others describe one signal.
_OF_RUN = (
    "disease", "si_mean", "si_sd", "si_mean_se", "si_sd_se", "si_file", "start", "end", "covariates",
    "holidays", "complete", "method", "forecast", "seed", "all_regions", "neighbours", "jobs", "scheduler",
    "hub_target",
)  # fmt: skip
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
@inputs.reading_options
def counts(**reading: Any) -> None:
    """Print the counts or levels in FILE as CSV.

    FILE is a path, a URL, or - for standard input.
    """
    from pymc_rt.cli.sources import Source
    from pymc_rt.presentation.tables import as_csv

    if _is_job(reading["file"]):
        raise InputError("A job is for pymc-rt estimate. Give this command one of the files that it names.")
    contents = Source.of(**reading).read()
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
@inputs.reading_options
@click.option("--all-regions", is_flag=True, help="Fit every place in the file.")
@click.option("--neighbours", metavar="FILE", help="Pairs of places that inform each other. Fits all places.")
@click.option("--start", metavar="DATE", help="The first day to estimate, as YYYY-MM-DD.")
@click.option("--end", metavar="DATE", help="The last day to estimate.")
@click.option(
    "--imported-column", "imported", metavar="NAME", help="The header of the cases infected elsewhere."
)
@click.option(
    "--effect-column",
    "effects",
    multiple=True,
    metavar="NAME",
    help="A column that acts on the logarithm of the values, or 'log(NAME)'. Repeatable.",
)
@click.option("--covariates", metavar="FILE", help="Dates, and columns that act on log R.")
@click.option("--holidays", metavar="CODE|FILE", help="A code such as DE or US-CA, or a file of dates.")
@timing_options
@click.option(
    "--report-date-column",
    "report_date",
    metavar="NAME",
    help="The header of the dates of report, to learn the truncation.",
)
@click.option("--as-of", metavar="DATE", help="Hide all that was reported after this day.")
@click.option("--complete", is_flag=True, help="The last counts are final, and days up to --end had none.")
@click.option(
    "--method",
    type=click.Choice(["robust", "latent", "paper"]),
    help="The default is robust, or latent with a delay, a truncation, a level, effects or covariates.",
)
@click.option(
    "--forecast",
    type=click.IntRange(0, 365),
    help="Days ahead. The default is 7 for one place, or 0 with --method paper.",
)
@click.option(
    "--hub-target", metavar="NAME", help="Write the next four weeks to hub.csv, for this hubverse target."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--jobs", type=click.IntRange(1), help="Local processes. The default is one for each core.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to fit the regions on.")
@click.option("--out", type=_FOLDER, required=True, help="The folder to write.")
def estimate(out: Path, **options: Any) -> None:
    """Estimate R from FILE, and write a report.

    FILE is a path, a URL, or - for standard input. For several signals it is a job: a .toml file with a
    [[signal]] table for each, whose keys are these options.

    The folder receives report.html, rt.csv, rt.png and posterior.nc, with forecast.csv, effects.csv,
    hub.csv, status.csv and each further signal's tables where there are any.
    """
    from pymc_rt.cli import outputs
    from pymc_rt.cli.job import read_job
    from pymc_rt.cli.plan import Run, planned
    from pymc_rt.cli.sources import Source

    file = options["file"]
    if _is_job(file):
        shared, sources = read_job(file, _flags_beside_job())
    else:
        shared = {name: options.pop(name) for name in _OF_RUN}
        options["delay"] = whole_delay(options["delay"], "--delay", shared["disease"])
        truncation = options["truncation"]
        options["truncation"] = whole_delay([] if truncation is None else [truncation], "--truncation")
        sources = [Source.of(**options)]
    run = Run.of(**shared)
    side_files = run.neighbours, run.timing.si_file, run.covariates, run.holiday_file
    outputs.protect_inputs(out, *(each.file for each in sources), *side_files)
    plan = planned(run, sources)

    from pymc_rt.cli import runs

    if run.several:
        runs.all_regions(plan, run.forecast, run.scheduler, out, _command_line(), run.hub_target)
    else:
        runs.one_place(plan, run.forecast, out, _command_line(), run.hub_target)


def _flags_beside_job() -> dict[str, Any]:
    context, flags = click.get_current_context(), {}
    for parameter in context.command.params:
        name = str(parameter.name)
        if name in ("file", "out") or context.get_parameter_source(name) is ParameterSource.DEFAULT:
            continue
        if name not in _OF_RUN:
            raise InputError(
                f"{parameter.opts[0]} describes one signal. Put it in a [[signal]] table, as {name!r}."
            )
        flags[name] = context.params[name]
    return flags
