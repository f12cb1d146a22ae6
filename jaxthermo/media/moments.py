"""One pass over a movie: the products of its terms and steps, by fold and by cell of the grid."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int, PyTree

from jaxthermo._hosts import host_share
from jaxthermo._progress import progress
from jaxthermo._threads import in_order
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.movies import Film
from jaxthermo.media.fourier import Lattice
from jaxthermo.media.terms import Field, Term, evaluated
from jaxthermo.solvers.devices import map_items, sum_over_hosts

LAGS = 4
# Values of the terms in one stretch of frames, and the fewest frames that it owns.
_STRETCH_VALUES, _FEWEST_OWNED = 2**23, 4
# Steps of single sites that are multiplied at once, so that they stay in the cache.
_CACHED = 2048


@struct.dataclass
class Equations:
    """The `terms` that may drive some channels, whose noise a `filter` in space makes white.

    The filter multiplies the lattice's modes, and leaves a share `kept` of them.
    """

    terms: tuple[Term, ...] = struct.field(pytree_node=False)
    outputs: tuple[int, ...] = struct.field(pytree_node=False)
    lattice: Lattice = struct.field(pytree_node=False)
    filter: Float[np.ndarray, "*modes"] | None = None
    kept: float = 1.0

    def fields(self, frames: Array) -> tuple[Array, Array, Field, Field]:
        """The terms and the outputs, both filtered; and where sites are present, and inner."""
        terms, present, inner = evaluated(self.terms, self.lattice, frames)
        if self.filter is None:
            return terms, jnp.nan_to_num(frames[:, np.array(self.outputs)]), present, inner
        # A filter would spread the leap of a lost pixel over its neighbours, so that holds still.
        held = jax.lax.scan(
            lambda last, own: (jnp.where(jnp.isnan(own), last, own),) * 2,
            jnp.nanmean(frames, axis=0),
            frames,
        )[1]
        parts = (
            evaluated(self.terms, self.lattice, held)[0],
            jnp.nan_to_num(held[:, np.array(self.outputs)]),
        )
        terms, outputs = (self.lattice.filtered(own, self.filter) for own in parts)
        return terms, outputs, present, inner


class Regression(NamedTuple):
    """Over the inner sites, the products of a step's (mean terms, outputs' change per frame).

    Attributes:
        earlier: With the terms of the frame before, which share no noise with the step.
        own: With itself; `later` is with the next step's.
    """

    earlier: Float[np.ndarray, "*cells terms both"]
    own: Float[np.ndarray, "*cells both both"]
    later: Float[np.ndarray, "*cells both both"]
    steps: Float[np.ndarray, "*cells"]


class Moments(NamedTuple):
    """A regression for each stride, and the Stratonovich currents of all sites at each lag."""

    regressions: tuple[Regression, ...]
    currents: Float[np.ndarray, "*cells lag terms outputs"]
    counts: Float[np.ndarray, "*cells lag"]


class Stretch(NamedTuple):
    """The frames that open its steps."""

    fold: int
    start: int
    stop: int


def fold_edges(frames: int) -> Int[np.ndarray, " folds+1"]:
    """The last fold also has the frames that are too late to open a whole regression."""
    return np.r_[np.arange(FOLDS) * (frames - LAGS) // FOLDS, frames - 1]


def stretches(frames: int, values: int, share: float = 1.0) -> list[Stretch]:
    """A `share` of each fold, for frames of so many values."""
    edges, found = fold_edges(frames).tolist(), []
    wanted = max(math.ceil(share * frames / FOLDS), _FEWEST_OWNED)
    length = -(-wanted // -(-wanted // max(_STRETCH_VALUES // values, _FEWEST_OWNED)))
    for fold, (first, last) in enumerate(pairwise(edges)):
        starts = range(first, last, length)
        taken = len(starts) if share >= 1 else min(-(-wanted // length), len(starts))
        starts_taken = (starts[n * len(starts) // taken] for n in range(taken))
        found += [Stretch(fold, start, min(start + length, last)) for start in starts_taken]
    return found


def over_stretches(
    kernel: Callable[..., PyTree], film: Film, work: list[Stretch], halo: int, label: str
) -> Iterator[tuple[Stretch, PyTree]]:
    """This host's share. The kernel takes frames, and 1 for those it owns, for each device."""
    length, devices = max(stop - start for _, start, stop in work), jax.local_device_count()
    work = work[host_share()[0] :: host_share()[1]]

    def computed(first: int) -> list[tuple[Stretch, PyTree]]:
        some = work[first : first + devices]
        padded = some + some[-1:] * (devices - len(some))
        frames = np.stack([film.read(own.start, own.start + length + halo) for own in padded])
        owned = np.array([np.arange(length) < stop - start for _, start, stop in padded], "f4")
        found = jax.device_get(kernel(frames, owned))
        return [(own, jax.tree.map(lambda leaf, n=n: leaf[n], found)) for n, own in enumerate(some)]

    with progress(label, len(work)) as advance:
        for results in in_order(computed, range(0, len(work), devices), most=4):
            advance(len(results))
            yield from results


