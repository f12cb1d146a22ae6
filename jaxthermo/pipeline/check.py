"""Run the checks, each a small function that yields a sentence for whatever it finds."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxthermo.pipeline.values import Result

Sentences = Iterator[str]


class Check(NamedTuple):
    """A warning with its stable code, or a note with none; silent if `unless` has spoken."""

    find: Callable[[Result], Sentences]
    code: str = ""
    unless: str = ""


class Findings(NamedTuple):
    """A fit's warnings, the code of each, and its notes."""

    warnings: tuple[str, ...]
    codes: tuple[str, ...]
    notes: tuple[str, ...]


def warning(code: str, unless: str = "") -> Callable[[Callable[[Result], Sentences]], Check]:
    """Make a function a warning. `unless` is the code of an earlier one that would explain it."""
    return lambda find: Check(find, code, unless)


def note(find: Callable[[Result], Sentences]) -> Check:
    return Check(find)


def check(result: Result, checks: Sequence[Check]) -> Findings:
    """What the checks find, in their order."""
    warnings, codes, notes = [], [], [*result.paths.notes]
    for find, code, unless in checks:
        for text in () if unless in codes else find(result):
            if code:
                warnings.append(text)
                codes.append(code)
            else:
                notes.append(text)
    return Findings(tuple(warnings), tuple(codes), tuple(notes))
