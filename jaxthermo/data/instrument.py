"""What stands between a system and its record."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import real_array


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """What is known of an instrument, or what a fit found, in the data's units.

    What is given is held fixed, so 0 rules a flaw out. What is left at None is found from the data.

    Attributes:
        exposure: The time over which each frame averages; at most the time between frames.
        noise: Standard deviation of the white noise: one number, or one for each coordinate.
        response: The time constant with which the detector follows.
        lines: Frequencies, in cycles per unit time, of narrow lines to remove. With `()` none
            is, so that a periodic drive stays in the paths.
        drift: The size (rms) of the slow drift that was removed from each coordinate. Given as 0,
            none is removed; any other size asks for its removal.
        misread: The chance that a sample shows the wrong state.
        dead_time: Dwells shorter than this are missing from a list of dwells.

    >>> jt.Instrument(exposure=0.01, lines=[50])
    Instrument(exposure=0.01, lines=(50,))
    """

    exposure: float | None = None
    noise: Any = None
    response: float | None = None
    lines: Any = None
    drift: Any = None
    misread: float | None = None
    dead_time: float | None = None

    def __post_init__(self) -> None:
        for name, given in self._known().items():
            value, several = real_array(given, name), name in ("noise", "lines", "drift")
            if value.ndim > several or not (np.isfinite(value) & (value >= 0)).all():
                kind = "finite numbers" if several else "one finite number"
                raise InputError(
                    f"The instrument's {name} must be {kind}, not negative: {given!r}."
                )
            listed = value.ndim or name == "lines"
            object.__setattr__(
                self, name, tuple(value.ravel().tolist()) if listed else float(value)
            )
        if self.lines and not all(self.lines):
            raise InputError("A line needs a frequency above zero; give lines=() for none.")
        if self.misread and self.misread >= 0.5:
            raise InputError(f"misread is a chance, and must be below 0.5, not {self.misread:g}.")

    def __repr__(self) -> str:
        def short(value: float | tuple[float, ...]) -> str:
            if not isinstance(value, tuple):
                return f"{value:.4g}"
            return f"({', '.join(map(short, value))}{',' * (len(value) == 1)})"

        return f"Instrument({', '.join(f'{k}={short(v)}' for k, v in self._known().items())})"

    def _known(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def _require_only(self, names: tuple[str, ...], data: str) -> None:
        if others := [name for name, v in self._known().items() if name not in names and np.any(v)]:
            raise InputError(f"An instrument's {others[0]} does not apply to {data}; leave it out.")
