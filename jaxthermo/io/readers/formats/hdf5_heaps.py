"""Check the heaps in which HDF5 keeps text, since its library loops for ever on a damaged one."""

import re
import struct
from pathlib import Path

# Nothing lists the heaps, so they are searched for, and only this far into a large file.
_SEARCHED = 2**25
_HEADER = 16


def check_heaps(path: Path) -> None:
    """Raise an error unless the objects of each heap lead to its end."""
    with path.open("rb") as file:
        content = file.read(min(path.stat().st_size, _SEARCHED))
    for heap in re.finditer(rb"GCOL\x01\0\0\0(.{4})\0{4}", content, re.S):
        at, end = heap.start() + _HEADER, heap.start() + int.from_bytes(heap[1], "little")
        while at + _HEADER <= min(end, len(content)):
            index, size = struct.unpack_from("<H6xQ", content, at)
            # Object 0 is the free space, whose size includes its header.
            at += _HEADER + size + -size % 8 if index else size
            if not (index or size) or at > end:
                raise ValueError("its heap of texts is damaged")
