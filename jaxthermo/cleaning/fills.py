"""Find the frames that software made up, and make them gaps again.

A held frame has a step of zero, and a point on a straight line has a change of step of zero.
Rounding makes zeros too, but no more of them than of the values next to zero.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.data.excerpt import (
    ByCoordinate,
    Excerpt,
    Vectors,
    differences,
    few,
    largest,
    typical_size,
)
from jaxthermo.data.sharing import mapped
from jaxthermo.data.sources import Block, Source

# What may count as zero, in standard deviations. A line that was rounded in print needs the most.
_EXACT = (1e-4,)
_ROUNDED = tuple(np.geomspace(1e-4, 0.1, 10))
_TIMES_CHANCE = 4
_FEWEST, _LEAST_SHARE = 8, 1e-3
# Where one value takes more of the steps than this, the pixels are too coarse to tell.
_COARSE = 0.15


class Fills(NamedTuple):
    """For each coordinate, the step of a `held` frame and the bend of a `straight` line, at most.

    Either is empty if the data have no such frames.
    """

    held: tuple[float, ...] = ()
    straight: tuple[float, ...] = ()

    def made_up(
        self, x: Float[np.ndarray, "*rows frames dim"], period: ByCoordinate, order: int
    ) -> Bool[np.ndarray, "*rows frames"]:
        """The frames that are held (order 1), or that lie on a straight line (order 2)."""
        found = np.zeros(x.shape[:-1], bool)
        if limit := self[order - 1]:
            flat = largest(differences(x, period, order) / np.array(limit)) <= 1
            found[..., 1 : 1 + flat.shape[-1]] = flat
        return found

    def emptied(self, excerpt: Excerpt) -> Excerpt:
        rows = excerpt.rows.copy()
        for order in (1, 2):
            rows[self.made_up(excerpt.positions, excerpt.period, order)] = np.nan
        return excerpt._replace(rows=rows)


def find_fills(excerpt: Excerpt) -> Fills:
    """How gaps were filled, if they were."""
    fills = Fills(_zero(excerpt.differences(1), _EXACT))
    rest = fills.emptied(excerpt) if fills.held else excerpt
    return fills._replace(straight=_zero(rest.differences(2), _ROUNDED))


def is_resampled(excerpt: Excerpt, fills: Fills) -> bool:
    """Whether frames were made up throughout, so that there are no true steps to go back to."""
    if not any(fills):
        return False
    return len(fills.emptied(excerpt).differences(1)) < 0.05 * len(excerpt.differences(1))


def without_fills(source: Source, fills: Fills, period: ByCoordinate) -> Source:
    def emptied(block: Block) -> Block:
        x = block.values[:, : source.dim]
        held, straight = (fills.made_up(x, period, order) for order in (1, 2))
        held[block.offsets[:-1]] = False
        straight[block.offsets[:-1]] = straight[block.offsets[1:] - 1] = False
        return block._replace(values=np.where((held | straight)[:, None], np.nan, block.values))

    return mapped(source, emptied) if any(fills) else source


def plateau_share(excerpt: Excerpt) -> float:
    """The share of steps that a median filter made zero; 0 if there was no such filter.

    It flattens the turning points, whereas frames are held whichever way the path goes.
    """
    steps = excerpt.differences(1)
    for axis in np.flatnonzero((steps == 0).mean(axis=0) > _LEAST_SHARE)[:8]:
        if not _zero(steps[:, [axis]], _EXACT):
            continue
        signs = np.sign(differences(excerpt.positions[..., [axis]], excerpt.period[[axis]]))[..., 0]
        row, frame = np.nonzero(signs)
        products = signs[row, frame][1:] * signs[row, frame][:-1]
        known = (np.diff(row) == 0) & ~np.isnan(products)
        turns, paused = products[known] < 0, np.diff(frame)[known] > 1
        if min(paused.sum(), (~paused).sum()) >= _FEWEST:
            direct, margin = turns[~paused].mean(), 0.1 + 1.5 / np.sqrt(paused.sum())
            if direct < 0.42 and turns[paused].mean() > direct + margin:
                return float((steps[:, axis] == 0).mean())
    return 0.0


def _zero(values: Vectors, widths: tuple[float, ...]) -> tuple[float, ...]:
    """Each coordinate's tolerance, if far more values are zero in all at once than chance gives."""
    scale = typical_size(values)
    fewest = max(_FEWEST, _LEAST_SHARE * len(values))
    if np.count_nonzero(largest(values / scale) <= widths[-1]) < fewest or np.isinf(scale).all():
        return ()
    scaled = values / scale
    finest = np.argmax([len(np.unique(column.round(4))) for column in few(scaled).T])
    lead, rest = scaled[:, finest], largest(np.delete(scaled, finest, axis=1))
    usual = np.sort(few(lead[np.abs(lead) > _EXACT[0]]))
    if _densest(usual, _EXACT[0]) > _COARSE * len(usual):
        return ()
    near = np.flatnonzero(rest <= widths[-1])
    near = near[np.argsort(lead[near])]
    lead, rest, best, most = lead[near], rest[near], 0.0, 0.0
    for width in widths:
        flat = np.abs(lead) <= width
        zeros = lead[flat & (rest <= width)]
        if len(zeros) < fewest or not _is_rounding(zeros / width):
            continue
        chance = _densest(lead[~flat & (rest <= width)], width)
        if len(zeros) >= _TIMES_CHANCE * chance + fewest and len(zeros) - 2 * chance > most:
            best, most = width, len(zeros) - 2 * chance
    return tuple(np.where(np.isinf(scale), 1.0, best * scale).tolist()) if best else ()


def _densest(ordered: Float[np.ndarray, " values"], width: float) -> int:
    """The most values within `width` of any one place."""
    reached = np.searchsorted(ordered, ordered + 2 * width, side="right")
    return int((reached - np.arange(len(ordered))).max(initial=0))


def _is_rounding(errors: Float[np.ndarray, " values"]) -> bool:
    """Rounding errors take a few values; the small steps of a stuck particle take any."""
    counts = np.bincount(np.round(200 * np.abs(errors)).astype(int))
    return bool(np.sort(counts)[-4:].sum() > 0.7 * len(errors))
