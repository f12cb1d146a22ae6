"""The package's one error and one warning."""


class InputError(ValueError):
    """Data, a file or a setting cannot be used; the message names the cause and the cure."""


class ReliabilityWarning(UserWarning):
    """Something to know before quoting a result."""
