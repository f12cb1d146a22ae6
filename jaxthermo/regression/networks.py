"""Learn the fields of continuous paths with networks, on the quadratic loss of their currents."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxthermo.currents.base import CurrentFunction
from jaxthermo.currents.schemes import Stencils
from jaxthermo.currents.states import FrameStates
from jaxthermo.currents.stencils import Stencil
from jaxthermo.currents.terms import Terms, window_terms
from jaxthermo.data.excerpt import sampled_rows
from jaxthermo.data.layout import FOLDS, WINDOW, Layout
from jaxthermo.data.tiles import GOLDEN, Thinning
from jaxthermo.models.embedding import Embedding, embed
from jaxthermo.models.network import MLP
from jaxthermo.models.perceptron import module_of
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression.passes import stream_of
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.fields import LearnedField, LocalDiffusion, Square
from jaxthermo.solvers.gradient import Examples, Indices, Losses, Network, train
from jaxthermo.solvers.network_field import NetworkField, blind_members, clock_of, with_clock

# Networks train on a subsample when the data hold more numbers than this.
_MOST_VALUES = 1e8

Pairs = tuple[tuple[int, int], ...]


class _Windows(NamedTuple):
    """Rows laid end to end; each example's first frame, stencil and slice; and the stencils."""

    values: Float[np.ndarray, "frames columns"]
    places: Int[np.ndarray, " examples"]
    stencils: Int[np.ndarray, " examples"]
    slices: Int[np.ndarray, " examples"]
    shares: Float[np.ndarray, "stencil pair"]
    anchors: Int[np.ndarray, " stencil"]


class _Units(NamedTuple):
    """From states and slices to a network's inputs, and from a current to its outputs' units.

    The network learns the field less what is `known` of it.
    """

    embedding: Embedding
    clock: Float[np.ndarray, " slice"]
    times: Float[np.ndarray, " slice"]
    unscale: Square
    rough: LocalDiffusion | None
    known: LearnedField | None


@dataclass(frozen=True)
class _WindowLoss:
    """The quadratic loss, where each example brings its own stencil on the window's pairs."""

    current: CurrentFunction
    states: FrameStates
    pairs: Pairs
    width: int

    def __call__(self, network: Network, data: tuple[_Windows, _Units], batch: Indices) -> Losses:
        windows, units = data

        def terms(z: Float[Array, "frames dim"], stencil: Array, index: Array) -> Terms:
            shares = tuple((*pair, windows.shares[stencil, i]) for i, pair in enumerate(self.pairs))
            found = window_terms(z, 1.0, self.current, Stencil(shares, windows.anchors[stencil], 1))
            unscale = units.unscale
            if units.rough is not None:
                whitener = units.rough.whitener(z[0][:, None], units.times[index])[..., 0]
                unscale = unscale @ jnp.kron(whitener, whitener)
            inputs = with_clock(units.embedding(found.points.T).T, units.clock[index])
            weights = found.weights
            if units.known is not None:
                known = units.known(found.points.T, units.times[index], 0).T
                weights = weights - found.shares[:, None] * known
            return Terms(inputs, (weights[:, None] * unscale[None]).sum(2), found.shares)

        cut = partial(jax.lax.dynamic_slice_in_dim, windows.values, slice_size=self.width)
        z = self.states(jax.vmap(cut, out_axes=2)(windows.places[batch]), self.pairs[0][1])[0]
        found = jax.vmap(terms, (2, 0, 0))(z, windows.stencils[batch], windows.slices[batch])
        return found.quadratic_loss(network)


