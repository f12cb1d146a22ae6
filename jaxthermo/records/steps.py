"""Take the drift out of sampled steps, so that neither a force nor a protocol passes for noise."""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import combinations_with_replacement, islice, pairwise, starmap
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxthermo._threads import in_order
from jaxthermo.models.embedding import Sample
from jaxthermo.models.waves import harmonics, plane_waves

_MOST_CURVED, MOST_COUPLED = 12, 3
_MOST_SHAPES = 24
# The drift is rugged if, without the finest terms, the residuals' variance is this much larger.
_RUGGED = 1.4
_MOST_FRAMES = 2048
# Points. Some 50 columns of them take 3 MB in double precision.
_PIECE = 8192
_FEWEST_PATHS, _PATHS_PER_TERM, _MOST_TERMS = 8, 4, 24

Columns = Float[np.ndarray, "_columns points"]
Gram = Float[np.ndarray, "columns columns"]
Column = Float[np.ndarray, " points"]
Times = Int[np.ndarray, " points"]


class Regressed(NamedTuple):
    """What a regression leaves of the steps.

    Attributes:
        predicted: By the state alone, whatever the time.
        fine: What the smooth terms alone leave, whatever the time.
        rugged: Whether the finest terms explain much of the steps.
    """

    residuals: Float[np.ndarray, "dim points"]
    predicted: Float[np.ndarray, "dim points"]
    fine: Float[np.ndarray, "dim points"]
    rugged: bool


def unexplained(
    steps: Float[np.ndarray, "dim points"],
    states: Float[np.ndarray, "state points"],
    sample: Sample,
    times: Times | None,
    detailed: bool = True,
) -> Regressed:
    """The steps less a regression on their states, and on their rising `times` if those are given.

    The simplest terms are fitted in each frame anew, since a protocol may change at once.
    """
    linear, smooth_terms, ripples = regressors(states, sample, detailed)
    columns = linear + smooth_terms + ripples
    dim, size, rows = len(steps), len(steps) + len(columns), [*steps, *columns]
    gram = np.sum(_in_pieces(lambda piece: piece @ piece.T, rows), axis=0)
    smooth = size - len(ripples)
    rugged = bool((_variances(gram[:smooth, :smooth], dim) > _RUGGED * _variances(gram, dim)).any())
    by_smooth = np.pad(_remainder(gram[:smooth, :smooth], dim), ((0, 0), (0, len(ripples))))
    remainders = np.r_[_remainder(gram, dim), by_smooth]
    pooled, fine = np.split(np.hstack(_in_pieces(remainders.__matmul__, rows)), 2)
    if times is None:
        return Regressed(pooled, steps - pooled, fine, rugged)
    return Regressed(_in_time(rows, dim, len(linear), times), steps - pooled, fine, rugged)


def regressors(
    states: Float[np.ndarray, "state points"], sample: Sample, detailed: bool
) -> tuple[list[Column], list[Column], list[Column]]:
    """The linear terms, the smooth ones, and the finest."""
    centre, spread = sample.states.mean(axis=0), sample.states.std(axis=0) + 1e-30
    y = ((states - centre[:, None]) / spread[:, None])[sample.frequencies == 0]
    angles = (states * sample.frequencies.astype(np.float32)[:, None])[sample.frequencies > 0]
    linear = [np.ones_like(states[0]), *y, *np.cos(angles), *np.sin(angles)]
    # Each term biases the correlations by about 1 / points, against an error of 1 / √points.
    room = min(int(states.shape[1] ** 0.5 / 3), _MOST_SHAPES) * (len(states) <= MOST_COUPLED)
    couplings = [*islice(_couplings(y, angles), room * detailed)]
    ripples = [*islice(_ripples(y, angles), room * detailed - len(couplings))]
    curved = [*y**2, *y * y**2, *np.cos(2 * angles), *np.sin(2 * angles)]
    lattice = [] if sample.lattice is None else [*plane_waves(harmonics(sample, 3)[:12], states)]
    return linear, curved * (len(states) <= _MOST_CURVED) + lattice + couplings, ripples


