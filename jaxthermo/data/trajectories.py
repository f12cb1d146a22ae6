"""Evenly sampled tracks, stored point by point so that gaps cost no memory."""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectories:
    """Tracks on one clock. Track `i` owns the rows `offsets[i]:offsets[i + 1]`.

    Attributes:
        values: `(points, dim)` finite coordinates, or `(points, 1)` indices into `labels`.
        frames: `(points,)` frame numbers from 0, rising within a track. A skipped one is a gap.
        offsets: `(tracks + 1,)` first row of each track; no track is empty.
        ids: Each track's name, exactly as in its file.
        dt: Time between frames, if known.
        velocities: Measured velocities, shaped like `values`.
        labels: Names of the states, for a sequence of discrete states.
        coordinates: Names of the coordinates.
        length_unit: Unit of the coordinates; empty if unknown.
        time_unit: Unit of `dt`; empty if unknown.
        clock: What frame 0 means: the start of the recording ("absolute") or of each track
            ("track"). With None, tracks that start at different times are pooled as a steady state.
        notes: What the reader understood, and what it left out.
        warnings: Doubts about the data, which every fit of them repeats.
    """

    values: np.ndarray
    frames: np.ndarray
    offsets: np.ndarray
    ids: tuple[str, ...]
    dt: float | None = None
    velocities: np.ndarray | None = None
    labels: tuple[str, ...] | None = None
    coordinates: tuple[str, ...] = ()
    length_unit: str = ""
    time_unit: str = ""
    clock: Literal["absolute", "track"] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