def trainer(
    model: MLP, paths: ContinuousPaths, selection: Selection, order: int
) -> Callable[..., NetworkField | None]:
    """A function that trains a field on the examples of these paths, which all fields share."""
    stream, scheme = stream_of(paths, selection.plan), selection.plan.scheme
    seed = selection.plan.options.seed
    states, layout, sequential = stream.states, stream.layout, model.schedule == "sequential"
    embedding, clock = embed(paths.sample, bent=True)[0], clock_of(layout.times, sequential)
    losses = replace(scheme, centred=scheme.centred and not sequential).losses(order)
    values = stream.points * len(stream.chart.columns) / (1 + states.lookahead)
    halo, thinning = losses[-1][1][0].width - 1, Thinning(min(1.0, _MOST_VALUES / values))
    standardise = partial(states.standardise, stream.chart)
    rows = sampled_rows(stream.source, layout, halo, thinning, standardise)
    parts = [
        (stencils[0].width, *_examples(stencils, layout, seed, rows)) for _, stencils in losses
    ]

    def field(
        current: CurrentFunction,
        scale: Square,
        *,
        rough: LocalDiffusion | None = None,
        known: LearnedField | None = None,
    ) -> NetworkField | None:
        """Networks whose outputs, times `scale`, are the field; whitened by a `rough` D, if any.

        They leave out what is `known`. None if the parallel schedule finds nothing more.
        """
        module, trained = module_of(model, len(scale)), list[PyTree]()
        units = _Units(embedding, clock, layout.times, np.linalg.inv(scale), rough, known)
        for width, pairs, windows, examples in parts:
            loss, data = _WindowLoss(current, states, pairs, width), (windows, units)
            optional = rough is None and not trained
            trained.append(
                train(model, module, embedding.size + 1, loss, data, examples, seed, optional)
            )
            if trained[0] is None:
                return None
        params = jax.tree.map(lambda *leaves: np.concatenate(leaves), *trained)
        halves, slices = jax.tree.leaves(trained[0])[0].shape[:2]
        members = blind_members(FOLDS, halves)[:, None] + halves * np.arange(len(trained))
        times, weights = layout.times[:slices], np.array([weight for weight, _ in losses])
        return NetworkField(
            embedding, times, clock[:slices], params, members, weights, scale, module
        )

    return field


def _examples(
    stencils: Stencils, layout: Layout, seed: int, rows: tuple[np.ndarray, ...]
) -> tuple[Pairs, _Windows, Examples]:
    """Each slice takes the windows of the first stencil that enough of them fit."""
    (values, tracks, starts, folds), width = rows, stencils[0].width
    stencils = stencils if layout.resolves_frames else stencils[:1]
    present = ~np.isnan(values[..., 0])
    row, frame = np.nonzero(np.all([present[:, i : i + WINDOW] for i in range(width)], axis=0))
    opens = starts[row] + frame
    counts = [np.bincount(layout.bin_of(opens + s.anchor), minlength=layout.bins) for s in stencils]
    chosen = np.argmax(np.array(counts) >= np.max(counts, axis=0) / 2, axis=0)
    uses = [
        np.flatnonzero(chosen[layout.bin_of(opens + stencil.anchor)] == index)
        for index, stencil in enumerate(stencils)
    ]
    which, window = np.repeat(np.arange(len(uses)), list(map(len, uses))), np.concatenate(uses)
    shuffled = np.random.default_rng(seed).permutation(len(window))
    which, window = which[shuffled], window[shuffled]
    slices = layout.bin_of(opens[window] + np.array([s.anchor for s in stencils])[which])
    pairs = tuple(sorted({term[:2] for stencil in stencils for term in stencil.terms}))
    shares = [[{t[:2]: t[2] for t in s.terms}.get(pair, 0) for pair in pairs] for s in stencils]
    windows = _Windows(
        values.reshape(-1, values.shape[2]),
        (row * values.shape[1] + frame)[window].astype(np.int32),
        which.astype(np.int8),
        slices.astype(np.int16),
        np.array(shares, np.float32),
        # The states of steps are formed first, and then |w|² is read at the earlier one.
        np.array([0 if s.positions_only else s.anchor for s in stencils]),
    )
    # A fifth of each half's paths validates; or, of a few long paths, a fifth of their stretches.
    units = tracks if layout.track_folds is not None else tracks + starts // (4 * WINDOW)
    halves, validates = (folds % 2).astype(int), np.zeros(len(units), bool)
    for own in (halves == 0, halves == 1):
        validates[own] = np.unique(units[own], return_inverse=True)[1] * GOLDEN % 1 < 0.2
    return pairs, windows, Examples(slices, halves[row[window]], validates[row[window]])
