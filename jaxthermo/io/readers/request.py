"""What the user asked a reader for."""

from dataclasses import dataclass
from typing import Any

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import positive, whole

Column = str | int

_CHOICES = {
    "dynamics": ("overdamped", "underdamped", "jump"),
    "clock": ("absolute", "track", None),
    "decimal": (".", ",", None),
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """See `jaxthermo.read`."""

    dynamics: str
    dt: float | None
    time: Column | None
    track: Column | None
    coords: Any
    velocity: Any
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

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in allowed:
                options = " or ".join(repr(option) for option in allowed if option)
                raise InputError(f"{name} must be {options}, not {getattr(self, name)!r}.")
        if self.dt is not None:
            object.__setattr__(self, "dt", positive(self.dt, "dt"))
        whole(self.every, "every")
        if self.wide and self.track is not None:
            raise InputError("A wide table has no track column; give --wide or --track, not both.")
        if self.velocity is not None and self.dynamics != "underdamped":
            raise InputError(
                "Only underdamped dynamics use velocities; add --dynamics underdamped."
            )
        if self.dwell is not None and not self.jumps:
            raise InputError("Only jump processes have dwells; add --dynamics jump.")
        for name in ("coords", "velocity"):
            value = getattr(self, name)
            parts = value.split(",") if isinstance(value, str) else value
            object.__setattr__(
                self,
                name,
                () if value is None else (value,) if isinstance(value, int) else tuple(parts),
            )

    @property
    def jumps(self) -> bool:
        """Whether the file holds discrete states."""
        return self.dynamics == "jump"
