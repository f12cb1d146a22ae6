"""What every kind of record has."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Shaped

from jaxthermo.data.layout import has_ensemble
from jaxthermo.data.sparse import Spacing

ByTrack = Shaped[np.ndarray, " _tracks"]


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
