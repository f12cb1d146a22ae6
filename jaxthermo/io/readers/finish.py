"""Apply the user's cuts, and say what the result holds."""

from dataclasses import replace

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowInts
from jaxthermo.data._inputs import nonempty_tracks, ramps
from jaxthermo.data.events import Events
from jaxthermo.data.sparse import spacing_of
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.io.readers.geography import in_metres
from jaxthermo.io.readers.request import Request

Data = Trajectories | Events


def finished(data: Data, request: Request) -> Data:
    """The data as asked for, with a summary as the last note."""
    if request.time_unit is not None:
        data = replace(data, time_unit=request.time_unit)
    if isinstance(data, Trajectories):
        data = data if data.labels else _without_constants(data)
        if not (request.length_unit or "").casefold().startswith(("deg", "°")):
            data = in_metres(data)
        if request.length_unit is not None:
            data = replace(data, length_unit=request.length_unit)
        data = _thinned(data, request.every)
    elif request.every > 1 or request.dt:
        raise InputError("An event list has no frames; leave out --every and --dt.")
    if data.labels is not None and len(data.labels) < 2:
        raise InputError(
            f"Every row is in the state {data.labels[0]!r}, so there are no jumps; say which "
            "column holds the states with --coords."
        )
    data = replace(data, clock="absolute") if request.clock == "absolute" else data
    data = data.aligned() if request.clock == "track" else data
    data = data if request.cycle is None else data.cycles(request.cycle)
    return replace(data, notes=(*data.notes, _summary(data)))


def _kept(data: Trajectories, rows: RowInts) -> Trajectories:
    offsets, ids = nonempty_tracks(np.bincount(data._track_of_rows()[rows]), data.ids)
    return data._take(rows, offsets, ids)


def _without_constants(data: Trajectories) -> Trajectories:
    moving = np.array([column.min() < column.max() for column in data.values.T])
    if not moving.any():
        raise InputError("Every coordinate is constant, so there is no motion; check --coords.")
    if moving.all():
        return data
    names = np.array(data.coordinates)
    return replace(
        data,
        values=data.values[:, moving],
        velocities=None if data.velocities is None else data.velocities[:, moving],
        coordinates=tuple(names[moving].tolist()),
        notes=(*data.notes, f"Left out {', '.join(names[~moving])}, which is constant."),
    )


def without_zero_padding(data: Trajectories) -> Trajectories:
    """Trackers write exact zeros for a lost point, which a continuous path never revisits."""
    sample = data.values[:: len(data.values) // 2000 + 1]
    if data.labels or not len(moving := np.flatnonzero(np.ptp(sample, axis=0))):
        return data
    rows, sample = np.flatnonzero(data.values[:, moving[0]] == 0), sample[:, moving[0]]
    rows = rows[~data.values[rows][:, moving].any(axis=1)]
    if not len(rows) or len(np.unique(sample[sample != 0])) < 0.7 * np.count_nonzero(sample):
        return data
    in_run = np.isin(rows + 1, rows) | np.isin(rows - 1, rows)
    lost = rows[in_run | ((len(moving) > 1) & ~np.isin(rows, data.offsets))]
    if not len(lost) or len(lost) == len(data.values):
        return data
    data = _kept(data, np.delete(np.arange(len(data.values)), lost))
    warning = f"{len(lost):,} points at exactly zero were taken as lost, and are gaps."
    return replace(data, warnings=(*data.warnings, warning))


def _thinned(data: Trajectories, every: int) -> Trajectories:
    if every == 1:
        return data
    if spacing_of(data).uneven:
        return _kept(data, np.flatnonzero(ramps(np.diff(data.offsets)) % every == 0))
    rows = np.flatnonzero(data.frames % every == 0)
    if not len(rows):
        raise InputError(f"No point is left on keeping every {every} frames.")
    data = _kept(data, rows)
    return replace(data, frames=data.frames // every, dt=(data.dt or 1) * every)


def _summary(data: Data) -> str:
    tracks = f"{len(data.ids):,} track{'s' * (len(data.ids) > 1)}"
    unit = f" {data.time_unit}".rstrip()
    if isinstance(data, Events):
        count = np.bincount(data.states, minlength=len(data.labels))
        time = np.bincount(data.states, data.ends - data.starts, len(data.labels))
        means = [f"{time[i] / count[i]:.3g}{unit} in {data.labels[i]}" for i in count.nonzero()[0]]
        gaps = len(data.states) - len(data.ids) - len(data._jumps())
        return (
            f"Read {tracks}, {len(data.states):,} dwells, {gaps:,} gaps, {len(data.labels):,} "
            f"states; mean dwell {', '.join(means[:6])}{', ...' * (len(means) > 6)}."
        )
    skips = np.diff(data.frames) > 1
    skips[data.offsets[1:-1] - 1] = False
    if data.labels:
        what = f"{len(data.labels):,} states"
    else:
        what = f"{data.values.shape[1]} coordinate{'s' * (data.values.shape[1] > 1)}"
        what += f" in {data.length_unit}" if data.length_unit else ""
    if (spacing := spacing_of(data)).uneven:
        step = f"{(data.dt or 1) * spacing.stride:.2g}{unit}"
        return f"Read {tracks}, {len(data.frames):,} points, {what}; uneven steps of about {step}."
    counts = f"{len(data.frames):,} points, {skips.sum():,} gaps"
    return f"Read {tracks}, {counts}, {what}; dt = {data.dt:.6g}{unit}."
