"""The settings that every front door takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike, MatrixLike
from jaxthermo.currents.stencils import checked_order
from jaxthermo.data._inputs import positive, whole
from jaxthermo.data.instrument import Instrument
from jaxthermo.models.linear import LinearModel, Table
from jaxthermo.models.network import MLP
from jaxthermo.models.splines import sizes

Model = LinearModel | Sequence[LinearModel] | MLP
TimeFunctions = int | Literal["frames"] | None
Period = Float[ArrayLike, "*dim"] | None


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `jaxthermo.overdamped.fit`. What does not apply to a kind of motion is None."""

    dt: float | None = None
    model: Model | Table | None = None
    order: int | None = None
    stationary: bool | None = None
    measurement_error: bool | None = None
    diffusion: MatrixLike | Model | None = None
    damping: MatrixLike | None = None
    period: Period = None
    time_functions: TimeFunctions = None
    centred: bool = True
    propagate: bool | None = None
    mend: bool = True
    instrument: Instrument | bool | None = None
    hidden: int | None = None
    scheme: str | None = None
    temperature: float | None = None
    seed: int = 0

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> Self:
        """The settings among a front door's arguments."""
        return cls(**{name: arguments[name] for name in arguments.keys() & cls.__annotations__})

    @property
    def leaves_model_open(self) -> bool:
        """Networks on the parallel schedule build on the default fit."""
        return self.model is None or getattr(self.model, "schedule", "") == "parallel"

    def __post_init__(self) -> None:
        whole(self.seed, "seed", 0)
        if self.temperature is not None:
            object.__setattr__(
                self, "temperature", positive(self.temperature, "temperature (in K)")
            )
        if self.hidden is not None:
            object.__setattr__(self, "hidden", whole(self.hidden, "hidden", 0))
        if self.order is not None:
            object.__setattr__(self, "order", checked_order(self.order))
        for name in ("stationary", "measurement_error", "centred", "propagate", "mend"):
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_ | None):
                raise InputError(f"{name} must be True, False or None, not {value!r}.")
            object.__setattr__(self, name, None if value is None else bool(value))
        if not isinstance(self.instrument, Instrument | bool | np.bool_ | None):
            raise InputError(
                f"instrument must be an Instrument, False or None, not {self.instrument!r}."
            )
        if self.propagate and (self.stationary or self.model or self.time_functions):
            raise InputError(
                "propagate=True chooses its own models of a transient; leave out model, "
                "time_functions and stationary=True."
            )
        if self.time_functions not in (None, "frames"):
            whole(self.time_functions, 'time_functions, unless it is "frames",')
        if self.time_functions is not None:
            if self.stationary:
                raise InputError(
                    "A stationary fit has no functions of time; give only one of them."
                )
            object.__setattr__(self, "stationary", False)

    @property
    def known_instrument(self) -> Instrument | None:
        """What is held fixed of the instrument; None if the record is to be taken as it is."""
        if isinstance(self.instrument, Instrument):
            return self.instrument
        wanted = self.measurement_error is not False if self.instrument is None else self.instrument
        return Instrument() if wanted else None

    @property
    def asks_for_memory(self) -> bool:
        return bool(self.hidden or self.scheme is not None)

    @property
    def leaves_memory_open(self) -> bool:
        """Whether it is looked for unasked. A given order or network takes the record as Markov."""
        plain = self.order is None and not isinstance(self.model, MLP)
        return (
            self.hidden is None
            and plain
            and (self.instrument is None or bool(self.instrument))
            and self.stationary is not False
        )

    def lags(self, fewest: int, spent: int = 0) -> int:
        """One lag beyond the order, and any `spent` on noise, shows how far dt still matters."""
        return max(fewest, (self.order or 0) + 1 + spent)

    def time_sizes(self, slices: int, *, may_vanish: bool = False) -> list[int]:
        """The numbers of functions of time among which a field may choose."""
        if self.time_functions is not None:
            return [slices if self.time_functions == "frames" else min(self.time_functions, slices)]
        return [0] * (may_vanish and self.stationary is not False) + sizes(slices)


def linear_models(model: object, name: str) -> list[LinearModel]:
    """One exactly solved model or several, as a list."""
    given = list(model) if isinstance(model, list | tuple) else [model]
    models = [one for one in given if isinstance(one, LinearModel)]
    if not 0 < len(models) == len(given):
        raise InputError(
            f"{name} must be one of jaxthermo.models for continuous paths, such as Polynomial(2), "
            f"or a list of exactly solved ones; it is {model!r}."
        )
    return models


def time_step(dt: float | None, recorded: float | None) -> float:
    """The time between frames, from the argument or the data, which must not disagree."""
    if dt is None and recorded is None:
        raise InputError("The time between frames is unknown; give dt.")
    step = positive(recorded if dt is None else dt, "dt")
    if recorded is not None and abs(step / recorded - 1) > 1e-3:
        raise InputError(
            f"dt is {step:g}, but the data say {recorded:g}; leave dt out, or give it to read()."
        )
    return step


def is_model(value: object) -> bool:
    """Whether `value` is a model or a list of them, as opposed to numbers."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return isinstance(first, LinearModel | MLP)
