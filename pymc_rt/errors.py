"""What the package raises and warns."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     rt.estimate([0] * 30, serial_interval="measles")
    ... except rt.InputError as error:
    ...     print(error)
    The counts are all zeros, which says nothing about R. Choose days with cases.
    """


class ReliabilityWarning(UserWarning):
    """A result was produced, but there is a reason not to trust it.

    Examples
    --------
    To make a script stop at any such reason:

    >>> import warnings
    >>> warnings.simplefilter("error", rt.ReliabilityWarning)
    """


@contextmanager
def within(where: str) -> Iterator[None]:
    """Begin any error with where the mistake is."""
    try:
        yield
    except InputError as error:
        if not where:
            raise
        raise InputError(f"{where}: {error}") from error
