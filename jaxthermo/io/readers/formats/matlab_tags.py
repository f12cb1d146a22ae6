"""Check the tags of a MATLAB file of version 5, since a wrong one can crash SciPy's reader."""

import struct
import zlib
from collections.abc import Iterator

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# Flags, shape and name come first. Text and numbers add one part, and a sparse matrix three.
_PARTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)
_COMPLEX = 0x800


def checked_size(content: bytes) -> int:
    """The bytes that the variables take when unpacked. Damage raises an error."""
    return _size(memoryview(content)[128:], "<" if content[126:128] == b"IM" else ">")


def _size(variables: memoryview, order: str) -> int:
    size = 0
    for kind, data in _elements(variables, order):
        if kind == _MATRIX:
            _check_matrix(data, order)
        size += _unpacked_size(data, order) if kind == _COMPRESSED else len(data)
    return size


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # Up to four bytes of data share the tag.
            yield kind & 0xFFFF, data[at + 4 : at + 8]
            size = 0
        elif at + 8 + size > len(data):
            raise ValueError("a variable is cut off")
        else:
            yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(data: memoryview, order: str) -> None:
    parts = list(_elements(data, order))
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1]) if parts else (0,)
    needed = _PARTS.get(flags & 0xFF)
    if needed and (len(parts[0][1]) != 8 or len(parts) < needed + bool(flags & _COMPLEX)):
        raise ValueError("an array lacks its values")
    for kind, part in parts:
        if kind == _MATRIX and not needed:
            _check_matrix(part, order)
        elif kind not in _PLAIN_TYPES:
            raise ValueError("an array has an unknown type")


def _unpacked_size(data: memoryview, order: str) -> int:
    """A checksum vouches for the tags inside, but a stream may stop short of it."""
    stream = zlib.decompressobj()
    pieces = (data[at : at + 2**16] for at in range(0, len(data), 2**16))
    size = sum(len(stream.decompress(piece)) for piece in pieces)
    return size if stream.eof else _size(memoryview(zlib.decompressobj().decompress(data)), order)
