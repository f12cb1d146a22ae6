"""What a fit needs of the process in which it runs."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
from threadpoolctl import threadpool_limits

from jaxthermo._progress import progress

_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# A fit with an instrument, curved forces and memory takes 8,000.
_SPARE_MAPPINGS = 20_000


@contextmanager
def fitting() -> Iterator[None]:
    make_room_to_compile()
    # The solves are small, and idle BLAS threads would spin on the cores that XLA needs.
    # Left to itself, a GPU or TPU would multiply matrices in less than float32.
    with progress("Fitting"), threadpool_limits(1, "blas"), jax.default_matmul_precision("highest"):
        yield


def make_room_to_compile() -> None:
    """Each compiled kernel holds mappings of memory, and XLA crashes when Linux grants no more."""
    with suppress(OSError, ValueError):
        if _MAPPINGS.read_bytes().count(b"\n") > int(_MOST_MAPPINGS.read_text()) - _SPARE_MAPPINGS:
            jax.clear_caches()
