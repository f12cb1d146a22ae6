"""Text for the terminal."""

import os
import shlex
import textwrap
from collections.abc import Iterable

from jaxthermo._files import printable


def say(notes: Iterable[str]) -> None:
    """Print each note as a paragraph."""
    for note in notes:
        print(textwrap.fill(note, 100, subsequent_indent="  ", break_on_hyphens=False), flush=True)


def joined(words: Iterable[str]) -> str:
    """A command that a shell can run again, even if a file's name is not valid text."""
    return " ".join(shlex.quote(w) if printable(w) == w else _as_bytes(w) for w in words)


def _as_bytes(word: str) -> str:
    plain = [32 <= byte < 127 and chr(byte) not in "\\'" for byte in range(256)]
    return "$'" + "".join(chr(b) if plain[b] else f"\\x{b:02x}" for b in os.fsencode(word)) + "'"
