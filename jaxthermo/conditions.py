"""Fit several conditions with one model, and compare them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxthermo import models
from jaxthermo._errors import InputError, warn, withheld
from jaxthermo.estimators.solution import Estimate
from jaxthermo.results import wording
from jaxthermo.results.base import Fit
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.trap import UNITS

if TYPE_CHECKING:
    from pandas import DataFrame

_DOORS = "overdamped", "underdamped", "jump", "particles"
# Each coordinate's D is a row of the table, and more would bury the rates.
_MOST_AXES = 6


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The `fits` of independent conditions, by name, and any `radius` of their beads.

    >>> slow, fast = ([[0, n, 1000], [1000, 0, n], [n, 1000, 0]] for n in (1000, 2000))
    >>> counts = [jt.Counts.from_matrix(matrix, 3000.0) for matrix in (slow, fast)]
    >>> found = jt.compare({"still": counts[0], "driven": counts[1]}, dynamics="jump")
    >>> round(found.difference("driven", "still").value, 1), list(found.table().index)
    (0.7, ['still', 'driven'])
    """

    fits: Mapping[str, Fit]
    radius: float | None = None

    def difference(self, first: str, second: str, of: str = "rate") -> Estimate:
        """`first` less `second`. A systematic error is mostly shared, so the larger one counts.

        It is `of` the "rate", the "entropy", or along each coordinate of the "diffusion" and of
        any other figure of a `Trap` that all conditions have.
        """
        known = {
            n: {"rate": f.rate, "entropy": f.entropy} | self._by_axis[n]
            for n, f in self.fits.items()
        }
        if not {first, second} <= known.keys() or of not in known[first]:
            options = " or ".join(f'"{name}"' for name in next(iter(known.values())))
            raise InputError(f"Give two of {', '.join(map(repr, self.fits))}, and {options}.")
        a, b = (known[name][of] for name in (first, second))
        parts = a[0] - b[0], np.hypot(a[1], b[1]), np.maximum(a[2], b[2])
        return Estimate(*(part if np.ndim(part) else float(part) for part in parts))

    @cached_property
    def _by_axis(self) -> dict[str, dict[str, Estimate]]:
        """Each one's figures as a trap, if all are traps; or else its D in the data's units."""
        with withheld():
            found = {name: wording.trap_of(fit, self.radius) for name, fit in self.fits.items()}
        if not all(found.values()):
            found = {name: _diffusion(fit) for name, fit in self.fits.items()}
        shapes = {tuple(np.shape(own.value) for own in one.values()) for one in found.values()}
        return found if len(shapes) == 1 else {name: {} for name in found}

    def _side_by_side(self) -> list[list[str]]:
        """A row for each figure and coordinate: the conditions, then each less the first."""
        (first, fit), *others = self.fits.items()
        rows = [["", *self.fits, *(f"{name} less {first}" for name, _ in others)]]
        for figure, some in self._by_axis[first].items():
            columns = [own[figure] for own in self._by_axis.values()]
            columns += [self.difference(name, first, figure) for name, _ in others]
            as_read = wording.unit_of_diffusion(fit, fit.dynamics == "underdamped")
            unit = UNITS[figure] if len(self._by_axis[first]) > 1 else as_read
            for axis, name in enumerate(_axes(fit)):
                cells = (wording.quoted(Estimate(*(part[axis] for part in own))) for own in columns)
                along = f", {name}" * (len(some.value) > 1)
                rows.append([f"{wording.titled(figure)}{along} ({unit})", *cells])
        return rows if len(rows) > 1 else []

    def table(self) -> "DataFrame":
        """Each condition's rate and entropy, and its rate less the first one's, with errors.

        If any has a memory, all have their dissipation too, and its longest time. Then come D and
        a trap's figures, as in `stiffness_x`, with their changes.
        """
        import pandas as pd

        rows, first = {}, next(iter(self.fits))
        for name, fit in self.fits.items():
            change = self.difference(name, first) if name != first else Estimate(0.0, 0.0, 0.0)
            found = {"rate": fit.rate, "entropy": fit.entropy, "change": change}
            if any(own.memory for own in self.fits.values()):
                longest = [own[0] for own in fit.memory.times] if fit.memory else [math.nan] * 3
                found |= {"dissipation": fit.dissipation(), "memory_time": Estimate(*longest)}
            for figure, own in self._by_axis[name].items():
                moved = np.multiply(self.difference(name, first, figure), name != first)
                for axis, along in enumerate(_axes(fit)):
                    found[f"{figure}_{along}"] = Estimate(*np.array(own)[:, axis])
                    found[f"{figure}_{along}_change"] = Estimate(*moved[:, axis])
            rows[name] = {"paths": fit.paths, "points": fit.points} | {
                f"{quantity}{part}": number
                for quantity, own in found.items()
                for part, number in zip(("", "_stderr", "_systematic"), own, strict=True)
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("condition")

    def _sentences(self) -> list[str]:
        found = []
        for a, b in combinations(self.fits, 2):
            change = self.difference(b, a)
            bars = abs(change.value) / math.hypot(*change[1:])
            size = f"{wording.quoted(change)} k_B{wording.per_time(self.fits[a])}"
            judged = "no clear difference" if bars < 2 else f"a difference of {bars:.1f} errors"
            found.append(f"{b} less {a}: {size}, {judged}")
        return found

    def __repr__(self) -> str:
        width = max(map(len, self.fits))
        rates = (
            f"  {name:{width}}  {wording.figures(fit)['Rate']}"
            + "".join(f"; {k.lower()} {text}" for k, text in wording.memory_figures(fit).items())
            + "  (see its warnings)" * bool(fit.warnings)
            for name, fit in self.fits.items()
        )
        rows = self._side_by_side()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        heading = f"The rates of {len(self.fits)} conditions"
        return "\n".join([heading, *rates, *self._sentences(), *table])


def compare(
    conditions: Mapping[str, Any],
    dt: float | None = None,
    *,
    dynamics: Literal["overdamped", "underdamped", "jump", "particles"] = "overdamped",
    radius: float | None = None,
    **settings: Any,
) -> Comparison:
    """Fit the data of each condition, so that no difference comes from the choice of a model.

    All are followed in time if one has to be. Steady ones all get the richest features that one
    needs. The `settings` are those of the `dynamics`' own `fit`. A `radius` adds the viscosity.

    >>> states = np.random.default_rng(0).integers(3, size=(2, 1000))
    >>> list(compare({"a": states[0], "b": states[1]}, 1.0, dynamics="jump").fits)
    ['a', 'b']
    """
    if dynamics not in _DOORS:
        raise InputError(f"dynamics must be one of {', '.join(_DOORS)}, not {dynamics!r}.")
    if not isinstance(conditions, Mapping) or len(conditions) < 2:
        raise InputError("Give two or more conditions, as a dict from their names to their data.")
    named = {str(name): data for name, data in conditions.items()}

    def fitted(name: str, **shared: Any) -> Fit:
        try:
            with withheld():
                return import_module(f"jaxthermo.{dynamics}").fit(
                    named[name], dt, **settings | shared
                )
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    fits = {name: fitted(name) for name in named}
    for what in ("time_unit", "length_unit", "coordinates"):
        if len(found := {getattr(fit, what, "") for fit in fits.values()} - {""}) > 1:
            raise InputError(f"The conditions differ in their {what.replace('_', ' ')}: {found}.")
    if not all(fit.stationary for fit in fits.values()):
        fits |= {
            n: fitted(n, stationary=False)
            for n, fit in fits.items()
            if fit.stationary and (fit.paths >= 8 or dynamics == "particles")
        }
    elif dynamics.endswith("damped") and settings.get("model") is None:
        chosen = {name: _features(fit) for name, fit in fits.items()}
        if all(chosen.values()):
            richest = max(
                filter(None, chosen.values()), key=lambda own: (own[0] == "Radial", own[1])
            )
            model = getattr(models, richest[0])(richest[1])
            fits |= {
                n: fitted(n, model=model, stationary=True) for n in fits if chosen[n] != richest
            }
    for name, fit in fits.items():
        for text in fit.warnings:
            warn(f"{name}: {text}", stacklevel=2)
    return Comparison(fits, radius)


def _axes(fit: Any) -> list[str]:
    return [fit.coordinates[column] for column in fit._moving]


def _diffusion(fit: Fit) -> dict[str, Estimate]:
    if not (isinstance(fit, LangevinFit) and fit._replicas) or len(fit.coordinates) > _MOST_AXES:
        return {}
    moving = fit._moving
    return {"diffusion": Estimate(*(own[moving, moving] for own in fit.diffusion_estimate))}


def _features(fit: Fit) -> tuple[str, int] | None:
    """The family and size of the velocity's model; None if its features were learned."""
    found = re.match(r"(\w+)\(\w+=(\d+)", fit.model["velocity"])
    return (found[1], int(found[2])) if found else None
