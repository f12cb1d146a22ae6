"""The moments of one tile, as a few matrix products that all lags and currents share."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxthermo.currents.base import AppliedCurrent, Field, apply_current
from jaxthermo.currents.schemes import Scheme
from jaxthermo.currents.states import FrameStates
from jaxthermo.data.layout import FOLDS, WINDOW
from jaxthermo.models.features import AnyFeatures
from jaxthermo.solvers.averages import Moments
from jaxthermo.solvers.stream import Batch

_MEMORY_BYTES = 300e6
# Products with at least so many rows and columns are ruled by arithmetic rather than by memory.
_WIDE = 48

# A view is the tile's states as one lag sees them; only from positions do the lags differ.
ByFrame = Float[Array, "view frames *item rows"]
ByPair = Float[Array, "view frames pair _outputs rows"]
Factor = Float[Array, "frames *batch _columns rows"]
Offsets = Int[np.ndarray, "view pair"]


class Integrands(NamedTuple):
    """A pass sums these fields' currents for a scheme; noise drives the last `noisy` entries."""

    fields: tuple[Field, ...]
    scheme: Scheme
    noisy: int

    def most_bins(self, features: int) -> int:
        """How many bins of time the moments have memory for."""
        grams = len(self.scheme.products) ** 0.5 * features**2
        terms = sum(field.terms for field in self.fields)
        currents = self.scheme.lags * self.noisy * (features * terms + self.noisy)
        return max(int(_MEMORY_BYTES / (FOLDS * 8 * (grams + currents))), 4)


class Inputs(NamedTuple):
    """The functions that a pass evaluates. Those learned earlier take `(z, t, fold)`.

    Attributes:
        features: Of the state, followed by any covariates.
        whitener: Returns a matrix at each point, which multiplies weights and increments.
        covariates: Returns further coordinates.
    """

    features: AnyFeatures
    whitener: Callable[..., Array] | None = None
    covariates: Callable[..., Array] | None = None


class _Pairs(NamedTuple):
    """The frames, past each of a window's, between which currents are taken for each `lag`."""

    first: Offsets
    last: Offsets
    lag: Offsets

    @classmethod
    def of(cls, scheme: Scheme, views: int) -> "_Pairs":
        lags = range(1, scheme.lags + 1)
        steps = [(i, i + 1, lag) for lag in lags[1:] for i in range(lag * scheme.gappy)]
        return cls(*np.reshape([*((0, lag, lag) for lag in lags), *steps], (views, -1, 3)).T.mT)

    def by_lag(self, sums: Float[Array, "window view*pair features outputs"]) -> Array:
        """With gaps, a lag's single steps are taken off its current."""
        belongs = self.lag.ravel() == np.arange(1, self.lag.max() + 1)[:, None]
        signs = belongs * np.where(self.last - self.first == self.lag, 1, -1).ravel()
        return sums if len(signs) == self.lag.size else jnp.einsum("kp,lpfo->lkfo", signs, sums)


class _Tile(NamedTuple):
    """States with what is evaluated at them; the features are zero where a state is missing.

    Attributes:
        features: In blocks.
        whole: 1 where a window's frame opens a pair that counts, for each lag from 0.
    """

    z: ByFrame
    features: list[ByFrame]
    whitener: ByFrame | None
    whole: Float[Array, "lag window 1 rows"]


