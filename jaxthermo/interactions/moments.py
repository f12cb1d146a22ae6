"""The pass over the particles: each current at each lag, summed over particles and frames."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo.currents.base import CurrentFunction, apply_current
from jaxthermo.dynamics.particles import Channel
from jaxthermo.interactions.basis import Basis, Scene
from jaxthermo.interactions.slabs import Cells, Cutter, Slab, Span
from jaxthermo.models.pairs import Knots
from jaxthermo.solvers.devices import sum_over_hosts


class Squares(NamedTuple):
    """Sums over rows, by fold. With inertia each lag has its own states, and so its own.

    Attributes:
        noise: What a unit of localisation noise's variance adds to the `gram` matrix.
        ageing: Without inertia, the features times their change over a step, in so many `steps`.
    """

    rows: Float[np.ndarray, "*fold _lags kind"]
    speeds: Float[np.ndarray, "*fold _lags kind"]
    gram: Float[np.ndarray, "*fold _lags kind features features"]
    noise: Float[np.ndarray, "*fold _lags kind _ _"]
    steps: Float[np.ndarray, "*fold _lags kind"]
    ageing: Float[np.ndarray, "*fold _lags kind _ _"]


class Currents(NamedTuple):
    """Sums over the pairs of frames at each lag, by cell.

    Attributes:
        changes: Their squares, along each axis.
        features: The drift's current, and then each term of the velocity's.
    """

    pairs: Float[np.ndarray, "*cell lags kind"]
    changes: Float[np.ndarray, "*cell lags kind dim"]
    features: Float[np.ndarray, "*cell lags kind terms features"]


class Moments(NamedTuple):
    """Of one channel, in standard units."""

    squares: Squares
    currents: Currents

    def by_cell(self, members: Float[np.ndarray, "set fold"]) -> Float[np.ndarray, "set cell"]:
        """Sets of folds, as the cells in them."""
        return members.repeat(len(self.currents.pairs) // len(self.squares.rows), axis=1)


def measure(
    cutter: Cutter,
    knots: Knots,
    cells: Cells,
    spans: Sequence[Span],
    lags: Sequence[int],
    jitter: float = 0.0,
) -> list[Moments]:
    """By channel. `jitter` is the size of the noise, if the Gram matrix's share of it is wanted."""
    if not cutter.basis.inertial:
        return _summed(replace(cutter, lags=len(lags)), knots, cells, spans, jitter)
    each = [_summed(replace(cutter, stride=lag), knots, cells, spans, 0.0) for lag in lags]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *each)


