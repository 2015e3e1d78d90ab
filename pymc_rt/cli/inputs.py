"""The options that say how to read a file, and the reading itself."""

from collections.abc import Callable
from typing import Any

import click

from pymc_rt.cli.terminal import say
from pymc_rt.errors import InputError


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    options = (
        click.argument("file"),
        click.option("--date-column", "date", metavar="NAME", help="The header of the dates."),
        click.option("--count-column", "count", metavar="NAME", help="The header of the counts."),
        click.option("--region-column", metavar="NAME", help="The header of the places."),
        click.option("--region", metavar="NAME", help="The one place to read."),
        click.option(
            "--where", multiple=True, metavar="COLUMN=VALUE", help="Keep these rows only. Repeatable."
        ),
        click.option("--cumulative/--daily", default=None, help="Whether the file holds running totals."),
        click.option("--date-format", metavar="PATTERN", help="How dates are written, such as %d/%m/%Y."),
        click.option("--encoding", metavar="CODEC", help="The text encoding, such as cp932."),
        click.option("--decimal", metavar="MARK", help="The decimal mark: a point or a comma."),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    )
    for option in reversed(options):
        command = option(command)
    return command


def read(file: str, where: tuple[str, ...], **options: Any) -> Any:
    from pymc_rt.reading import read_counts

    conditions: dict[str, str] = {}
    for condition in where:
        column, equals, value = condition.partition("=")
        if not equals or column in conditions:
            raise InputError(f"--where takes COLUMN=VALUE, once for each column, not {condition!r}.")
        conditions[column] = value
    table = read_counts(file, where=conditions, **options)
    say(table.attrs["reading"], error=True)
    return table