def tile_moments(
    integrands: Integrands, states: FrameStates, by_frame: bool, inputs: Inputs, batch: Batch
) -> PyTree:
    """The `Moments` for each frame of the window, or summed over them."""
    fields, scheme, noisy = integrands
    tile = _evaluated(scheme, states, inputs, batch)
    pairs = _Pairs.of(scheme, len(tile.z))
    opening, closing = (
        _currents(fields, tile, inputs.features, pairs, at_end, by_frame)
        for at_end in (False, True)
    )
    currents = {
        field.name: pairs.by_lag(reduce(jnp.add, opening[field.name] + closing[field.name]))
        for field in fields
    }
    lags = np.arange(1, scheme.lags + 1)
    views, frames = (lags - 1) % len(tile.z), np.arange(WINDOW)[:, None]
    steps = (tile.z[views, frames + lags] - tile.z[views, frames])[..., -noisy:, :]
    if tile.whitener is not None:
        steps = _whitened(tile.whitener[views, frames], steps, 1)
    steps = steps * tile.whole[1:].swapaxes(0, 1)
    counts, grams = tile.whole.sum(axis=(2, 3)).T, []
    for lag, apart in scheme.products:
        values = [block[max(lag - 1, 0) % len(tile.z)] for block in tile.features]
        left = [own[:WINDOW] * tile.whole[lag] if lag else own[:WINDOW] for own in values]
        right = [own[apart : apart + WINDOW] for own in values] if apart else left
        grams.append(_symmetric(left, right, by_frame))
    counts, halves = counts if by_frame else counts.sum(axis=0)[None], _blocks(steps)
    spread = _symmetric(halves, halves, by_frame)
    gram_counts = counts[:, np.array(scheme.products)[:, 0]]
    return Moments._make((jnp.stack(grams, axis=1), gram_counts, currents, counts[:, 1:], spread))


def _evaluated(scheme: Scheme, states: FrameStates, inputs: Inputs, batch: Batch) -> _Tile:
    frames, lags = WINDOW + scheme.lags, range(1, scheme.lags + 1 if states.lookahead else 2)
    views = [states(jnp.asarray(batch.values), lag) for lag in lags]
    z, present = (
        jnp.stack([part[:frames] for part in parts]) for parts in zip(*views, strict=True)
    )

    def everywhere(function: Callable[..., Array]) -> ByFrame:
        of_view = jax.vmap(function, (0, 0, None))
        return jax.vmap(lambda view: of_view(view, batch.times[:frames], batch.folds))(z)

    whitener, covariates = (part and everywhere(part) for part in inputs[1:])
    joined = z if covariates is None else jnp.concatenate([z, covariates], axis=2)
    whole = [present[0, :WINDOW]]
    for lag in range(1, scheme.lags + 1):
        own = present[(lag - 1) % len(z)]
        whole.append((whole[-1] if scheme.gappy else own[:WINDOW]) * own[lag : lag + WINDOW])
    values = _blocks(jax.vmap(jax.vmap(inputs.features))(joined))
    return _Tile(z, [block * present for block in values], whitener, jnp.stack(whole))


