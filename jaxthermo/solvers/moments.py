"""The one pass over continuous paths that the exact solver needs."""

from functools import partial
from itertools import pairwise

import jax
import numpy as np

from jaxthermo.currents.states import FrameStates
from jaxthermo.data.layout import FOLDS, WINDOW, Layout
from jaxthermo.data.tiles import Tiles
from jaxthermo.solvers.averages import Moments
from jaxthermo.solvers.devices import sum_over_hosts
from jaxthermo.solvers.products import Inputs, Integrands, tile_moments
from jaxthermo.solvers.stream import Batch, Stream, map_tiles


def sum_moments(
    stream: Stream, integrands: Integrands, inputs: Inputs, share: float = 1.0
) -> Moments:
    """Sum the moments of a `share` of the data in float64."""
    layout, lags, totals = stream.layout, integrands.scheme.lags, None
    shared = jax.device_put(inputs)
    kernel = partial(_batch_moments, integrands, stream.states, layout.by_frame, shared)
    width = inputs.features.size + 2 * integrands.noisy

    def zeros(like: Moments) -> Moments:
        return jax.tree.map(lambda a: np.zeros((FOLDS, layout.bins, *a.shape[2:])), like)

    for batch, found in stream.run(kernel, "Moments", lags=lags, width=width, share=share):
        totals = totals or zeros(found)
        _accumulate(totals, found, batch, layout)
    if totals is None:
        # Other hosts had all the work.
        tiles, frames = jax.local_device_count(), WINDOW + stream.halo(lags)
        values = np.zeros((tiles, 1, frames, len(stream.chart.columns)), "f4")
        blank = Batch(values, values[:, 0, :, 0], np.zeros(tiles, int))
        totals = zeros(jax.eval_shape(kernel, blank))
    return sum_over_hosts(totals)


def _accumulate(totals: Moments, found: Moments, batch: Tiles, layout: Layout) -> None:
    """Add each run of tiles that share a fold and a time."""
    real = np.count_nonzero(batch.tracks[:, 0] >= 0)
    frames = batch.starts[:real, :1] + np.arange(WINDOW if layout.by_frame else 1)
    keys = np.c_[batch.folds[:real], layout.bin_of(frames)]
    cuts = np.flatnonzero(np.r_[True, np.diff(keys, axis=0).any(axis=1), True])
    for first, stop in pairwise(cuts):
        fold, bins = keys[first, 0], keys[first, 1:]
        members = (np.arange(bins[0], bins[-1] + 1)[:, None] == bins).astype(np.float32)
        for total, part in zip(jax.tree.leaves(totals), jax.tree.leaves(found), strict=True):
            values = part[first:stop].sum(axis=0) if stop > first + 1 else part[first]
            values = values if len(members) == len(bins) else np.tensordot(members, values, 1)
            total[fold, bins[0] : bins[-1] + 1] += values


@partial(jax.jit, static_argnums=(0, 1, 2))
def _batch_moments(
    integrands: Integrands, states: FrameStates, by_frame: bool, inputs: Inputs, batch: Batch
) -> Moments:
    return map_tiles(partial(tile_moments, integrands, states, by_frame), inputs, batch)
