"""Windows of the paths as they were recorded, few enough to keep in memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxthermo.data.chart import Rows
from jaxthermo.data.layout import WINDOW, Layout, lay_out
from jaxthermo.data.sharing import of_blocks
from jaxthermo.data.sources import Block, Source
from jaxthermo.data.survey import Survey, survey
from jaxthermo.data.tiles import Thinning, Tiles, cuts

ByCoordinate = Float[np.ndarray, " dim"]
Vectors = Float[np.ndarray, "*_points dim"]

_ENOUGH_POINTS, _ENOUGH_VALUES = 20_000, 200_000


class Excerpt(NamedTuple):
    """Rows of consecutive frames, NaN where missing, and the survey of all the data.

    Attributes:
        tracks: Each row's track; `starts` has its first frame.
        period: Of each coordinate; 0 where there is none.
    """

    rows: Rows
    tracks: Int[np.ndarray, " rows"]
    starts: Int[np.ndarray, " rows"]
    period: ByCoordinate
    survey: Survey

    @property
    def positions(self) -> Rows:
        return self.rows[..., : len(self.period)]

    @property
    def extent(self) -> ByCoordinate:
        return (self.survey.highest - self.survey.lowest)[: len(self.period)]

    def differences(self, order: int) -> Vectors:
        """The steps (order 1) or their changes (order 2) that were seen, each once."""
        found = differences(self.positions[:, : WINDOW + order], self.period, order)
        found = found.reshape(-1, len(self.period))
        return found[~np.isnan(found[:, 0])]


def excerpt_of(source: Source, period: ByCoordinate, seed: int = 0) -> Excerpt:
    """Survey the paths, and keep a sample of them."""
    found = survey(source)
    layout = lay_out(found, in_time=False, most_bins=1, seed=seed)
    wanted = min(200_000, max(1_500_000 // source.dim, 40 * source.dim))
    thinning = Thinning(min(1.0, wanted / found.counts.sum()), 1)
    # Residuals are compared up to three frames apart, which reads four past a window.
    rows, tracks, starts, _ = sampled_rows(source, layout, 4, thinning, np.asarray)
    rows[np.isnan(rows @ np.ones(rows.shape[2], rows.dtype))] = np.nan
    return Excerpt(rows, tracks, starts, period, found)


def sampled_rows(
    source: Source, layout: Layout, halo: int, thinning: Thinning, convert: Callable[[Rows], Rows]
) -> tuple[np.ndarray, ...]:
    """Converted windows in memory, with each one's track, first frame and fold."""

    def converted(cut: Callable[[], Tiles]) -> tuple[np.ndarray, ...]:
        batch = cut()
        real = batch.tracks >= 0
        folds = np.broadcast_to(batch.folds[:, None], real.shape)[real]
        return convert(batch.values[real]), batch.tracks[real], batch.starts[real], folds

    def of_block(block: Block) -> tuple[np.ndarray, ...]:
        own = cuts(block, layout, halo=halo, rows=32, count=64, thinning=thinning)
        return tuple(map(np.concatenate, zip(*map(converted, own), strict=True)))

    parts = filter(len, of_blocks(source, of_block))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def shortest(steps: Vectors, period: ByCoordinate) -> Vectors:
    """Make angles take the shortest way round, in place."""
    for axis in np.flatnonzero(period):
        steps[..., axis] -= period[axis] * np.round(steps[..., axis] / period[axis])
    return steps


def differences(x: Rows, period: ByCoordinate, order: int = 1) -> Rows:
    """Along the frames."""
    return np.diff(shortest(np.diff(x, axis=-2), period), order - 1, axis=-2)


def few(values: Vectors) -> Vectors:
    """Enough of them for a quantile; an odd stride visits every frame of a window."""
    return values[:: max(len(values) // _ENOUGH_POINTS, values.size // _ENOUGH_VALUES) | 1]


def typical_size(values: Vectors) -> ByCoordinate:
    """The standard deviation about 0, unmoved by exact zeros and by a few huge values.

    It is infinite for a coordinate that has only zeros, so that nothing counts as large there.
    """
    sizes = (column[column > 0] for column in np.abs(few(values)).T)
    return np.array([np.quantile(size, 0.683) if len(size) else np.inf for size in sizes], float)


def largest(values: Vectors) -> Float[np.ndarray, "*_points"]:
    """The greatest magnitude among the coordinates."""
    # NumPy reduces a short last axis slowly.
    return np.abs(np.moveaxis(values, -1, 0), order="C").max(axis=0, initial=0)
