"""What the package raises and warns, and the largest inputs that it takes.

Each limit is far above ordinary use, and is checked before any long work.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral

MOST = {
    # Each day's step of the latent sampler factorises a matrix with a few rows for every signal, covariate
    # and effect, so its cost grows faster than their number.
    "signals": 100,
    "covariates": 100,
    "effects": 100,
    "predictors": 20,
    "regions": 20_000,
    "readings on one day": 1_000,
    "horizons": 104,
    "dates": 2_000,
    "weeks": 52,
    "window": 15_000,
    "draws": 100_000,
    "tune": 1_000_000,
    "chains": 100,
    "cores": 1_024,
    "jobs": 1_024,
}
LONGEST_FORECAST = 365
# Chains times draws times days times signals. So many take some 3 GB with the default method.
MOST_DAILY_DRAWS = 100_000_000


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


def whole_number(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= MOST[name]:
        raise InputError(f"{name} must be a whole number from {least} to {MOST[name]:,}, not {value!r}.")
    return int(value)


def require_at_most(number: int, name: str, remedy: str) -> None:
    if number > MOST[name]:
        raise InputError(f"There are {number:,} {name}, and the limit is {MOST[name]:,}. {remedy}")


def require_room(chains: int, draws: int, days: int, signals: int = 1) -> None:
    if (size := chains * draws * days * signals) > MOST_DAILY_DRAWS:
        of_signals = f" and {signals} signals" * (signals > 1)
        raise InputError(
            f"{chains} chains of {draws:,} draws on {days:,} days{of_signals} make {size:,} daily draws, and "
            f"the limit is {MOST_DAILY_DRAWS:,}. Ask for fewer draws or chains, or fit fewer days."
        )
