"""An extended Kalman filter over many stretches of frames at once, which lie along the last axis.

It is plain NumPy: the state is small and its matrices are shared, so a step is a few large
products, in double precision and with nothing to compile. Each step is kept on a tape, which is
read backwards for the likelihood's gradient and for restored paths.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxthermo.likelihood.hidden.model import Hidden, Parts, opening, steps
from jaxthermo.models.features import Features

Vectors = Float[np.ndarray, "_rows lanes"]
Matrices = Float[np.ndarray, "_rows _columns #lanes"]
ByLane = Float[np.ndarray, " #lanes"]


class Tables(NamedTuple):
    """A model as the filter takes it. With kicks, two pieces make a substep, one on either side.

    The kicks alone may also differ from lane to lane, along a first axis.
    """

    moves: Float[np.ndarray, "*batch piece state state"]
    shifts: Float[np.ndarray, "*batch piece state"]
    shocks: Float[np.ndarray, "*batch piece state state"]
    start: Float[np.ndarray, "*batch state state"]
    noise: Float[np.ndarray, "*batch seen"]
    kicks: Float[np.ndarray, "*batch features noisy"]


class Forces(NamedTuple):
    """Kicks multiply `features` of z × `gain`, trusted in a `box`, and may have a `schedule`."""

    features: Features
    box: Float[np.ndarray, "2 z"]
    gain: Float[np.ndarray, " z"]
    schedule: Float[np.ndarray, "step features noisy"] | None = None
    span: float = 1.0

    def per_row(self, rows: int) -> "Forces":
        """With time in these parts of a frame."""
        if self.schedule is None or rows == 1:
            return self
        return self._replace(schedule=self.schedule / rows, span=self.span * rows)

    def scheduled(self, times: ByLane) -> Float[np.ndarray, "lanes features noisy"]:
        """The schedule's steps fill the `span` of frames."""
        assert self.schedule is not None
        steps = (times * len(self.schedule) / self.span).astype(int)
        return self.schedule.take(steps, 0, mode="clip")


class Lanes(NamedTuple):
    """Stretches of frames, NaN where missing, with their first frames and the z expected there."""

    frames: Float[np.ndarray, "frame seen lanes"]
    scored: Bool[np.ndarray, "frame lanes"]
    firsts: Int[np.ndarray, " lanes"]
    starts: Float[np.ndarray, "z lanes"]

    def take(self, lanes: slice | np.ndarray) -> "Lanes":
        return Lanes(*(np.ascontiguousarray(part[..., lanes]) for part in self))


class Seen(NamedTuple):
    """A coordinate of a frame was read. The precision is 0 where it is missing."""

    frame: int
    axis: int
    column: int
    surprise: ByLane
    precision: ByLane
    gain: Vectors


class Moved(NamedTuple):
    """The linear part acted for a piece of a frame, on this mean and covariance."""

    piece: int
    mean: Vectors
    spread: Matrices


class Kicked(NamedTuple):
    """The kicks acted. `features` has their values, then their slopes, times the substep."""

    features: Float[np.ndarray, "1+z features lanes"]
    slope: Float[np.ndarray, "noisy z lanes"]
    spread: Matrices


Entry = Seen | Moved | Kicked


def tables(model: Hidden, parts: Parts, pieces: int, prior: Float[np.ndarray, "z z"]) -> Tables:
    """`prior` is the covariance of z at a first frame."""
    size, noisy = len(prior), model.diffusion.shape[-1]
    # So briefly the forces hardly matter, and without them the map of z can always be undone.
    coasting = model.coupling * (np.arange(size) < size - noisy)[:, None]
    lift, rest = opening(model._replace(coupling=coasting), parts)
    lift = lift @ np.linalg.inv(lift[..., :size, :])
    apart = np.eye(rest.shape[-1]) - lift @ np.eye(size, rest.shape[-1])
    start = lift @ prior @ lift.mT + apart @ rest @ apart.mT
    return Tables(*steps(model, parts, pieces), start, model.noise, model.kicks)