def _summed(
    cutter: Cutter, knots: Knots, cells: Cells, spans: Sequence[Span], jitter: float
) -> list[Moments]:
    basis, half = cutter.basis, cutter.units.half / cutter.units.length
    gains = np.where(
        basis.periodic, 2 * np.pi * cutter.units.length / cutter.units.box.clip(1e-300), 1 / half
    )
    totals = [_zeros(basis, channel, cells, cutter.lags, bool(jitter)) for channel in basis.motion]

    def kernel(slab: Slab, span: Span) -> list[Moments]:
        shifts = None
        if jitter:
            drawn = np.random.default_rng(span.first).normal(0, jitter, slab.scene.places.shape)
            shifts = drawn.astype("f4"), (drawn * gains).astype("f4")
        return _of_slab(basis, knots, float(cutter.stride), slab, shifts)

    for span, _, found in cutter.run(kernel, spans, "Moments", shared=True):
        for total, own in zip(totals, found, strict=True):
            for sums, parts, index in zip(
                total, own, (span.cell // cells.each, span.cell), strict=True
            ):
                for whole, part in zip(sums, parts, strict=True):
                    whole[index] += part
    for squares, _ in totals:
        squares.noise[...] /= jitter**2 or 1
    return sum_over_hosts(totals)


def _zeros(basis: Basis, channel: Channel, cells: Cells, lags: int, noisy: bool) -> Moments:
    size, terms = basis.size(channel), 2 + channel.inertial
    by_fold, by_cell = (cells.folds, 1, basis.kinds), (cells.folds * cells.each, lags, basis.kinds)
    squares = (), (), (size, size), (size * noisy,) * 2, (), (size * (not channel.inertial),) * 2
    return Moments(
        Squares(*(np.zeros(by_fold + own) for own in squares)),
        Currents(*(np.zeros(by_cell + own) for own in ((), (basis.dim,), (terms, size)))),
    )


@partial(jax.jit, static_argnums=0)
def _of_slab(
    basis: Basis, knots: Knots, stride: float, slab: Slab, shifts: tuple[Array, Array] | None
) -> list[Moments]:
    def by_kind(values: Array, axes: int) -> Array:
        """The first `axes` become the kind and one axis to sum over."""
        return values.reshape(basis.kinds, -1, *values.shape[axes:])

    found = []
    for channel, window in zip(basis.motion, slab.windows, strict=True):
        lags, window = window.shape[1] // 2, jnp.asarray(window)
        seen = ~jnp.isnan(window[:, lags, :1, None])
        by_row = basis.features(channel, knots, slab.scene) * seen
        features = by_kind(by_row, 2)
        steps = ~jnp.isnan(window[:, lags + 1, 0]) & (slab.later >= 0)
        noise = aged = features[:, :, :0]
        if not channel.inertial:
            aged = by_kind((by_row[slab.later] - by_row) * steps[:, None, None], 2)
        if shifts:
            moved = [
                basis.features(channel, knots, _moved(slab.scene, *shifts, s)) for s in (1, -1)
            ]
            noise = by_kind((moved[0] - moved[1]) * seen / 2, 2)
        weights = jax.vmap(partial(_weights, channel, stride))(window)
        changes = window[:, lags + 1 :] - window[:, lags, None]
        pairs, speeds = ~jnp.isnan(changes[..., 0]), jnp.nansum(window[:, lags] ** 2, axis=1)
        sums = by_kind(weights.reshape(-1, basis.dim, lags * weights.shape[3]), 2).mT @ features
        squares = (
            *(by_kind(own, 1).sum(axis=1)[None] for own in (seen[:, 0, 0], speeds)),
            *((own.mT @ own)[None] for own in (features, noise)),
            by_kind(steps, 1).sum(axis=1)[None],
            (features[:, :, : aged.shape[2]].mT @ aged)[None],
        )
        currents = (
            *(jnp.nansum(by_kind(own, 1), axis=1).swapaxes(0, 1) for own in (pairs, changes**2)),
            sums.reshape(basis.kinds, lags, -1, sums.shape[2]).swapaxes(0, 1),
        )
        found.append(Moments(Squares._make(squares), Currents._make(currents)))
    return found


def _moved(scene: Scene, shifts: Array, of_places: Array, sign: int) -> Scene:
    apart = scene.apart + sign * (shifts[scene.second] - shifts[scene.first])
    return scene._replace(places=scene.places + sign * of_places, apart=apart)


def _weights(
    channel: Channel, stride: float, window: Float[Array, "frames dim"]
) -> Float[Array, "dim lags terms"]:
    """What multiplies a row's features: as the start of a later pair, and the end of an earlier."""
    lags, dim = len(window) // 2, window.shape[1]
    states = jnp.c_[0 * window, window] if channel.inertial else window

    def of_lag(current: CurrentFunction, earlier: Array, later: Array) -> Array:
        starts = apply_current(current, states[lags], later, stride).at_start
        ends = apply_current(current, earlier, states[lags], stride).at_end
        whole = [jnp.isfinite(own + states[lags]).all() for own in (later, earlier)]
        parts = [
            jnp.where(seen, w, 0)
            for own, seen in zip((starts, ends), whole, strict=True)
            for w in own
        ]
        return sum(parts[1:], parts[0]).reshape(-1, dim)

    both = states[:lags][::-1], states[lags + 1 :]
    terms = [jax.vmap(partial(of_lag, current))(*both) for current in channel.currents]
    return jnp.concatenate(terms, axis=1).transpose(2, 0, 1)
