"""Particles on one clock, read a few frames at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import is_list_of_paths, natural_order, real_array
from jaxthermo.data.neighbours import Box
from jaxthermo.data.trajectories import Trajectories

# The features, and so the time taken, grow as the square of the kinds.
MOST_KINDS = 8

Label = int | str
Movie = Float[np.ndarray, "particles frames dim"]
Which = Int[np.ndarray, " particles"]
Reader = Callable[[int, int], tuple[Which, np.ndarray]]


class Stretch(NamedTuple):
    """Some frames of the particles that are seen in any of them. NaN marks one as absent."""

    particles: Which
    positions: Movie
    headings: Movie | None


@dataclass(frozen=True, eq=False)
class Configurations:
    """`kinds` index the `labels`. `about` is what a reader said of the tracks, if one did."""

    positions: Reader
    headings: Callable[[Which, int, int], np.ndarray] | None
    frames: int
    kinds: Which
    labels: tuple[Label, ...]
    box: Box
    about: Trajectories | None

    @property
    def dim(self) -> int:
        return len(self.box)

    @property
    def dt(self) -> float | None:
        return self.about.dt if self.about else None

    def name(self, particle: int) -> str:
        return self.about.ids[particle] if self.about else str(particle)

    def stretch(self, first: int, stop: int) -> Stretch:
        """It may reach beyond the record's ends."""
        low, high = np.clip([first, stop], 0, self.frames).tolist()
        which, x = self.positions(low, high)
        x, units = x.astype(float), None
        if np.isinf(x).any():
            raise InputError("x holds an infinite value; mark missing points with NaN.")
        lost = np.isnan(x @ np.ones(self.dim))
        if self.headings:
            units = _unit_vectors(self.headings(which, low, high))
            lost |= np.isnan(units @ np.ones(self.dim))
        kept, beyond = ~lost.all(axis=1), ((0, 0), (low - first, stop - high), (0, 0))

        def cut(values: Movie) -> Movie:
            values[lost] = np.nan
            return np.pad(values[kept], beyond, constant_values=np.nan)

        return Stretch(which[kept], cut(x), None if units is None else cut(units))


def configurations(
    x: Any, kinds: Any, heading: Any, box: Any, labels: Sequence[Label] | None = None
) -> Configurations:
    """Check the shapes. What a file stated of kinds, headings and box serves unless it is given."""
    about = x if isinstance(x, Trajectories) else None
    if about:
        count, frames, dim = len(about.ids), int(about.frames.max()) + 1, about.values.shape[1]
        if about.clock == "track" or about.labels:
            raise InputError(
                "Particles need positions on one common clock, and these "
                + ("are states." if about.labels else "tracks are each timed from their own start.")
            )
        order = np.argsort(about.frames, kind="stable")
        rows = partial(_of_rows, order, about.frames[order], about._track_of_rows()[order])
        positions: Reader = partial(rows, about.values)
        kinds = about.kinds if kinds is None else kinds
        box = about.box if box is None else box
    else:
        x = _movie(x)
        (count, frames, dim), positions = (*x.shape, 1)[:3], partial(_of_array, x)
    if not 1 <= dim <= 3 or count < 2:
        raise InputError(
            f"x has {count:,} particles in {dim:,} dimensions; it must be (particles, frames, dim) "
            "with at least two particles, in one to three dimensions."
        )
    headings: Callable[[Which, int, int], np.ndarray] | None = None
    if heading is not None:
        heading = heading if hasattr(heading, "shape") else real_array(heading, "heading")
        _check_heading(tuple(heading.shape), count, frames, dim)
        headings = lambda which, low, high: real_array(heading[:, low:high], "heading")[which]  # noqa: E731
    elif about and (own := about.headings) is not None:
        _check_heading((count, frames, *own.shape[1:]), count, frames, dim)
        headings = lambda _, low, high: rows(own, low, high)[1]  # noqa: E731
    codes, labels = _encoded(kinds, count, labels)
    return Configurations(positions, headings, frames, codes, labels, sides_of(box, dim), about)


