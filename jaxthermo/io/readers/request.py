"""What the user asked a reader for."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from jaxthermo._errors import InputError
from jaxthermo._files import printable
from jaxthermo.data._inputs import positive, whole

Column = str | int

_CHOICES = {
    "dynamics": ("overdamped", "underdamped", "jump", "particles", "movie"),
    "clock": ("absolute", "track", None),
    "decimal": (".", ",", None),
    "time_format": ("day-first", "month-first", "h:m", "m:s", "serial", "number", None),
}


class _Usual(float):
    """A default that can be told from the same number, given."""


USUAL_LIKELIHOOD: float = _Usual(0.6)


@dataclass(frozen=True, kw_only=True)
class Request:
    """See `jaxthermo.read`.

    Attributes:
        control: Columns to append to the coordinates, whatever their names.
        only: A column, and the label of the rows to read.
        advance: Is told each further share of a file that is done.
    """

    dynamics: str
    dt: float | None
    time: Column | None
    track: tuple[Column, ...]
    coords: tuple[Column, ...]
    velocity: tuple[Column, ...]
    dwell: Column | None
    wide: bool
    variable: str | None
    axes: str | None
    sheet: Column | None
    clock: str | None
    cycle: float | None
    every: int
    min_likelihood: float
    decimal: str | None
    encoding: str | None
    time_unit: str | None
    length_unit: str | None
    time_format: str | None
    kind: Column | None = None
    heading: tuple[Column, ...] = ()
    topology: str | os.PathLike[str] | None = None
    distributed: bool = False
    control: tuple[Column, ...] = ()
    only: tuple[Column, str] | None = None
    advance: Callable[[float], object] = lambda share: None

    @property
    def jumps(self) -> bool:
        """Whether the file holds discrete states."""
        return self.dynamics == "jump"

    @property
    def particles(self) -> bool:
        """Whether the tracks interact, and so share a clock and a box."""
        return self.dynamics == "particles"

    @property
    def named(self) -> tuple[Column, ...]:
        """Every column or variable that was given a meaning."""
        single = (name for name in (self.time, self.dwell) if name is not None)
        return (*single, *self.track, *self.coords, *self.velocity)


def checked(**options: Any) -> Request:
    """The keywords of `read` as a request."""
    for name, allowed in _CHOICES.items():
        if options[name] not in allowed:
            listed = " or ".join(repr(option) for option in allowed if option)
            raise InputError(f"{name} must be {listed}, not {options[name]!r}.")
    if options["dt"] is not None:
        options["dt"] = positive(options["dt"], "dt")
    whole(options["every"], "every")
    if options["min_likelihood"] is None:
        options["min_likelihood"] = USUAL_LIKELIHOOD
    if options["wide"] and options["track"] is not None:
        raise InputError("A wide table has no track column; give --wide or --track, not both.")
    if options["velocity"] is not None and options["dynamics"] != "underdamped":
        raise InputError("Only underdamped dynamics use velocities; add --dynamics underdamped.")
    if options["dwell"] is not None and options["dynamics"] != "jump":
        raise InputError("Only jump processes have dwells; add --dynamics jump.")
    if options["dynamics"] != "particles" and (options["kind"] or options["heading"]):
        raise InputError("Only particles have kinds and headings; add --dynamics particles.")
    for name in ("track", "coords", "velocity", "heading"):
        value = options[name]
        if isinstance(value, str | Integral):
            value = value.split(",") if isinstance(value, str) else [value]
        options[name] = () if value is None else tuple(value)
    for name in ("time_unit", "length_unit"):
        options[name] = options[name] and printable(options[name])
    return Request(**options)