def measured(
    film: Film, equations: Equations, cell: tuple[int, ...] | None, strides: int, share: float = 1.0
) -> Moments:
    """With the folds as a first axis. Any cells are kept in single precision, to save memory."""
    work = stretches(len(film), film.mask.size * len(equations.terms), share)
    kernel, halo = partial(_moments, cell, strides, equations), max(LAGS, 1 + 2 * strides)
    devices, kind = jax.local_device_count(), "f4" if cell else float
    like = (
        jax.ShapeDtypeStruct((devices, *shape), "f4")
        for shape in ((1 + halo, film.count, *film.grid), (1,))
    )
    totals = jax.tree.map(
        lambda own: np.zeros((FOLDS, *own.shape[1:]), kind), jax.eval_shape(kernel, *like)
    )
    for stretch, found in over_stretches(kernel, film, work, halo, "Moments"):
        for total, part in zip(jax.tree.leaves(totals), jax.tree.leaves(found), strict=True):
            total[stretch.fold] += part
    return sum_over_hosts(totals)


def in_cells(fields: Array, cell: tuple[int, ...]) -> Float[Array, "*cells fields frames sites"]:
    """From `(frames, fields, *grid)`. The last cells are padded with zeros."""
    room = [(0, -size % side) for size, side in zip(fields.shape[2:], cell, strict=True)]
    fields, dim = jnp.pad(fields, [(0, 0), (0, 0), *room]), len(cell)
    sizes = [
        n for size, side in zip(fields.shape[2:], cell, strict=True) for n in (size // side, side)
    ]
    fields = fields.reshape(*fields.shape[:2], *sizes)
    fields = fields.transpose(*range(2, 2 + 2 * dim, 2), 1, 0, *range(3, 3 + 2 * dim, 2))
    return fields.reshape(*fields.shape[: dim + 2], -1)


@partial(jax.jit, static_argnums=(0, 1))
def _moments(
    cell: tuple[int, ...] | None, strides: int, equations: Equations, frames: Array, owned: Array
) -> Moments:
    dim, length = len(equations.lattice.shape), owned.shape[1]
    tile = cell or tuple(
        min(size, max(int((_CACHED / length) ** (1 / dim)), 1)) for size in equations.lattice.shape
    )

    def of_stretch(equations: Equations, stretch: tuple[Array, Array]) -> Moments:
        terms, outputs, *masks = equations.fields(stretch[0])
        parts = [
            in_cells(own, tile) for own in (terms, outputs, *(mask[:, None] for mask in masks))
        ]
        cells, sites = parts[0].shape[:dim], math.prod(tile)
        flat = [own.reshape(math.prod(cells), own.shape[dim], -1) for own in parts]
        of_tile = partial(_tile_moments, strides, sites, stretch[1].repeat(sites)[None])
        found = jax.lax.map(
            of_tile,
            flat,
            batch_size=_CACHED // (length * sites) if length * sites < _CACHED // 2 else None,
        )
        return jax.tree.map(
            lambda own: own.reshape(*cells, *own.shape[1:]) if cell else own.sum(axis=0), found
        )

    return map_items(of_stretch, equations, (frames, owned))


def _tile_moments(strides: int, sites: int, owned: Array, tile: list[Array]) -> Moments:
    """Each row holds the sites of one frame after another."""
    terms, outputs, present, inner = tile

    def at(values: Array, frame: int) -> Array:
        return values[:, frame * sites : frame * sites + owned.size]

    def step(frame: int, lag: int) -> tuple[Array, Array]:
        change = (at(outputs, frame + lag) - at(outputs, frame)) / lag
        return (at(terms, frame) + at(terms, frame + lag)) / 2, change

    regressions, currents, counts = [], [], []
    for stride in range(1, strides + 1):
        whole = math.prod((at(inner, n) for n in (0, 1, 1 + stride, 1 + 2 * stride)), start=owned)
        now, after = (jnp.concatenate(step(n, stride)) for n in (1, 1 + stride))
        kept = now * whole
        regressions.append(
            Regression._make((at(terms, 0) @ kept.T, kept @ now.T, kept @ after.T, whole.sum()))
        )
    for lag in range(1, LAGS + 1):
        (mean, change), both = step(0, lag), owned * at(present, 0) * at(present, lag)
        currents.append(mean @ (change * both).T)
        counts.append(both.sum())
    return Moments._make((tuple(regressions), jnp.stack(currents), jnp.stack(counts)))


def running(
    film: Film, equations: Equations, forces: np.ndarray, block: tuple[int, ...]
) -> np.ndarray:
    """Σ force ∘ Δoutputs of each step. `forces` are `(fold, *blocks, terms, outputs)`."""
    steps, work = np.zeros(len(film)), stretches(len(film), film.mask.size * len(equations.terms))
    for fold in range(FOLDS):
        kernel = partial(_steps, block, (equations, forces[fold % len(forces)]))
        if own := [
            stretch for stretch in work if stretch.fold == fold and stretch.stop > stretch.start
        ]:
            for (_, start, stop), found in over_stretches(kernel, film, own, 1, "Path entropy"):
                steps[start + 1 : stop + 1] = found[: stop - start]
    return sum_over_hosts(steps).cumsum()


@partial(jax.jit, static_argnums=0)
def _steps(
    block: tuple[int, ...], shared: tuple[Equations, Array], frames: Array, owned: Array
) -> Array:
    return map_items(
        lambda shared, own: frame_steps(block, shared[0], shared[1], own), shared, frames
    )


def frame_steps(block: tuple[int, ...], equations: Equations, forces: Any, frames: Array) -> Array:
    terms, outputs, present, _ = equations.fields(frames)
    changes = jnp.diff(outputs, axis=0) * (present[1:] * present[:-1])[:, None]
    means, changes = (in_cells(own, block) for own in ((terms[1:] + terms[:-1]) / 2, changes))
    found = jnp.einsum("...ko,...kts->...ots", forces, means, precision="highest") * changes
    return found.reshape(-1, *found.shape[-2:]).sum(axis=(0, 2))
