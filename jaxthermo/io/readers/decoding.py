"""Text in any encoding and with any line ends, as UTF-8 with plain ones."""

import codecs
import re
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from jaxthermo._errors import InputError
from jaxthermo.io.readers.memory import require_memory

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    """UTF-8, and whether the file's encoding had to be guessed."""

    content: bytes
    guessed: bool = False


def decoded(raw: bytes, encoding: str | None) -> Text:
    """A file that is UTF-8 with plain line ends already is not copied."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    for parity, name in enumerate(("utf-16-be", "utf-16-le")):
        if encoding is None and raw[parity:400:2].count(0) > 0.8 * len(raw[parity:400:2]):
            encoding = name
    guessed = False
    if encoding not in (None, "utf-8") or not _is_utf8(raw):
        require_memory(3 * len(raw))
        raw, guessed = _recoded(raw, encoding), encoding is None
    if b"\r" in raw:
        doubled = b"\r\r\n" in raw
        raw = re.sub(rb"\r+\n?", _line_ends, raw) if doubled else raw.replace(b"\r\n", b"\n")
        raw = raw.replace(b"\r", b"\n")
    raw = raw if raw.isascii() else raw.replace(codecs.BOM_UTF8, b"")
    if b"\0" in raw:
        raise InputError("This is not a text table, nor any binary format that can be read.")
    return Text(raw.rstrip(b"\x1a"), guessed)


def _line_ends(found: re.Match[bytes]) -> bytes:
    return b"\n" if found[0].endswith(b"\n") else found[0]


def _is_utf8(raw: bytes) -> bool:
    if not raw.isascii():
        bounds = pa.array([0, len(raw)], pa.int64()).buffers()[1]
        whole = pa.Array.from_buffers(pa.large_string(), 1, [None, bounds, pa.py_buffer(raw)])
        try:
            whole.validate(full=True)
        except pa.ArrowInvalid:
            return False
    return True


def _recoded(raw: bytes, encoding: str | None) -> bytes:
    if encoding is None:
        with suppress(UnicodeError):
            return raw.decode("cp1252").encode()
    try:
        return raw.decode(encoding or "latin-1").encode()
    except (LookupError, UnicodeError) as error:
        raise InputError(f"The text cannot be read as {encoding} ({error}).") from None