def sides_of(box: Any, dim: int) -> Box:
    """0 where space is open."""
    if box is None:
        return np.zeros(dim)
    listed = [0 if side is None else side for side in np.ravel(box)] if np.ndim(box) else box
    sides = np.nan_to_num(real_array(listed, "box").astype(float), nan=-1, posinf=0)
    if np.ndim(box) > 1 or sides.shape not in ((), (dim,)) or (sides < 0).any() or not sides.any():
        raise InputError(
            f"box must be one positive side, or {dim} of them with None where space is open."
        )
    return np.broadcast_to(sides, dim).copy()


def _movie(x: Any) -> Any:
    """An array on disk stays there."""
    if is_list_of_paths(x) and len({len(path) for path in x}) > 1:
        raise InputError(
            "Tracks of unlike lengths have no common clock. Give (particles, frames, dim) with NaN "
            "where a particle is absent, or Trajectories with their frame numbers."
        )
    x = x if hasattr(x, "shape") and not hasattr(x, "columns") else real_array(x, "x")
    if len(x.shape) not in (2, 3) or (len(x.shape) == 2 and x.shape[1] <= 3):
        raise InputError(f"x has shape {tuple(x.shape)}; it must be (particles, frames, dim).")
    return x


def _of_array(x: Any, low: int, high: int) -> tuple[Which, np.ndarray]:
    return np.arange(len(x)), np.atleast_3d(real_array(x[:, low:high], "x"))


def _of_rows(
    order: Which, frames: Which, tracks: Which, values: np.ndarray, low: int, high: int
) -> tuple[Which, np.ndarray]:
    """From rows that are in `order` of their frames."""
    rows = slice(*np.searchsorted(frames, [low, high]))
    which, slots = np.unique(tracks[rows], return_inverse=True)
    dense = np.full((len(which), high - low, *values.shape[1:]), np.nan)
    dense[slots, frames[rows] - low] = values[order[rows]]
    return which, dense


def _check_heading(shape: tuple[int, ...], count: int, frames: int, dim: int) -> None:
    if dim == 1:
        raise InputError("A heading needs two or three dimensions, in which it can turn.")
    if shape != (count, frames, dim) and (shape != (count, frames) or dim != 2):
        angles = f"angles of shape {count, frames}, or " * (dim == 2)
        raise InputError(
            f"heading has shape {shape}; it must be {angles}unit vectors of {count, frames, dim}."
        )


def _unit_vectors(headings: np.ndarray) -> Movie:
    if np.isinf(headings).any():
        raise InputError("heading holds an infinite value; mark missing ones with NaN.")
    if headings.ndim == 2:
        return np.stack([np.cos(headings), np.sin(headings)], axis=2).astype(float)
    lengths = np.linalg.norm(headings, axis=2, keepdims=True).astype(float)
    if (np.abs(lengths - 1) > 0.05).any():
        raise InputError("heading holds vectors whose length is not 1; give unit vectors.")
    return headings / lengths


def _encoded(
    kinds: Any, count: int, labels: Sequence[Label] | None
) -> tuple[Which, tuple[Label, ...]]:
    """As indices into the `labels`, which are their own unless a fit has fixed them."""
    if kinds is None:
        if labels and len(labels) > 1:
            raise InputError(f"This fit has {len(labels)} kinds of particle; give kinds.")
        return np.zeros(count, int), tuple(labels or [0])
    if np.shape(kinds) != (count,):
        raise InputError(f"kinds has shape {np.shape(kinds)}; it must be {(count,)}, one for each.")
    names = [label_of(kind) for kind in np.asarray(kinds, object).tolist()]
    labels = labels or sorted({*names}, key=lambda label: natural_order(str(label)))
    if len(labels) > MOST_KINDS:
        raise InputError(f"There are {len(labels):,} kinds, over the limit of {MOST_KINDS}.")
    index = {label: code for code, label in enumerate(labels)}
    if unknown := {*names} - {*labels}:
        raise InputError(f"The fit knows the kinds {tuple(labels)}, and not {unknown.pop()!r}.")
    return np.array([index[name] for name in names]), tuple(labels)


def label_of(kind: object) -> Label:
    """A whole number, however it is spelt, or a text."""
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else kind
    if isinstance(kind, str):
        return int(kind) if kind.isdecimal() else kind
    if not isinstance(kind, int | float | np.number | np.bool_) or not float(kind).is_integer():
        raise InputError(f"kinds must be whole numbers or names, and one is {kind!r}.")
    return int(kind)
