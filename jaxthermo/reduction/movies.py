"""Whether a movie shows an object with a few motions, and what those are."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo._hosts import in_turns
from jaxthermo._progress import progress
from jaxthermo.data.movies import Film
from jaxthermo.reduction.lasting import Sample, lasting
from jaxthermo.reduction.modes import Reduction
from jaxthermo.reduction.paths import WHITE
from jaxthermo.reduction.surface import FEWEST_FRAMES, coordinates

# Values in the sample, in one of its frames, and in one stretch that is read.
_VALUES, _FRAME_VALUES, _STRETCH_VALUES = 2**25, 2**13, 2**23
_MOST_FRAMES, _RUNS = 2**16, 16
# Of the pixels of a frame.
_MISSING = 0.02
# The fit of the motions needs so many frames, and an object has at most one for so many sites.
_FEWEST_FRAMES, _SITES_EACH = 200, 4


class Filmed(NamedTuple):
    """The modes of the pixels, which are first averaged in bins of this `side`."""

    modes: Reduction
    side: int

    def amplitudes(self, film: Film) -> Float[np.ndarray, "frames modes"]:
        length = max(_STRETCH_VALUES // film.mask.size // film.count, 1)

        def of_stretch(start: int) -> list[np.ndarray]:
            x = _binned(film, start, min(start + length, len(film)), self.side)
            return [self.modes.amplitudes(_filled(x, self.modes.centre))]

        tasks = (lambda start=start: of_stretch(start) for start in range(0, len(film), length))
        return np.concatenate([own for (own,) in in_turns(tasks)])

    def on_sites(
        self, values: Float[np.ndarray, "_batch bins"], film: Film
    ) -> Float[np.ndarray, "batch channels *grid"]:
        """Each bin's value at each of its sites."""
        shape = [-(-size // self.side) for size in film.grid]
        bins = np.arange(math.prod(shape)).reshape(shape)
        bins = bins[np.ix_(*(np.arange(size) // self.side for size in film.grid))]
        return values.reshape(*values.shape[:-1], film.count, -1)[..., bins]


@progress("Looking for an object")
def filmed(film: Film, insist: bool) -> Filmed | None:
    """None if D has more than a few directions, as a medium's has."""
    if len(film) < _FEWEST_FRAMES and not insist:
        return None
    side = next(
        n
        for n in range(1, max(film.grid) + 1)
        if film.count * math.prod(-(-size // n) for size in film.grid) <= _FRAME_VALUES
    )
    sample, centre = _sample(film, side)
    found = lasting(sample, np.ones(len(centre)), floor=0.25)
    if not len(found.filters):
        return None
    # A short movie cannot show that what lasts beside the first components is a function of them.
    if len(sample.values) < FEWEST_FRAMES and found.persistence > WHITE and not insist:
        return None
    kept = coordinates(sample, (sample.values @ found.filters.T.astype("f4")).astype(float))
    if kept is None or (_SITES_EACH * len(kept) > film.mask.sum() and not insist):
        return None
    return Filmed(Reduction.of(sample, centre, found, kept), side)


def _sample(film: Film, side: int) -> tuple[Sample, np.ndarray]:
    """Runs of frames from all over the movie, and their mean."""
    size = _binned(film, 0, 1, side).size
    length = (
        min(
            len(film),
            _MOST_FRAMES,
            _VALUES // size,
            8 * _VALUES // film.mask.size // film.count + _FEWEST_FRAMES,
        )
        // _RUNS
    )
    frames = (np.arange(_RUNS)[:, None] * (len(film) // _RUNS) + np.arange(length)).ravel()
    x = np.concatenate(
        [_binned(film, start, start + length, side) for start in frames[::length].tolist()]
    )
    seen = np.isfinite(x)
    centre = np.sum(x, axis=0, where=seen, dtype=float) / seen.sum(axis=0).clip(1)
    x = _filled(x, centre)
    rows = np.flatnonzero(np.isfinite(x[:, 0]))
    return Sample((x[rows] - centre).astype("f4"), np.diff(frames[rows], prepend=-2) == 1), centre


def _binned(film: Film, start: int, stop: int, side: int) -> Float[np.ndarray, "frames bins"]:
    """Sites outside the mask count as 0."""
    x = replace(film, mask=np.ones(film.grid, bool)).read(start, stop)
    if not film.mask.all():
        x[:, :, ~film.mask] = 0
    for axis in range(2, x.ndim) if side > 1 else ():
        starts = np.arange(0, x.shape[axis], side)
        x = np.add.reduceat(x, starts, axis) / np.float32(side)
    return x.reshape(len(x), -1)


def _filled(x: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A few missing pixels take their mean; a frame that lacks more is a gap."""
    if not (missing := np.isnan(x)).any():
        return x
    return np.where(
        missing.mean(axis=1, keepdims=True) > _MISSING,
        np.nan,
        np.where(missing, centre.astype("f4"), x),
    )