def filtered(model: Tables, forces: Forces | None, lanes: Lanes) -> Iterator[Entry]:
    """The tape. While all stretches have the same covariance, only one is carried."""
    size, seen = len(lanes.starts), len(model.noise)
    copies = (len(model.start) - size) // seen
    mean = np.concatenate([lanes.starts, *[lanes.starts[:seen]] * copies])
    spread, present = model.start[..., None], ~np.isnan(lanes.frames[:, 0])
    unbroken = not (present[1:] > present[:-1]).any()
    for frame, (values, there) in enumerate(zip(lanes.frames, present, strict=True)):
        for piece in range(len(model.moves) * (frame > 0)):
            if forces and piece % 2:
                times = lanes.firsts + frame - 1 + piece / len(model.moves)
                kick, push = _kick(model, forces, mean[:size], spread, times)
                yield kick
                mean = mean.copy()
                mean[size - len(push) : size] += push
                spread = sheared(kick.slope, sheared(kick.slope, spread).swapaxes(0, 1))
            yield Moved(piece, mean, spread)
            mean = model.moves[piece] @ mean + model.shifts[piece][:, None]
            spread = sandwiched(model.moves[piece], spread) + model.shocks[piece][..., None]
        # One coordinate at a time, which needs no inverse.
        for axis, value in enumerate(values if there.any() else ()):
            column = axis + (len(mean) - seen) * (copies > 0)
            precision = 1 / (spread[column, column] + model.noise[axis])
            gain = spread[column] * (precision if unbroken else precision * there)
            surprise = np.where(there, value - mean[column], 0)
            yield Seen(frame, axis, column, surprise, precision * there, gain)
            mean, spread = mean + gain * surprise, spread - gain[:, None] * spread[column]
        spread = (spread + spread.swapaxes(0, 1)) / 2


def _kick(
    model: Tables, forces: Forces, z: Vectors, spread: Matrices, times: ByLane
) -> tuple[Kicked, Vectors]:
    angles, z = list(forces.features.straight.periodic), z.copy()
    z[angles] %= 2 * np.pi
    inside = z.clip(*forces.box[..., None])
    # A few widths serve all numbers of lanes, since each is compiled.
    count = z.shape[1]
    padded = np.zeros((2 * len(z) + 1, -(-count // 256) * 256), np.float32)
    gain, span = forces.gain[:, None], 2 / len(model.moves)
    padded[: len(z), :count], padded[len(z)] = inside * gain, span
    padded[len(z) + 1 :, :count] = (inside == z) * gain * span
    features, kicks = np.asarray(_with_slopes(forces.features, padded))[..., :count], model.kicks
    if forces.schedule is not None:
        kicks = kicks + forces.scheduled(times)
    kicks = kicks.astype(np.float32).T
    pushes = kicks @ features if kicks.ndim == 2 else np.einsum("dfl,afl->adl", kicks, features)
    pushes = pushes.astype(float)
    return Kicked(features, pushes[1:].swapaxes(0, 1), spread), pushes[0]


@jax.jit
def _with_slopes(features: Features, packed: Float[Array, "z+1+z lanes"]) -> Array:
    """From z, then a factor for the values and one for each slope."""
    z, factors = jnp.split(packed, [len(packed) // 2])
    values, along = jax.linearize(features, z)
    axes = jnp.broadcast_to(jnp.eye(len(z), dtype=z.dtype)[..., None], (len(z), *z.shape))
    return jnp.concatenate([values[None], jax.vmap(along)(axes)]) * factors[:, None]


def sandwiched(matrix: Float[np.ndarray, "state state"], spread: Matrices) -> Matrices:
    """matrix × spread × matrixᵀ."""
    return matrix @ (matrix @ spread.reshape(len(spread), -1)).reshape(spread.shape)


def sheared(slope: Matrices, rows: np.ndarray) -> np.ndarray:
    """What a kick with this slope does to small changes of the state."""
    noisy, size, lanes = slope.shape
    rows = np.broadcast_to(rows, (*rows.shape[:-1], lanes)).copy()
    rows[size - noisy : size] += np.einsum("dzl,z...l->d...l", slope, rows[:size])
    return rows


def unsheared(slope: Matrices, rows: np.ndarray) -> np.ndarray:
    """The transpose of `sheared`, in place."""
    noisy, size, _ = slope.shape
    rows[:size] += np.einsum("dzl,d...l->z...l", slope, rows[size - noisy : size])
    return rows


def innovations(
    tape: list[Entry], lanes: Lanes
) -> tuple[Float[np.ndarray, "frame seen lanes"], ByLane]:
    """The scored surprises in standard deviations, NaN elsewhere; and each log likelihood."""
    white, precisions = np.full((2, *lanes.frames.shape), np.nan)
    for entry in tape:
        if isinstance(entry, Seen):
            used = lanes.scored[entry.frame] & (entry.precision != 0)
            precisions[entry.frame, entry.axis, used] = entry.precision[used]
            white[entry.frame, entry.axis] = entry.surprise
    white *= np.sqrt(precisions)
    terms = np.where(np.isnan(precisions), 0, np.log(precisions) - white**2)
    return white, terms.sum(axis=(0, 1)) / 2
