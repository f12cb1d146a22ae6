"""Refuse at once what would not fit in the memory that is free."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from jaxthermo._errors import InputError

CURE = (
    "split it into several files and fit them apart, or pass a memory-mapped array or an HDF5 "
    "dataset to fit"
)
# Sorting points and putting them on a clock takes about so many bytes for each.
PER_POINT = 96
_SMALL = 2**24
# Where each version of Linux's control groups keeps the limit, and what counts against it.
_GROUPS = {
    "": ("/sys/fs/cgroup", "memory.max", "anon"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
}


def require_memory(needed: float) -> None:
    """Refuse data that would take so many bytes more, unless they are free."""
    if needed > _SMALL and needed > (free := free_memory()):
        raise InputError(
            f"Reading the file needs at least {needed / 1e9:.3g} GB of memory, but only "
            f"{free / 1e9:.3g} GB are free; {CURE}."
        )


def free_memory() -> int:
    """The bytes that the machine, the process's limits and its container all allow."""
    return max(min(psutil.virtual_memory().available, *_under_limits()), 0)


def _under_limits() -> Iterator[int]:
    yield 2**63
    with suppress(ImportError, AttributeError):  # Neither Windows nor macOS has them all.
        import resource

        used = psutil.Process().memory_info()
        for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - size
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _GROUPS:
                yield from _under_group(Path(group.lstrip("/")), *_GROUPS[controller])


def _under_group(group: Path, root: str, limit: str, usage: str) -> Iterator[int]:
    for folder in (Path(root, parent) for parent in (group, *group.parents)):
        with suppress(OSError, ValueError, KeyError):
            used = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            yield int((folder / limit).read_text()) - int(used[usage])
