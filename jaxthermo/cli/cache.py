"""Keep compiled code between runs. The library itself changes no JAX setting."""

import glob
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


@contextmanager
def kept_compilations() -> Iterator[None]:
    """A second run starts sooner, and a cache that is damaged or full costs only time."""
    folder, show = _own_folder(), warnings.showwarning

    def mend(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (trouble := _TROUBLE.match(str(message))):
            show(message, *details, **more)
            return
        # JAX compiles again, but would never replace the entry.
        for entry in folder.glob(f"{glob.escape(trouble[2])}-*") if folder else ():
            with suppress(OSError):
                entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _TROUBLE.pattern)
        warnings.showwarning = mend
        yield


def _own_folder() -> Path | None:
    """Our cache, unless the user has chosen another or it cannot be written."""
    import jax

    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxthermo"
        if jax.config.values["jax_compilation_cache_dir"] in (None, "", str(folder)):
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
                return folder
    return None
