"""Tracks that are each confined about a centre of their own, and how they are brought together.

A track less its mean is narrower than the truth, by the variance of that mean. So each centre is
drawn about the mean with that variance, which gives it back.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxthermo.data.sharing import mapped, of_blocks
from jaxthermo.data.sources import Block, Source
from jaxthermo.data.stretches import places
from jaxthermo.data.survey import Survey

_PARTS, _CHANCE = 16, 1e-3
# A mean that is less sure than this share of the variance, as in five relaxation times, is no
# centre. Means that scatter by less than the other share move the rate by less than that.
_VAGUEST, _LEAST_SCATTER = 0.45, 0.01

Centres = Float[np.ndarray, "tracks dim"]
Square = Float[np.ndarray, "dim dim"]


class Means(NamedTuple):
    """Of each part of each track, NaN if it is empty; and the variances within tracks."""

    parts: Float[np.ndarray, "tracks part dim"]
    whole: Centres
    within: Float[np.ndarray, " dim"]


def means_of(source: Source, found: Survey) -> Means:
    """One pass over all the data."""
    spans, dim = found.lasts - found.firsts + 1, source.dim

    def of_block(block: Block) -> tuple[np.ndarray, ...]:
        run, frames = places(block)
        x, tracks = block.values[: len(run), :dim] - found.lowest[:dim], block.tracks[run]
        kept = ~np.isnan(x.sum(axis=1)) & (frames < (block.firsts + block.owned)[run])
        x, tracks, frames = x[kept], tracks[kept], frames[kept]
        cells = tracks * _PARTS + (frames - found.firsts[tracks]) * _PARTS // spans[tracks]
        heads = np.flatnonzero(np.diff(cells, prepend=-1))
        return cells[heads], np.add.reduceat(np.c_[np.ones(len(x)), x, x**2], heads)

    sums = np.zeros((len(spans) * _PARTS, 1 + 2 * dim))
    for cells, own in of_blocks(source, of_block):
        sums[cells] += own
    counts, first, second = np.split(sums.reshape(len(spans), _PARTS, -1), [1, 1 + dim], axis=2)
    whole = first.sum(axis=1) / counts.sum(axis=1).clip(1)
    within = (second.sum(axis=1) - whole * first.sum(axis=1)).sum(axis=0) / counts.sum()
    parts = first / np.where(counts > 0, counts, np.nan)
    return Means(parts + found.lowest[:dim], whole + found.lowest[:dim], within)


def own_centres(
    means: Means, found: Survey, plain: Bool[np.ndarray, " dim"], steady: bool, seed: int
) -> tuple[Centres, float] | None:
    """With the share of the variance that was drawn. None unless they are confined, and apart."""
    counts, spread = found.counts, np.sqrt(means.within[plain])
    parts = (means.parts - means.whole[:, None])[counts >= _PARTS][..., plain] / spread
    if len(parts) < 2:
        return None
    if not steady:
        # A protocol moves all tracks alike.
        shared = np.nan_to_num(parts).mean(axis=0)
        left = (1 - (shared**2).mean(axis=0)).clip(1e-6) ** 0.5
        parts, spread = (parts - shared) / left, spread * left
    long_run, lag = _long_run_covariance(parts, counts[counts >= _PARTS])
    vagueness = np.diag(long_run).clip(0) * np.count_nonzero(counts) / counts.sum()
    apart = means.whole[:, plain] / spread
    apart -= counts @ apart / counts.sum()
    scatter, among = counts @ apart**2 / counts.sum(), np.count_nonzero(counts) - 1
    ratios = scatter * (among + 1) / among / vagueness.clip(1e-30)
    sure = (
        special.fdtrc(among, len(parts) * max(_PARTS // lag - 1, 1), ratios) * len(ratios) < _CHANCE
    )
    # In a free direction the tracks are moved too, which changes nothing.
    if not (sure & (vagueness < _VAGUEST) & (scatter - vagueness > _LEAST_SCATTER)).any():
        return None
    levels, axes = np.linalg.eigh(long_run * np.outer(*[vagueness < _VAGUEST] * 2))
    # Not the plain seed's numbers, from which simulated tracks may have started.
    draws = (
        np.random.default_rng([seed, len(counts)]).standard_normal(apart.shape)
        @ (axes * levels.clip(0) ** 0.5).T
    )
    centres = np.zeros_like(means.whole)
    centres[:, plain] = (
        means.whole[:, plain]
        + spread * draws / np.maximum(counts, max(levels[-1], 1))[:, None] ** 0.5
    )
    return centres, float(vagueness[vagueness < _VAGUEST].max())


def _long_run_covariance(
    parts: Float[np.ndarray, "tracks part dim"], counts: np.ndarray
) -> tuple[Square, int]:
    """That of a track's mean times its points, and the lag at which its parts are independent.

    Differences of such parts give their true variance, which needs no centre. About the track's
    own mean they vary less, by the variance of that mean.
    """
    parts = parts * np.sqrt(counts)[:, None, None]

    def product(values: np.ndarray) -> Square:
        flat = values[~np.isnan(values[..., 0])]
        return flat.T @ flat / max(len(flat), 1)

    variogram = np.array([product(parts[:, n:] - parts[:, :-n]) / 2 for n in range(1, _PARTS)])
    # The mean over all pairs of parts is their variance about the track's mean.
    pairs, about_mean = np.arange(_PARTS - 1, 0, -1), product(parts)
    first = np.max(
        1 - variogram[0].diagonal() / about_mean.diagonal().clip(1e-30) * (1 - 1 / _PARTS)
    )
    lag = int(np.clip(np.ceil(-4 / np.log(np.clip(first, 1e-3, 0.99))), 2, 10))
    return np.average(variogram[lag - 1 :], 0, pairs[lag - 1 :]) - about_mean, lag


def centred(source: Source, centres: Centres) -> Source:
    """Each track less its centre."""

    def moved(block: Block) -> Block:
        values = block.values[: block.offsets[-1]].astype(float)
        values[:, : centres.shape[1]] -= centres[block.tracks].repeat(
            np.diff(block.offsets), axis=0
        )
        return block._replace(values=values)

    return mapped(source, moved)


def anchors(centres: Centres, spread: Float[np.ndarray, " dim"]) -> Centres:
    """Centres within three standard deviations share their mean. A free origin is one too."""
    cells, place = np.unique(np.round(2 * centres / spread), axis=0, return_inverse=True)
    near = KDTree(cells).query_pairs(6, output_type="ndarray").T
    links = sparse.coo_array((np.ones(near.shape[1]), near), (len(cells),) * 2)
    groups = connected_components(links, directed=False)[1][place]
    means = (
        np.array([np.bincount(groups, own) for own in centres.T]).T / np.bincount(groups)[:, None]
    )
    return np.r_[means, 0 * means[: int(np.linalg.norm(means / spread, axis=1).min() > 6)]]
