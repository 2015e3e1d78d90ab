"""The command's flags, made from the table of options."""

from collections.abc import Callable, Collection

import click

from pymc_rt.options.kinds import CONDITIONS, SWITCH, Option, Options, conditions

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
