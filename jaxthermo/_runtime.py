"""What a fit needs of the process in which it runs."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import jax
from threadpoolctl import threadpool_limits

from jaxthermo._progress import progress

_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# A fit with an instrument, curved forces and memory takes 8,000.
_SPARE_MAPPINGS = 20_000
_limiting = threading.Lock()


@contextmanager
def fitting() -> Iterator[None]:
    make_room_to_compile()
    # The solves are small, and idle BLAS threads would spin on the cores that XLA needs.
    # Left to itself, a GPU or TPU would multiply matrices in less than float32.
    with progress("Fitting"), _one_blas_thread(), jax.default_matmul_precision("highest"):
        yield


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit is the process's, so of fits that overlap only the first sets and lifts it."""
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(threadpool_limits(1, "blas"))
        yield


def make_room_to_compile() -> None:
    """Each compiled kernel holds mappings of memory, and XLA crashes when Linux grants no more."""
    with suppress(OSError, ValueError):
        if _MAPPINGS.read_bytes().count(b"\n") > int(_MOST_MAPPINGS.read_text()) - _SPARE_MAPPINGS:
            jax.clear_caches()
