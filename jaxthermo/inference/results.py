"""What a fit returns."""

import math
import textwrap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from flax.core import FrozenDict

from jaxthermo._errors import InputError, ReliabilityWarning


class Estimate(NamedTuple):
    """A value, its standard error, and its distance from the neighbouring order's value."""

    value: Any
    stderr: Any
    systematic: Any

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if np.ndim(self.value):
            return f"Estimate of shape {np.shape(self.value)}"
        size, error = abs(self.value), max(self.stderr, self.systematic / 10)
        digits = 4 if not (size and error) else math.floor(math.log10(size)) + 2
        digits -= math.floor(math.log10(error)) if size and error else 0
        value = f"{self.value:.{min(max(digits, 1), 7)}g}"
        parts = float(value), float(f"{self.stderr:.2g}"), float(f"{self.systematic:.2g}")
        return "{:.7g} ± {:g} (stat) ± {:g} (sys)".format(*parts)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What was learned from a set of paths. Entropy is in units of k_B.

    Attributes:
        entropy: Mean entropy that a path produces between its first and last points.
        rate: Mean entropy per unit time and path.
        rate_curve: The rate at each of `times`.
        times: Times on the data's clock.
        rate_by_order: `rate` at each order of stencil that the data allow.
        entropies: Each track's total, from a fit that did not see it.
        ids: The name, or index, of each of those tracks. Tracks with no points are left out.
        settings: What was used, whether given or chosen from the data.
        warnings: What to know before quoting a number.
        notes: What was understood, assumed and checked.
        dt: Time between frames; None for events with exact times.
        paths: Number of tracks with at least one point.
        points: Number of points, or dwells, used.
        time_unit: Unit of time, if known.
    """

    dynamics: ClassVar[str]

    entropy: Estimate
    rate: Estimate
    rate_curve: Estimate
    times: np.ndarray
    rate_by_order: Mapping[int, Estimate]
    entropies: np.ndarray
    ids: np.ndarray
    settings: Mapping[str, Any]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    dt: float | None
    paths: int
    points: int
    time_unit: str

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, dict):
                object.__setattr__(self, field.name, FrozenDict(value))
            for part in value if isinstance(value, Estimate) else [value]:
                if isinstance(part, np.ndarray):
                    part.flags.writeable = False

    @property
    def order(self) -> int | None:
        """Order of the stencil; None where times are exact."""
        return self.settings["order"]

    @property
    def stationary(self) -> bool:
        """Whether the data were treated as a steady state."""
        return self.settings["stationary"]

    @property
    def measurement_error(self) -> bool:
        """Whether noise and blur were corrected for."""
        return self.settings["measurement_error"]

    @property
    def model(self) -> Mapping[str, str]:
        """The model of each field."""
        return self.settings["model"]

    def _check_times(self, first: float | None, last: float | None) -> None:
        """A fit that changes with time needs times, and knows only those of its record."""
        if self.stationary:
            return
        if first is None or last is None:
            raise InputError("This fit changes with time; give t.")
        slack = (self.dt or self.times[1] - self.times[0]) / 2
        if first < self.times[0] - slack or last > self.times[-1] + slack:
            warnings.warn(
                f"Times outside the fitted range of {self.times[0]:g} to {self.times[-1]:g} were "
                "given the fields of the nearest end; fit a record that covers them.",
                ReliabilityWarning,
                stacklevel=4,
            )

    def __repr__(self) -> str:
        state = "steady state" if self.stationary else "time-dependent"
        method = [state] + [f"order {self.order}"] * (self.order is not None)
        method += ["corrected for measurement error"] * self.measurement_error
        lines = [
            f"{self.dynamics.capitalize()} fit of {self.paths:,} path{'s' * (self.paths != 1)}, "
            f"{self.points:,} points",
            f"  entropy  {self.entropy} k_B per path",
            f"  rate     {self.rate} k_B/{self.time_unit or 'unit time'}",
            f"  method   {', '.join(method)}",
        ]
        indents: dict[str, Any] = {"initial_indent": "  warning  ", "subsequent_indent": " " * 11}
        return "\n".join(lines + [textwrap.fill(text, 100, **indents) for text in self.warnings])


AnyFit = TypeVar("AnyFit", bound=Fit)


def announced(fit: AnyFit) -> AnyFit:
    """Raise the fit's warnings at the caller of the front door."""
    for text in fit.warnings:
        warnings.warn(text, ReliabilityWarning, stacklevel=3)
    return fit
