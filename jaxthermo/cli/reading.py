"""Read the files in a second process, while this one imports JAX and not pandas."""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from jaxthermo._errors import InputError
from jaxthermo.data.reading import Reading

# Beyond this the quarter second that is saved counts for little, and a second copy for much.
_MOST_BYTES = 2**24


def read_while_jax_loads(files: Sequence[Path], flags: dict[str, Any]) -> Reading:
    """`flags` are keywords of `read`. If the other process fails, this one reads instead."""
    read = partial(_read, files, flags)
    found = _beside_the_import(read) if _may_fork() and _are_small(files) else None
    if isinstance(found, InputError):
        raise found
    return found or read()


def _read(files: Sequence[Path], flags: dict[str, Any]) -> Reading:
    from jaxthermo.io.readers.ensemble import read_all
    from jaxthermo.io.readers.request import checked

    return read_all(files, checked(**flags))


def _may_fork() -> bool:
    """Only Linux forks safely, and only without threads. A pool's worker may have no children."""
    threaded = threading.active_count() > 1 or {"jax", "pyarrow"} & sys.modules.keys()
    return sys.platform == "linux" and not (threaded or multiprocessing.current_process().daemon)


def _are_small(files: Sequence[Path]) -> bool:
    with suppress(OSError, ValueError):
        return all(map(Path.is_file, files)) and sum(f.stat().st_size for f in files) < _MOST_BYTES
    return False


def _beside_the_import(read: Callable[[], Reading]) -> Reading | InputError | None:
    inbox, outbox = multiprocessing.Pipe(duplex=False)
    reader = multiprocessing.get_context("fork").Process(
        target=_send, args=(read, inbox, outbox), daemon=True
    )
    with inbox, suppress(OSError, EOFError):
        with outbox:
            reader.start()
        import_module("jax")
        return inbox.recv()
    return None


def _send(read: Callable[[], Reading], inbox: Connection, outbox: Connection) -> None:
    # With this end open, the reader would wait for ever on a command that was killed.
    inbox.close()
    with suppress(Exception, KeyboardInterrupt):
        try:
            outbox.send(read())
        except InputError as error:
            outbox.send(error)
