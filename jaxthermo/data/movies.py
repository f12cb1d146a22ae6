"""Movies as they were recorded, and as the fit reads them: a few frames at a time."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import positive, real_array

# A 1024 × 1024 frame of two channels. The features of a few such frames take some 2 GB.
MOST_VALUES, MOST_CHANNELS, FEWEST_FRAMES = 2**21, 8, 32

Frames = Float[np.ndarray, "frames channels *grid"]


@dataclass(frozen=True, eq=False)
class Movie:
    """Frames with what their file says of them.

    Attributes:
        frames: `(frames, *grid)`, with a last axis more if `channels`. It need only have a `shape`,
            and give an array for a slice of its first axis, so it may stay on disk.
        dt: Time between frames, if known.
        spacing: Of the pixels along each axis of the grid, if known.
        notes: What was understood of the file; `warnings` are its reader's doubts.

    >>> jt.movies.Movie(np.zeros((100, 8, 8)), dt=0.5, spacing=(0.1, 0.1), length_unit="µm").dt
    0.5
    """

    frames: Any
    dt: float | None = None
    channels: bool = False
    spacing: tuple[float, ...] | None = None
    time_unit: str = ""
    length_unit: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Film:
    """Checked frames. They are read as (value − `offset`) / `gain` − `background`.

    Attributes:
        mask: The sites that count; the others read as NaN.
    """

    frames: Any
    channels: bool
    mask: Bool[np.ndarray, "*grid"]
    offset: Float[np.ndarray, " #frames channels"]
    gain: Float[np.ndarray, " #frames channels"]
    background: Float[np.ndarray, " channels *grid"] | None = None

    def __len__(self) -> int:
        return self.frames.shape[0]

    @property
    def grid(self) -> tuple[int, ...]:
        return self.mask.shape

    @property
    def count(self) -> int:
        """Of the channels."""
        return self.gain.shape[1]

    def read(self, start: int, stop: int) -> Frames:
        """In single precision, and NaN past the end."""
        out = np.empty((stop - start, self.count, *self.grid), "f4")
        rows, each = slice(start, min(stop, len(self))), (..., *[None] * len(self.grid))
        own, raw = out[: rows.stop - start], real_array(self.frames[rows], "frames")
        offset, gain = (
            np.broadcast_to(a, (len(self), self.count))[rows][each]
            for a in (self.offset, self.gain)
        )
        exact = np.result_type(raw, "f4")
        raw = np.moveaxis(raw, -1, 1) if self.channels else raw[:, None]
        np.multiply(
            raw - offset.astype(exact), (1 / gain).astype(exact), out=own, casting="same_kind"
        )
        if self.background is not None:
            own -= self.background
        if not self.mask.all():
            own[:, :, ~self.mask] = np.nan
        out[len(own) :] = np.nan
        return out


def as_movie(frames: Any, channels: bool, spacing: Any = None) -> Movie:
    """What is given beside a `Movie` comes first."""
    if isinstance(frames, str | bytes) or hasattr(frames, "__fspath__"):
        raise InputError('frames must hold the movie; read a file with jt.read(dynamics="movie").')
    movie = (
        frames if isinstance(frames, Movie) else Movie(_stacked(frames), channels=bool(channels))
    )
    shape = tuple(movie.frames.shape)
    grid = shape[1 : len(shape) - movie.channels]
    if not 1 <= len(grid) <= 3 or 0 in shape:
        raise InputError(
            f"frames has shape {shape}; it must be (frames, *grid) for a line, a plane or a "
            "volume, with a last axis more if channels=True."
        )
    if movie.channels and shape[-1] > MOST_CHANNELS:
        raise InputError(
            f"The last axis would be {shape[-1]} channels, over the limit of {MOST_CHANNELS}; the "
            "channels must come last."
        )
    if not movie.channels and len(grid) > 1 and 1 < min(grid) <= 3:
        raise InputError(
            f"The order of the axes of {shape} is ambiguous: one of {min(grid)} is too short for "
            "space. If it holds channels, move it to the end and give channels=True."
        )
    if (size := math.prod(shape[1:])) > MOST_VALUES:
        raise InputError(
            f"A frame has {size:,} values, over the limit of {MOST_VALUES:,}; crop it, or bin its "
            "pixels. Time must be the first axis."
        )
    if (spacing := movie.spacing if spacing is None else spacing) is None:
        return movie
    if np.shape(spacing) not in ((), (len(grid),)):
        raise InputError(f"spacing must be one number, or one for each of the {len(grid)} axes.")
    sizes = tuple(positive(own, "spacing") for own in np.broadcast_to(spacing, len(grid)))
    return replace(movie, spacing=sizes)


def film_of(movie: Movie, mask: Any) -> Film:
    """In units of the first frames' spread about their mean, which float32 can hold."""
    shape = tuple(movie.frames.shape)
    grid, count = shape[1 : len(shape) - movie.channels], shape[-1] if movie.channels else 1
    mask = np.ones(grid, bool) if mask is None else np.asarray(mask)
    if mask.shape != grid or not np.isin(mask, (0, 1, 255)).all() or not mask.any():
        raise InputError(f"mask must be of shape {grid}, and True at the sites that count.")
    mask, rows = mask.astype(bool), np.unique(np.linspace(0, shape[0] - 1, 8).astype(int))
    some = np.stack([real_array(movie.frames[n : n + 1], "frames")[0][mask] for n in rows.tolist()])
    some = np.ma.masked_invalid(some.reshape(-1, count).astype(float))
    centre, spread = (own.filled(0)[None] for own in (some.mean(axis=0), some.std(axis=0)))
    return Film(movie.frames, movie.channels, mask, centre, np.where(spread > 0, spread, 1))


def _stacked(frames: Any) -> Any:
    """Arrays on disk stay there."""
    if isinstance(frames, np.ma.MaskedArray):
        return real_array(frames, "frames")
    if hasattr(frames, "shape") and getattr(frames, "dtype", None) != np.dtype(object):
        return (
            frames
            if isinstance(frames, np.ndarray) or hasattr(frames, "chunks")
            else np.asarray(frames)
        )
    if not isinstance(frames, list | tuple | np.ndarray):
        raise InputError(
            f"frames must be an array or a list of frames, not {type(frames).__name__}."
        )
    for index, frame in enumerate(frames):
        require_alike(np.shape(frame), np.shape(frames[0]), f"Frame {index}")
    return real_array(np.stack(list(frames)) if len(frames) else [], "frames")


def require_alike(shape: tuple[int, ...], first: tuple[int, ...], name: str) -> None:
    if shape != first:
        raise InputError(
            f"{name} has the shape {shape}, but the first has {first}; all frames must be of one "
            "size."
        )
