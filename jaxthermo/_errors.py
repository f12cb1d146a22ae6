"""The package's one error and one warning."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)
_filtering = threading.RLock()


class InputError(ValueError):
    """Data, a file or a setting cannot be used; the message names the cause and the cure."""


class ReliabilityWarning(UserWarning):
    """Something to know before quoting a result."""


def warn(text: str, stacklevel: int) -> None:
    if (kept := _kept.get()) is None:
        warnings.warn(text, ReliabilityWarning, stacklevel=stacklevel + 1)
    else:
        kept.append(text)


@contextmanager
def withheld() -> Iterator[list[str]]:
    """This thread's warnings go into a list. Python's filters would silence all threads."""
    token = _kept.set(kept := list[str]())
    try:
        yield kept
    finally:
        _kept.reset(token)


@contextmanager
def ignoring(message: str = "", module: str = "") -> Iterator[None]:
    """A library's warnings. Two threads that overlapped would restore each other's filters."""
    with _filtering, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, module=module)
        yield
