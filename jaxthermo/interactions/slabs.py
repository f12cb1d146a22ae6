"""Cut the record into slabs of frames, list their pairs, and run a kernel over them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from scipy import special

from jaxthermo._errors import InputError
from jaxthermo._hosts import host_share
from jaxthermo._progress import progress
from jaxthermo._threads import in_order
from jaxthermo.data.configurations import Configurations, Movie
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.neighbours import Box, Pairs, Places, padded, pairs_within, shortest
from jaxthermo.interactions.basis import CHUNK, Basis, Scene
from jaxthermo.interactions.survey import Units

# Rows of a slab, whose features then stay in the cache; and the cells of time in a fold.
_ROWS, _CELLS = 2**13, 8
# Frames for which a lost particle still pushes its neighbours, from where it must have been.
_BRIDGED = 3


class Span(NamedTuple):
    first: int
    stop: int
    cell: int


class Cells(NamedTuple):
    """Stretches of time, so many to each fold. Neighbours are not independent, but these are."""

    frames: int
    folds: int
    each: int

    @classmethod
    def of(cls, frames: int) -> "Cells":
        folds = min(FOLDS, (frames - 1) // 4)
        return cls(frames, folds, min(_CELLS, (frames - 1) // folds))

    @property
    def edges(self) -> Int[np.ndarray, " cells+1"]:
        count = self.folds * self.each
        return np.r_[np.arange(count) * (self.frames - 1) // count, self.frames]

    def spans(self, particles: int) -> list[Span]:
        """Parts of the cells that hold about a slab's rows."""
        found = []
        for cell, (first, stop) in enumerate(pairwise(self.edges.tolist())):
            parts = min(-(-(stop - first) * particles // _ROWS), stop - first)
            cuts = first + np.arange(parts + 1) * (stop - first) // parts
            found += [Span(*own, cell) for own in pairwise(cuts.tolist())]
        return found


class Slab(NamedTuple):
    """`windows` has each channel's values at the lags −L to L about each row; NaN where unseen.

    `later` is the row of the same particle in the next frame, or −1.
    """

    scene: Scene
    windows: tuple[Float[Array | np.ndarray, "rows lags dim"], ...]
    later: Int[Array | np.ndarray, " rows"]


class Rows(NamedTuple):
    """Whose each row of a slab is; −1 for padding."""

    particles: Int[np.ndarray, " rows"]
    frames: Int[np.ndarray, " rows"]
    positions: Places


@dataclass(frozen=True, eq=False)
class Cutter:
    """With inertia a state is the midpoint and the velocity of a step of `stride` frames."""

    data: Configurations
    basis: Basis
    units: Units
    cutoff: float
    lags: int = 1
    stride: int = 1

    def run(
        self,
        kernel: Callable[[Slab, Span], PyTree],
        spans: Sequence[Span],
        label: str,
        shared: bool,
    ) -> Iterator[tuple[Span, Rows, PyTree]]:
        """Slabs go to the devices in turn; and to the hosts, if they are `shared`."""
        (host, hosts), devices = host_share() if shared else (0, 1), jax.local_devices()
        own = spans[host::hosts]

        def computed(index: int) -> tuple[Span, Rows, PyTree] | None:
            if not (cut := self.cut(span := own[index])):
                return None
            slab = jax.device_put(cut[0], devices[index % len(devices)]) if devices[1:] else cut[0]
            with jax.default_matmul_precision("highest"):
                return span, cut[1], jax.tree.map(np.asarray, kernel(slab, span))

        with progress(label, len(own)) as advance:
            for found in in_order(computed, range(len(own))):
                advance(1)
                yield from [found] if found else []

    def cut(self, span: Span) -> tuple[Slab, Rows] | None:
        units, stride, ahead = self.units, self.stride, self.stride * self.basis.inertial
        halo = max(self.lags * stride, _BRIDGED)
        which, x, headings = self.data.stretch(span.first - halo, span.stop + halo + ahead)
        kinds = self.data.kinds[which]
        longest = units.longest[kinds, None]
        runs = _runs(x, longest, units.box)
        filled, directions = _bridged(x, units.box), None if headings is None else _held(headings)
        if ahead:
            steps, guessed = (
                _unless_leapt(
                    shortest(own[:, ahead:] - own[:, :-ahead], units.box) / ahead, longest
                )
                for own in (x, filled)
            )
            leapt = runs[:, ahead:] != runs[:, :-ahead]
            steps[leapt] = guessed[leapt] = np.nan
            filled, directions = filled[:, :-ahead] + guessed * ahead / 2, guessed / units.speed
        slot, frame = np.nonzero(~np.isnan(filled[:, halo:-halo, 0]))
        if not len(slot):
            return None
        order = np.argsort(kinds[slot], kind="stable")
        slot, frame = slot[order], frame[order] + halo
        here, about = filled[slot, frame], stride * np.arange(-self.lags, self.lags + 1)
        around = np.s_[slot[:, None], frame[:, None] + about]
        if ahead:
            windows = [steps[around] / units.length]
        else:
            ways = shortest(x[around] - x[slot, frame][:, None], units.box)
            windows = [_unless_leapt(ways, longest[slot] * abs(about).clip(1)) / units.length]
        windows += [] if headings is None else [headings[around]]
        for window in windows if runs.any() else ():
            window[runs[around] != runs[slot, frame][:, None]] = np.nan
        frames, pairs = frame + span.first - halo, pairs_within(here, self.cutoff, units.box, frame)
        self._require_apart(pairs, here, which[slot], frames)
        counts = np.bincount(kinds[slot], minlength=self.basis.kinds)
        each = _rounded_up(int(counts.max()))
        rows = np.arange(len(slot)) + (
            each * np.arange(len(counts)) - counts.cumsum() + counts
        ).repeat(counts)

        def spread(values: np.ndarray, fill: float, dtype: str = "f4") -> np.ndarray:
            found = np.full((each * len(counts), *values.shape[1:]), fill, dtype)
            found[rows] = values
            return found

        listed = rows[pairs.first], rows[pairs.second], pairs.apart / units.length
        columns = (
            spread(units.places(here), 0),
            spread(0 * here if directions is None else directions[slot, frame], 0),
            *(padded(own, max(CHUNK, 8 * each)) for own in listed),
            np.array(len(pairs.first), "i4"),
        )
        follows = (np.diff(slot) == 0) & (np.diff(frame) == 1)
        later = spread(np.r_[np.where(follows, rows[1:], -1), -1], -1, "i4")
        slab = Slab(Scene._make(columns), tuple(spread(own, np.nan) for own in windows), later)
        return slab, Rows(
            spread(which[slot], -1, "i8"), spread(frames, 0, "i8"), spread(here, 0, "f8")
        )

    def _require_apart(
        self, pairs: Pairs, x: Places, particles: np.ndarray, frames: np.ndarray
    ) -> None:
        """Rounded positions may meet by chance, but not more often than in one record of 10⁶."""
        squares = np.einsum("pi,pi->p", pairs.apart, pairs.apart)
        if not len(ties := np.flatnonzero(squares == 0)):
            return
        gaps = np.diff(np.unique(x[:, 0]))
        single = (x.astype("f4") == x).all() * np.spacing(np.abs(x).max().astype("f4"))
        grain = max(gaps.min(initial=np.inf), single) / self.units.length
        expected = np.sum(squares < self.units.length**2) * min(grain, 1) ** x.shape[1]
        if special.pdtrc(len(ties) - 1, expected) < 1e-6:
            first, second = pairs.first[ties[0]], pairs.second[ties[0]]
            names = (self.data.name(particles[row]) for row in (first, second))
            raise InputError(
                f"Particles {' and '.join(names)} are at one place in frame {frames[first]}, so "
                "no force between them has a direction; remove the repeated track, or mark lost "
                "points with NaN."
            )


def _rounded_up(count: int) -> int:
    """To 2ⁿ or 1.5 × 2ⁿ, so that few shapes are compiled."""
    power = max(1 << (count - 1).bit_length(), 256)
    return power * 3 // 4 if count <= power * 3 // 4 else power


def _runs(x: Movie, longest: np.ndarray, box: Box) -> Int[np.ndarray, "particles frames"]:
    """A leap begins a new one; for all, if a quarter of them and over two leap at once."""
    steps = shortest(np.diff(x, axis=1, prepend=x[:, :1]), box)
    squares = np.einsum("...i,...i->...", steps, steps)
    if not (leapt := squares > longest**2).any():
        return leapt
    joined = leapt.sum(axis=0) > np.maximum(np.sum(squares >= 0, axis=0) / 4, 2)
    return (leapt | joined).cumsum(axis=1)


def _unless_leapt(ways: np.ndarray, longest: np.ndarray) -> np.ndarray:
    """Across a gap, where no single step shows it."""
    ways[np.einsum("...i,...i->...", ways, ways) > longest**2] = np.nan
    return ways


def _last_seen(values: Movie) -> Int[np.ndarray, "particles frames"]:
    frames = np.arange(values.shape[1])
    return np.maximum.accumulate(np.where(np.isnan(values[..., 0]), -len(frames), frames), axis=1)


def _bridged(x: Movie, box: Box) -> Movie:
    """With short gaps filled by straight lines."""
    if not np.isnan(x[..., 0]).any():
        return x
    before, after = _last_seen(x), x.shape[1] - 1 - _last_seen(x[:, ::-1])[:, ::-1]
    slot, frame = np.nonzero((after > before) & (after - before <= _BRIDGED + 1))
    before, after, filled = before[slot, frame], after[slot, frame], x.copy()
    ways = shortest(x[slot, after] - x[slot, before], box)
    filled[slot, frame] = x[slot, before] + ways * ((frame - before) / (after - before))[:, None]
    return filled


def _held(headings: Movie) -> Movie:
    return np.take_along_axis(headings, _last_seen(headings).clip(0)[..., None], axis=1)