def _currents(
    fields: tuple[Field, ...],
    tile: _Tile,
    features: AnyFeatures,
    pairs: _Pairs,
    at_end: bool,
    by_frame: bool,
) -> dict[str, list[Float[Array, "window view*pair features outputs"]]]:
    """The terms that read w at the pairs' ends, or all the others.

    Pairs are lined up by the frame where w is read, so that one product serves all that read it.
    """
    offsets = pairs.last if at_end else pairs.first
    leads = offsets - offsets.min(axis=1, keepdims=True)
    count, views = WINDOW + leads.max(), np.arange(len(offsets))[:, None, None]
    opens = np.arange(count)[:, None] - leads[:, None]
    owned, opens = (opens >= 0) & (opens < WINDOW), opens.clip(0, WINDOW - 1)
    start, end = (tile.z[views, opens + own[:, None]] for own in (pairs.first, pairs.last))
    mask = tile.whole[pairs.lag[:, None], opens] * owned[..., None, None]

    def lined_up(values: ByFrame) -> ByFrame:
        return jnp.stack(
            [own[at : at + count] for own, at in zip(values, offsets.min(axis=1), strict=True)]
        )

    frames = np.arange(WINDOW)[:, None] + leads.ravel()
    found: dict[str, list[Array]] = {field.name: [] for field in fields}

    def add(blocks: list[ByPair], named: dict[str, ByPair]) -> None:
        weights = jnp.concatenate(list(named.values()), axis=3)
        flat = weights.reshape(*blocks[0].shape[:3], -1, weights.shape[4]).swapaxes(0, 1)
        parts = [_products(own.swapaxes(0, 1), flat, by_frame).mT for own in blocks]
        sums = jnp.concatenate(parts, axis=-1)
        sums = sums.reshape(len(sums), leads.size, weights.shape[3], -1).mT
        sums = sums[frames, np.arange(leads.size)] if by_frame else sums
        cuts = np.cumsum([own.shape[3] for own in named.values()])[:-1]
        for name, own in zip(named, jnp.split(sums, cuts, axis=3), strict=True):
            found[name].append(own)

    def weighted(weights: ByPair, field: Field) -> ByPair:
        if tile.whitener is not None:
            weights = _whitened(lined_up(tile.whitener)[:, :, None], weights, field.rank)
        return weights * mask

    shared, durations = {}, jnp.asarray(pairs.last - pairs.first, start.dtype)
    alike = {f.name: f.opens_as for f in fields if f.opens_as and f.opens_as[0] in found}
    alike = {} if at_end else alike
    for field in fields:
        applied = _applied(field, start, end, durations)
        if field.name not in alike and (own := applied.at_end if at_end else applied.at_start):
            shared[field.name] = weighted(reduce(jnp.add, own), field)
        for points, weights in () if at_end else applied.elsewhere:
            values = jnp.vectorize(features, signature="(z,r)->(f,r)")(points)
            add(_blocks(values), {field.name: weighted(weights, field)})
    if shared:
        add([lined_up(block)[:, :, None] for block in tile.features], shared)
    for name, (other, factor) in alike.items():
        found[name].append(factor * found[other][-1])
    return found


def _applied(field: Field, start: ByPair, end: ByPair, durations: Array) -> AppliedCurrent:
    assert field.current is not None
    of_pair = jax.vmap(partial(apply_current, field.current), (1, 1, None), 1)
    return jax.vmap(jax.vmap(jax.vmap(of_pair), (0, 0, None)))(start, end, durations)


def _whitened(matrix: Float[Array, "*batch noisy noisy rows"], weights: Array, rank: int) -> Array:
    if rank == 1:
        return (matrix * weights[..., None, :, :]).sum(axis=-2)
    square = weights.reshape(*weights.shape[:-2], 1, *matrix.shape[-3:])
    left = (matrix[..., None, :] * square).sum(axis=-3)
    return (left[..., None, :, :] * matrix[..., None, :, :, :]).sum(axis=-2).reshape(weights.shape)


def _products(left: Factor, right: Factor, by_frame: bool) -> Float[Array, "_frames *batch i j"]:
    """Summed over the rows, and over the frames unless those are kept apart."""
    if not by_frame and min(left.shape[-2], right.shape[-2]) >= _WIDE:
        left, right = _in_one_frame(left), _in_one_frame(right)
    found = jnp.einsum("...ir,...jr->...ij", left, right)
    return found if by_frame else found.sum(axis=0, keepdims=True)


def _symmetric(
    left: list[Factor], right: list[Factor], by_frame: bool
) -> Float[Array, "_frames *batch i i"]:
    """The symmetric part of the product of two sides, which come in blocks."""
    rows: list[list[Array]] = []
    for i, own in enumerate(left):
        known = [row[i].mT for row in rows] if left is right else []
        rows.append(known + [_products(own, other, by_frame) for other in right[len(known) :]])
    found = jnp.block(rows)
    return found if left is right else (found + found.mT) / 2


def _blocks(values: Factor) -> list[Factor]:
    """Many columns are halved, so that symmetry can give a quarter of their Gram matrix."""
    half = values.shape[-2] // 16 * 8
    return [values] if half < _WIDE else jnp.split(values, [half], axis=-2)


def _in_one_frame(values: Factor) -> Factor:
    return jnp.moveaxis(values, 0, -2).reshape(1, *values.shape[1:-1], -1)
