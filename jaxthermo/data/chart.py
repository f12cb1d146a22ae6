"""Work in units of the data's own spread, so that no result depends on the user's units."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

# In an unwrapped record, a step this far from the usual one is a turn counted wrongly.
_SLIP = 0.8
_CACHED_VALUES, _ALIGNMENT = 2**14, 64

ByColumn = Float[np.ndarray, " columns"]
Rows = Float[np.ndarray, "*rows frames _columns"]


@dataclass(frozen=True, eq=False)
class Chart:
    """z = (x − centre) / scale for each of the `columns` in use; a `period` of 0 means none."""

    columns: Int[np.ndarray, " columns"]
    centre: ByColumn
    scale: ByColumn
    period: ByColumn

    def with_velocities(self, dim: int, dt: float) -> "Chart":
        """Velocities follow `dim` positions, and are measured in those units per frame."""
        none = np.zeros(len(self.columns))
        columns, scale = np.r_[self.columns, self.columns + dim], np.r_[self.scale, self.scale / dt]
        return Chart(columns, np.r_[self.centre, none], scale, np.r_[self.period, none])

    def positions(self) -> "Chart":
        """The inverse of `with_velocities`."""
        return Chart(*(part[: len(part) // 2] for part in vars(self).values()))

    def standardise(self, rows: Rows, dtype: type = np.float32) -> Rows:
        """In standard units; angles are unwrapped along the frames."""
        if not np.array_equal(self.columns, np.arange(rows.shape[-1])):
            rows = rows[..., self.columns]
        if self.period.any():
            rows = rows.astype(float)
            for axis in np.flatnonzero(self.period):
                rows[..., axis] = unwrap(rows[..., axis], self.period[axis])
        exact = np.result_type(rows, dtype)
        out = aligned(rows.shape, dtype)
        flat, into = rows.reshape(-1), out.reshape(-1)
        # One long axis lets NumPy vectorise, and pieces stay in the cache.
        times = _CACHED_VALUES // len(self.columns) + 1
        centre, gain = (np.tile(own.astype(exact), times) for own in (self.centre, 1 / self.scale))
        for first in range(0, len(flat), len(centre)):
            piece = flat[first : first + len(centre)]
            centred, done = piece - centre[: len(piece)], into[first : first + len(piece)]
            np.multiply(centred, gain[: len(piece)], out=done, casting="same_kind")
        return out

    @property
    def frequencies(self) -> ByColumn:
        """2π over each column's period in standard units; 0 where there is none."""
        return 2 * np.pi * self.scale / np.where(self.period > 0, self.period, np.inf)


def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An empty array that JAX can read on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def unwrap(
    angles: Float[np.ndarray, "*rows frames"], period: float
) -> Float[np.ndarray, "*rows frames"]:
    """Each row along the last axis, begun inside one period and going on by the likeliest steps."""
    missing, held, lags = np.isnan(angles), angles, np.ones(1)
    if missing.any():
        latest = np.maximum.accumulate(np.where(missing, 0, np.arange(angles.shape[-1])), axis=-1)
        held, lags = np.take_along_axis(angles, latest, axis=-1), np.diff(latest, axis=-1)
    steps = np.diff(held, axis=-1) / period
    apart = np.nan_to_num(steps - usual_turn(np.where(lags == 1, steps, np.nan)) * lags)
    turns = np.round(apart)
    if counts_turns(angles, period):
        turns *= (np.abs(apart) > _SLIP) & (lags == 1)
    first = np.take_along_axis(angles, missing.argmin(axis=-1)[..., None], axis=-1)
    turns = np.concatenate([np.floor(first / period), turns], axis=-1)
    return angles - period * np.cumsum(turns, axis=-1)


def counts_turns(angles: Float[np.ndarray, "*shape"], period: float) -> bool:
    """Whether a record is unwrapped already, so that it knows best how far each step went."""
    return bool(np.fmax.reduce(angles, None) - np.fmin.reduce(angles, None) > 2 * period)


def usual_turn(steps: Float[np.ndarray, "*shape"]) -> float:
    """The mean of steps that are given in periods, and may each be off by whole ones."""
    some = steps.ravel()[:: steps.size // 4096 | 1]
    if len(some := some[~np.isnan(some)]) < 30:
        return 0.0
    mean = np.exp(2j * np.pi * some).mean()
    turn = np.angle(mean) / (2 * np.pi) * (abs(mean) > 0.1)
    return float(turn + np.round(np.median(some) - turn))
