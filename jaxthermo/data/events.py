"""Dwells in discrete states, with exact times."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Events:
    """One row per dwell. Track `i` owns the rows `offsets[i]:offsets[i + 1]`, in time order.

    A jump happened wherever a dwell's end equals the next one's start exactly. Any other pair of
    neighbours is parted by a gap, across which no jump is counted.

    Attributes:
        states: `(dwells,)` indices into `labels`.
        starts: `(dwells,)` time at which each dwell began.
        ends: `(dwells,)` time at which each dwell ended.
        offsets: `(tracks + 1,)` first row of each track; no track is empty.
        ids: Each track's name.
        labels: Names of the states.
        time_unit: Unit of the times; empty if unknown.
        notes: What the reader understood, and what it left out.
        warnings: Doubts about the data, which every fit of them repeats.
    """

    states: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    offsets: np.ndarray
    ids: tuple[str, ...]
    labels: tuple[str, ...]
    time_unit: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
