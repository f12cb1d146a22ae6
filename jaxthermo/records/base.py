"""What every kind of record has."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Shaped

from jaxthermo.data.layout import has_ensemble
from jaxthermo.data.sparse import Spacing

ByTrack = Shaped[np.ndarray, " _tracks"]


class Misfit(NamedTuple):
    """Something that the residuals show and the model lacks, with what it may cost.

    Attributes:
        cause: Its name in the error budget.
        facts: What its warning tells, in frames and standard units.
        share: Of the rate.
        missed: A rate per frame that adds to the one found.
        faked: One whose velocity adds to the true velocity, or takes from it.
        diffusion: The share by which D may be off.
    """

    cause: str
    facts: Mapping[str, Any] = {}
    share: float = 0.0
    missed: float = 0.0
    faked: float = 0.0
    diffusion: float | Float[np.ndarray, "dim dim"] = 0.0

    def shift(self, rate: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """How far a rate per frame may be off."""
        size = np.abs(rate)
        return self.share * size + self.missed + self.faked + 2 * np.sqrt(self.faked * size)


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths:
    """Checked paths of any kind. Their times count `unit`s from `origin`, itself in units.

    Attributes:
        sampled: Whether the unit is a frame, as opposed to times being exact.
        firsts: Where each track that has points begins; it ends at `lasts`.
        watched: Their total time, less the gaps.
        count: Number of tracks.
        adjoin: Whether folds must be stretches of the same few tracks.
        steady: Whether a steady state was asked for, or no ensemble can be followed in time.
        notes: What was understood of the data; `warnings` are their reader's doubts.
        spacing: How the frames of the data became these.
        substeps: How many of these frames make one of the record, if they were restored.
        misfits: By cause, what the residuals have shown and nothing has supplied.
    """

    unit: float
    origin: float
    sampled: bool
    firsts: ByTrack
    lasts: ByTrack
    watched: float
    count: int
    points: int
    ids: ByTrack
    adjoin: bool
    steady: bool
    time_unit: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    spacing: Spacing = field(default_factory=Spacing)
    substeps: int = 1
    misfits: Mapping[str, Misfit] = field(default_factory=dict)

    def showing(self, *found: Misfit | None) -> Self:
        return replace(self, misfits={**self.misfits, **{own.cause: own for own in found if own}})

    def without(self, *causes: str) -> Self:
        return replace(self, misfits={k: own for k, own in self.misfits.items() if k not in causes})

    @property
    def spanned(self) -> float:
        """The tracks' total time, gaps included."""
        return float((self.lasts - self.firsts).sum())


def steady_by_design(
    counts: ByTrack, firsts: ByTrack, lasts: ByTrack, stationary: bool | None, clock: str | None
) -> tuple[bool, tuple[str, ...]]:
    """Whether all time must be pooled, and a note with the reason if the user did not ask."""
    if stationary is not None:
        return stationary, ()
    if not has_ensemble(counts):
        reason = "Too few comparable tracks to follow an ensemble, so a steady state is assumed."
        return True, (reason,)
    late = firsts > firsts.min() + 0.05 * (lasts.max() - firsts.min())
    if clock is None and late.mean() > 0.2:
        return True, (
            "Tracks start at different times, so they are pooled as a steady state; to resolve "
            "time, choose a clock (--clock absolute, or --clock track).",
        )
    return False, ()
