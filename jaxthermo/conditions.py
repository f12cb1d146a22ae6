"""Fit several conditions with one model, and compare them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal

from jaxthermo import models
from jaxthermo._errors import InputError, warn, withheld
from jaxthermo.estimators.solution import Estimate
from jaxthermo.results import wording
from jaxthermo.results.base import Fit

if TYPE_CHECKING:
    from pandas import DataFrame

_DOORS = "overdamped", "underdamped", "jump", "particles"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The `fits` of independent conditions, by name.

    >>> slow, fast = ([[0, n, 1000], [1000, 0, n], [n, 1000, 0]] for n in (1000, 2000))
    >>> counts = [jt.Counts.from_matrix(matrix, 3000.0) for matrix in (slow, fast)]
    >>> found = jt.compare({"still": counts[0], "driven": counts[1]}, dynamics="jump")
    >>> round(found.difference("driven", "still").value, 1), list(found.table().index)
    (0.7, ['still', 'driven'])
    """

    fits: Mapping[str, Fit]

    def difference(
        self, first: str, second: str, of: Literal["rate", "entropy"] = "rate"
    ) -> Estimate[float]:
        """`first` less `second`. A systematic error is mostly shared, so the larger one counts."""
        if of not in ("rate", "entropy") or not {first, second} <= self.fits.keys():
            raise InputError(
                f'Give two of {", ".join(map(repr, self.fits))}, and "rate" or "entropy".'
            )
        a, b = (getattr(self.fits[name], of) for name in (first, second))
        return Estimate(a[0] - b[0], math.hypot(a[1], b[1]), max(a[2], b[2]))

    def table(self) -> "DataFrame":
        """Each condition's rate and entropy, and its rate less the first one's, with errors.

        If any has a memory, all have their dissipation too, and its longest time.
        """
        import pandas as pd

        rows, first = {}, next(iter(self.fits))
        for name, fit in self.fits.items():
            change = self.difference(name, first) if name != first else Estimate(0.0, 0.0, 0.0)
            found = {"rate": fit.rate, "entropy": fit.entropy, "change": change}
            if any(own.memory for own in self.fits.values()):
                longest = [own[0] for own in fit.memory.times] if fit.memory else [math.nan] * 3
                found |= {"dissipation": fit.dissipation(), "memory_time": Estimate(*longest)}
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
        return "\n".join([f"The rates of {len(self.fits)} conditions", *rates, *self._sentences()])


def compare(
    conditions: Mapping[str, Any],
    dt: float | None = None,
    *,
    dynamics: Literal["overdamped", "underdamped", "jump", "particles"] = "overdamped",
    **settings: Any,
) -> Comparison:
    """Fit the data of each condition, so that no difference comes from the choice of a model.

    All are followed in time if one has to be. Steady ones all get the richest features that one
    needs. The `settings` are those of the `dynamics`' own `fit`.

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
    return Comparison(fits)


def _features(fit: Fit) -> tuple[str, int] | None:
    """The family and size of the velocity's model; None if its features were learned."""
    found = re.match(r"(\w+)\(\w+=(\d+)", fit.model["velocity"])
    return (found[1], int(found[2])) if found else None
