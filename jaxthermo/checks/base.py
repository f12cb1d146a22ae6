"""Run the checks, each a small function that yields a sentence for whatever it finds."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxthermo.estimators.result import Result

Sentences = Iterator[str]


class Check(NamedTuple):
    """A warning with its stable code, or a note with none, and the codes that it `explains`."""

    find: Callable[[Result], Sentences]
    code: str = ""
    explains: tuple[str, ...] = ()


class Findings(NamedTuple):
    """A fit's warnings, the code of each, and its notes."""

    warnings: tuple[str, ...]
    codes: tuple[str, ...]
    notes: tuple[str, ...]


def warning(
    code: str, explains: Sequence[str] = ()
) -> Callable[[Callable[[Result], Sentences]], Check]:
    """Make a function a warning. Whenever it finds its cause, the symptoms go unsaid."""
    return lambda find: Check(find, code, tuple(explains))


def note(find: Callable[[Result], Sentences]) -> Check:
    return Check(find)


def check(result: Result, checks: Sequence[Check]) -> Findings:
    """What the checks find, in their order, less what another finding explains."""
    found = [(one, text) for one in checks for text in one.find(result)]
    symptoms = {code for one, _ in found for code in one.explains}
    causes = [(one.code, text) for one, text in found if one.code and one.code not in symptoms]
    return Findings(
        warnings=tuple(text for _, text in causes),
        codes=tuple(code for code, _ in causes),
        notes=(*result.paths.notes, *(text for one, text in found if not one.code)),
    )