def _couplings(y: Columns, angles: Columns) -> Iterator[Column]:
    """Products of different coordinates, which few dimensions can afford."""
    factors = [*y, *np.cos(angles), *np.sin(angles)]
    for degree in (2, 3) if len(y) + len(angles) > 1 else ():
        for chosen in combinations_with_replacement(range(len(factors)), degree):
            if len(set(chosen)) > 1:
                yield reduce(np.multiply, [factors[i] for i in chosen])


def _ripples(y: Columns, angles: Columns) -> Iterator[Column]:
    """Ever higher harmonics."""
    bent = np.arctan(y / 1.5)
    for harmonic in range(3, 13):
        for phase in (*angles * harmonic, *bent * 2 * (harmonic - 2)):
            yield from (np.cos(phase), np.sin(phase))


def _weights(gram: Gram, dim: int) -> Float[np.ndarray, "terms dim"]:
    """The first `dim` columns are regressed on the rest."""
    return np.linalg.lstsq(gram[dim:, dim:], gram[dim:, :dim], rcond=1e-10)[0]


def _variances(gram: Gram, dim: int) -> Float[np.ndarray, " dim"]:
    return np.diag(gram[:dim, :dim] - gram[:dim, dim:] @ _weights(gram, dim))


def _remainder(gram: Gram, dim: int) -> Float[np.ndarray, "dim columns"]:
    """The matrix that takes all columns to the regression's residuals."""
    return np.c_[np.eye(dim), -_weights(gram, dim).T]


def _in_pieces(function: Callable[[Columns], np.ndarray], rows: list[Column]) -> list[np.ndarray]:
    """Of so few points at a time that, in double precision, they stay in the cache."""

    def of_piece(first: int) -> np.ndarray:
        return function(np.stack([own[first : first + _PIECE] for own in rows], dtype=float))

    return [*in_order(of_piece, range(0, len(rows[0]), _PIECE))]


def _in_time(rows: list[Column], dim: int, linear: int, times: Times) -> Columns:
    """The first `dim` rows' residuals, where the next `linear` ones also come times t and t²."""
    size, t = len(rows), 2 * (times - times[0]) / max(times[-1] - times[0], 1) - 1
    terms = size - dim if np.count_nonzero(np.diff(times)) + 1 < _MOST_FRAMES else 0

    def of_piece(piece: slice) -> tuple[Columns, Column, Gram]:
        both = np.empty((size + 2 * linear, piece.stop - piece.start))
        np.stack([own[piece] for own in rows], out=both[:size])
        np.multiply(both[dim : dim + linear], t[piece], out=both[size::2])
        np.multiply(both[size::2], t[piece], out=both[size + 1 :: 2])
        gain = _by_frame(both, dim, terms, times[piece]) if terms else np.ones(1)
        return both, gain, both @ both.T

    cuts = [*np.unique(np.searchsorted(times, times[::_PIECE])), len(times)]
    pieces = [*in_order(of_piece, starmap(slice, pairwise(cuts)))]
    remainder = _remainder(np.sum([gram for _, _, gram in pieces], axis=0), dim)
    return np.hstack([remainder @ both * gain for both, gain, _ in pieces])


def _by_frame(both: Columns, dim: int, terms: int, times: Times) -> Column:
    """Project the first terms out of `both` in place, and return what restores each variance.

    A frame's fit knows nothing of later residuals, so however few its paths, it correlates none.
    """
    edges, gain = np.flatnonzero(np.r_[1, np.diff(times), 1]), np.ones(len(times))
    for first, stop in pairwise(edges):
        part, paths = both[:, first:stop], int(stop - first)
        if paths < _FEWEST_PATHS:
            continue
        design = part[dim : dim + min(paths // _PATHS_PER_TERM, terms, _MOST_TERMS)]
        levels, axes = np.linalg.eigh(design @ design.T)
        kept = levels > 1e-9 * levels[-1]
        basis = (axes[:, kept] / np.sqrt(levels[kept])).T @ design
        part -= part @ basis.T @ basis
        gain[first:stop] = np.maximum(1 - (basis**2).sum(axis=0), 1e-6) ** -0.5
    return gain
