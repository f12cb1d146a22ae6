"""Stream paths from wherever they live, in blocks of bounded size."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxthermo._errors import InputError
from jaxthermo._tracing import require_untraced
from jaxthermo.data import _inputs
from jaxthermo.data.limits import require_coordinates
from jaxthermo.data.trajectories import ArraysLike, Trajectories, coordinate_names

_BLOCK_VALUES = 2**24
_BLOCK_POINTS = 2**22
# No window reaches further past its last start than this, so longer gaps need no storage.
REACH = 64
# Long tracks are cut at multiples of this, which every window length divides.
_CUT = 64

_Chunk = ArraysLike | Trajectories
_Chunks = Iterable[_Chunk] | Callable[[], Iterable[_Chunk]]
# All paths at once, in memory or on disk, or chunks of them that can be read more than once.
PathsLike = _Chunk | _Chunks


class Block(NamedTuple):
    """Runs of consecutive frames. Run `i` owns `values[offsets[i]:offsets[i + 1]]`.

    A missing point is a row with NaN. Only a run's first `owned` frames are its own: the rest
    repeat the opening of the next block, so that no step is lost at the cut.
    """

    values: Float[np.ndarray, "rows columns"]
    offsets: Int[np.ndarray, " runs_and_end"]
    firsts: Int[np.ndarray, " runs"]
    tracks: Int[np.ndarray, " runs"]
    owned: Int[np.ndarray, " runs"]


Reader = Callable[[], Block]


@dataclass(frozen=True)
class Unread:
    """Blocks that can be read one by one. `readers(n)` cuts the data into at least about n."""

    readers: Callable[[int], Iterator[Reader]]

    def __call__(self) -> Iterator[Block]:
        return (read() for read in self.readers(1))


@dataclass(frozen=True, eq=False)
class Source:
    """Paths that can be read again and again, and what is known about them.

    Velocities, if measured, follow the positions as further columns. `paths` and `frames` are
    the size of the user's array or list, empty paths and trailing gaps included. Any `names`
    replace those that the coordinates were given.
    """

    blocks: Callable[[], Iterator[Block]]
    dim: int
    has_velocities: bool
    about: Trajectories | None = None
    paths: int | None = None
    frames: int | None = None
    names: tuple[str, ...] = ()

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.names or (self.about and self.about.coordinates) or coordinate_names(self.dim)


def as_source(x: Any, velocity: ArraysLike | None = None) -> Source:
    """`x` as a source, if it is `PathsLike`."""
    require_untraced([x, velocity], "the paths")
    if hasattr(x, "columns"):
        raise InputError("This is a table; pass it through jaxthermo.read, or pass an array.")
    if isinstance(x, Iterator):
        raise InputError(
            "An iterator can be read only once; pass a function that returns a new one each time."
        )
    if isinstance(x, Trajectories):
        if velocity is not None:
            raise InputError("Give velocities inside the Trajectories, not beside them.")
        if x.labels is not None:
            raise InputError("These are discrete states; fit them with jaxthermo.jump.fit.")
        return Source(partial(_packed, x), x.values.shape[1], x.velocities is not None, x)
    if hasattr(x, "shape") and hasattr(x, "dtype") and not _inputs.is_nested(x):
        return _of_array(x, velocity)
    boxed = isinstance(x, list | tuple | np.ndarray | str | bytes | dict) or np.ndim(x) > 0
    if not boxed and (callable(x) or isinstance(x, Iterable)):
        if velocity is not None:
            raise InputError("With chunks, give each as Trajectories that hold the velocities.")
        first = next(iter(x() if callable(x) else x), None)
        if first is None:
            raise InputError("The source of chunks is empty.")
        opening = as_source(first)
        return Source(Unread(partial(_chunked, x, opening)), opening.dim, opening.has_velocities)
    if isinstance(x, str | bytes):
        raise InputError("x must hold the paths; read a file with jaxthermo.read first.")
    if not _inputs.is_list_of_paths(x):
        return as_source(_inputs.real_array(x, "x"), velocity)
    tracks = Trajectories.from_array(x, velocities=velocity)
    places = np.array(tracks.ids, int)

    def in_place() -> Iterator[Block]:
        return (block._replace(tracks=places[block.tracks]) for block in _packed(tracks))

    size = len(x), max(map(len, x))
    return Source(in_place, tracks.values.shape[1], velocity is not None, None, *size)


def _of_array(x: Any, velocity: Any) -> Source:
    # Arrays on disk stay there; anything else that NumPy understands becomes NumPy's.
    x, velocity = (
        a if a is None or isinstance(a, np.ndarray) or hasattr(a, "chunks") else np.asarray(a)
        for a in (x, velocity)
    )
    if not 1 <= x.ndim <= 3 or 0 in x.shape:
        raise InputError(
            f"x has shape {x.shape}; it must be (paths, frames, dim), (frames, dim) or (frames,)."
        )
    paths, frames, dim = x.shape if x.ndim == 3 else (1, *x.shape, 1)[:3]
    require_coordinates(dim, "x")
    if velocity is not None and velocity.shape != x.shape:
        raise InputError(f"velocity has shape {velocity.shape}, but x has {x.shape}.")
    arrays = [x] if velocity is None else [x, velocity]

    def read(tracks: Int[np.ndarray, " runs"], frame: int, room: int) -> Block:
        cut = (slice(int(tracks[0]), int(tracks[-1]) + 1), slice(frame, frame + room + REACH))
        parts = [_inputs.real_array(a[cut if x.ndim == 3 else cut[1]], "x") for a in arrays]
        parts = [part.reshape(-1, dim) for part in parts]
        values = parts[0] if velocity is None else np.concatenate(parts, axis=1)
        offsets = np.arange(len(tracks) + 1) * (len(values) // len(tracks))
        owned = np.full(len(tracks), min(room, frames - frame))
        return Block(values, offsets, np.full(len(tracks), frame), tracks, owned)

    def readers(fewest: int) -> Iterator[Reader]:
        share = -(-paths // fewest) * frames if paths >= fewest else -(-frames // fewest)
        room = min(_room(dim * len(arrays)), -(-share // _CUT) * _CUT)
        together = max(room // frames, 1)
        for first in range(0, paths, together):
            tracks = np.arange(first, min(first + together, paths))
            yield from (partial(read, tracks, frame, room) for frame in range(0, frames, room))

    unread, on_disk = Unread(readers), isinstance(x, np.memmap) or not isinstance(x, np.ndarray)
    blocks = unread if on_disk else unread.__call__
    return Source(blocks, dim, velocity is not None, None, paths, frames)


def _room(columns: int) -> int:
    """Points in a block."""
    return max(min(_BLOCK_VALUES // columns, _BLOCK_POINTS) // _CUT, 1) * _CUT


def _packed(data: Trajectories) -> Iterator[Block]:
    room = _room(data.values.shape[1])
    first, total = 0, len(data.frames)
    while first < total:
        stop = min(first + room, total)
        # Cut where a track or a whole number of windows ends.
        while 0 < stop < total and not _may_cut(data, stop):
            stop += 1
        track = np.searchsorted(data.offsets, stop - 1, side="right")
        yield _filled(data, first, stop, min(stop + REACH, data.offsets[track]))
        first = stop


def _may_cut(data: Trajectories, row: int) -> bool:
    opens_track = data.offsets[np.searchsorted(data.offsets, row)] == row
    return bool(opens_track or data.frames[row] // _CUT != data.frames[row - 1] // _CUT)


def _filled(data: Trajectories, first: int, stop: int, end: int) -> Block:
    """Rows `first:end`, of which those before `stop` are owned, with short gaps filled by NaN."""
    frames, values = data.frames[first:end], data.values[first:end]
    if data.velocities is not None:
        values = np.concatenate([values, data.velocities[first:end]], axis=1)
    advance = np.diff(frames, prepend=frames[0] - 1)
    opens = advance > REACH
    inner = data.offsets[np.searchsorted(data.offsets, first) : np.searchsorted(data.offsets, end)]
    opens[0] = opens[inner - first] = True
    place = np.cumsum(np.where(opens, 1, advance)) - 1
    if place[-1] + 1 > len(values):
        spaced = np.full((place[-1] + 1, values.shape[1]), np.nan, np.result_type(values, "f4"))
        spaced[place] = values
        values = spaced
    heads = np.flatnonzero(opens)
    offsets = np.r_[place[heads], place[-1] + 1]
    owned = (np.minimum(offsets[1:], place[stop - first - 1] + 1) - offsets[:-1]).clip(0)
    tracks = np.searchsorted(data.offsets, first + heads, side="right") - 1
    runs = np.count_nonzero(owned)
    return Block(values, offsets[: runs + 1], frames[heads][:runs], tracks[:runs], owned[:runs])


def _chunked(chunks: _Chunks, opening: Source, _fewest: int) -> Iterator[Reader]:
    def moved(read: Reader, before: int) -> Block:
        block = read()
        # The next chunk may come in the same buffer, while other threads still read this one.
        return block._replace(values=block.values.copy(), tracks=block.tracks + before)

    seen = 0
    for chunk in chunks() if callable(chunks) else chunks:
        source = as_source(chunk)
        if (source.dim, source.has_velocities) != (opening.dim, opening.has_velocities):
            raise InputError("Every chunk must have the same coordinates as the first.")
        if isinstance(source.blocks, Unread) and source.paths:
            yield from (partial(moved, read, seen) for read in source.blocks.readers(1))
            seen += source.paths
            continue
        before = seen
        for block in source.blocks():
            seen = before + (source.paths or int(block.tracks[-1]) + 1)
            yield partial(moved, partial(Block, *block), before)
