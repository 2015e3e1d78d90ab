"""What the package raises and warns."""


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class ReliabilityWarning(UserWarning):
    """A result was produced, but there is a reason not to trust it."""
