"""What the outputs of simulations share: restarts, and periodic boxes."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats, RowInts
from jaxthermo.data._inputs import ramps
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.tracks import in_order

# A box's edge vectors are the rows of a matrix.
Boxes = Float[np.ndarray, "snapshots dim dim"]
_Positions = Float[np.ndarray, "rows dim"]


def _current(times: RowFloats, notes: list[str]) -> Bool[np.ndarray, " rows"]:
    """Which records stand: a restart replaces those that it goes back over."""
    earliest_later = np.r_[np.fmin.accumulate(times[::-1])[::-1][1:], np.inf]
    kept = ~(times >= earliest_later)
    if not kept.all():
        notes.append(f"Left out {(~kept).sum():,} records that a restart wrote again.")
    return kept


def runs(times: RowFloats, values: _Positions, notes: list[str]) -> tuple[RowInts, RowInts]:
    """The rows that stand, and the run of each.

    A clock that goes back to its very beginning, in another state, opens a new run.
    """
    opens = [0]
    for row in np.flatnonzero(np.diff(times) < 0) + 1:
        if times[row] <= times[opens[-1]] and not np.array_equal(values[row], values[opens[-1]]):
            opens.append(int(row))
    if len(opens) > 1:
        notes.append(f"The clock starts again {len(opens) - 1:,} times; each start opens a track.")
    clock = _with_ties_broken(times) if _is_rounded(times, values) else times
    kept = np.concatenate([_current(part, notes) for part in np.split(clock, opens[1:])])
    rows = np.flatnonzero(kept)
    return rows, np.searchsorted(opens, rows, side="right") - 1


def _is_rounded(times: RowFloats, values: _Positions) -> bool:
    """A restart prints the last record again, but across a time rounded in print the run moves."""
    ties = np.diff(times) == 0
    if ties.sum() < 3 or ties.all():
        return bool(ties.all())
    moves = np.nansum(np.abs(np.diff(values, axis=0)), axis=1)
    return bool(np.median(moves[ties]) > 0.2 * np.median(moves[~ties]))


def _with_ties_broken(times: RowFloats) -> RowFloats:
    """Ranks, among which a time that repeats the one before it comes later."""
    opens = np.flatnonzero(np.r_[True, np.diff(times) != 0])
    places = ramps(np.diff(np.r_[opens, len(times)]))
    return np.unique(times, return_inverse=True)[1] + places / (places.max() + 1)


def on_stride(steps: RowInts, notes: list[str]) -> Bool[np.ndarray, " snapshots"]:
    """Without the odd snapshot, such as a run's last, that is off the usual interval."""
    intervals, counts = np.unique(np.diff(steps), return_counts=True)
    if not len(intervals) or counts.max() < 0.7 * counts.sum() or intervals.min() < 1:
        return np.ones(len(steps), bool)
    phases = steps % intervals[counts.argmax()]
    seen, counts = np.unique(phases, return_counts=True)
    kept = phases == seen[counts.argmax()]
    if kept.mean() < 0.8:
        return np.ones(len(steps), bool)
    if not kept.all():
        notes.append(f"Left out {(~kept).sum():,} snapshots that are off the usual interval.")
    return kept


def in_boxes(shares: _Positions, boxes: Boxes, snapshots: RowInts) -> _Positions:
    """Multiples of each row's edge vectors, as a displacement."""
    found = np.zeros(shares.shape)
    for edge, axis in zip(*np.nonzero(boxes.any(axis=0)), strict=True):
        found[:, axis] += shares[:, edge] * boxes[snapshots, edge, axis]
    return found


def unwrapped(
    positions: _Positions,
    boxes: Boxes,
    periodic: Bool[np.ndarray, " dim"],
    tracks: RowInts,
    snapshots: RowInts,
    table: Table,
) -> _Positions:
    """With each step the shortest in the box of its moment, which may shear, flip or breathe."""
    order = np.arange(len(tracks))[in_order(tracks, snapshots)]
    opens, when = np.r_[True, np.diff(tracks[order]) != 0], snapshots[order]
    steps = np.nan_to_num(np.diff(positions[order], axis=0, prepend=0)) * ~opens[:, None]
    shares = in_boxes(steps, np.linalg.pinv(boxes), when) * periodic
    crossings = -np.round(shares)
    if not crossings.any():
        return positions
    table.notes.append(
        f"The file has no image flags, so {np.count_nonzero(crossings):,} crossings of the "
        "periodic box were undone by taking each step as the shortest."
    )
    if np.mean(np.abs(shares + crossings).max(axis=1) > 0.35) > 0.005:
        table.warnings.append(
            "Some steps come near half the box, so their direction is in doubt; save "
            "unwrapped positions or image flags."
        )
    total, shifts = np.cumsum(in_boxes(crossings, boxes, when), axis=0), np.empty(steps.shape)
    shifts[order] = total - total[opens][np.cumsum(opens) - 1]
    return positions + shifts


def declared(table: Table, source: str, runs: RowInts, request: Request, **roles: Any) -> Table:
    """A simulation's table, in which each row's run is a part of its track."""
    table.calibrated = table.simulated = True
    if runs.any() and request.particles:
        raise InputError("The clock starts again, in another state; give each run its own file.")
    track = [*([table.add("run", runs)] if runs.any() else []), *roles.pop("track", ())]
    return table.declare(source, track=track, **roles)


def sides(boxes: Boxes, periodic: Sequence[bool], axes: Sequence[str]) -> dict[str, float]:
    """Of the periodic axes, by name."""
    edges = boxes[:, np.array(periodic)]
    upright = np.eye(boxes.shape[1])[np.array(periodic)] * edges.mean(axis=0)
    if np.abs(edges - upright).max(initial=0) > 1e-3 * np.abs(upright).max(initial=0):
        raise InputError(
            "Particles need an upright box of fixed size, and this one tilts or changes."
        )
    return dict(zip(compress(axes, periodic), upright.sum(axis=1).tolist(), strict=True))
