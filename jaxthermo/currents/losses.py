"""The quadratic and cosine losses of any current, for any function `w(params, point)`."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxthermo._errors import InputError
from jaxthermo.currents.base import CurrentFunction
from jaxthermo.currents.stencils import Stencil

TrialField = Callable[[Any, Array], Array]

_compiled = partial(jax.jit, static_argnames=("w", "current", "stencil"))


@_compiled
def correlation(
    params: Any,
    windows: Array,
    dt: float,
    *,
    w: TrialField,
    current: CurrentFunction,
    stencil: Stencil,
) -> Array:
    """j[w] for each window; its mean is ⟨w·F⟩. Arguments as for `quadratic_loss`."""
    return _both_currents(params, windows, dt, w, current, stencil)[1]


@_compiled
def quadratic_loss(
    params: Any,
    windows: Array,
    dt: float,
    *,
    w: TrialField,
    current: CurrentFunction,
    stencil: Stencil,
) -> Array:
    """½|w|² − j[w] for each window. Its mean is least where w is the current's field.

    Args:
        params: Any pytree, passed on to `w`.
        windows: `(samples, stencil.width, dim)` consecutive frames.
        dt: Time between frames.
        w: `w(params, point)` for one point.
        current: Says which field is learned.
        stencil: Says how lags are combined.
    """
    fluctuation, overlap = _both_currents(params, windows, dt, w, current, stencil)
    return fluctuation / 2 - overlap


@_compiled
def cosine_loss(
    params: Any,
    windows: Array,
    dt: float,
    *,
    w: TrialField,
    current: CurrentFunction,
    stencil: Stencil,
) -> Array:
    """⟨|w|²⟩ / ⟨j[w]⟩², the uncertainty-relation loss; least at any multiple of the field."""
    fluctuation, overlap = _both_currents(params, windows, dt, w, current, stencil)
    return fluctuation.mean() / overlap.mean() ** 2


@_compiled
def cosine_scale(
    params: Any,
    windows: Array,
    dt: float,
    *,
    w: TrialField,
    current: CurrentFunction,
    stencil: Stencil,
) -> Array:
    """⟨j[w]⟩ / ⟨|w|²⟩, the factor that turns a minimiser of `cosine_loss` into the field."""
    fluctuation, overlap = _both_currents(params, windows, dt, w, current, stencil)
    return overlap.mean() / fluctuation.mean()


def merged_current(
    state: Callable[[int, int], Array],
    terms: Sequence[tuple[int, int, Any]],
    current: CurrentFunction,
    dt: Any,
) -> list[tuple[Array, Array]]:
    """A stencil's distinct points, each with its summed weight.

    `state(frame, lag)` must return the same object whenever it means the same point.
    """
    merged: dict[int, tuple[Array, Any]] = {}
    for start, lag, share in terms:
        pair = current(state(start, lag), state(start + lag, lag), lag * dt)
        for point, weight in zip(pair.points, pair.weights, strict=True):
            merged[id(point)] = point, merged.get(id(point), (point, 0))[1] + share / dt * weight
    return list(merged.values())


def _both_currents(
    params: Any,
    windows: Array,
    dt: float,
    w: TrialField,
    current: CurrentFunction,
    stencil: Stencil,
) -> tuple[Array, Array]:
    if windows.ndim != 3 or windows.shape[1] != stencil.width:
        raise InputError(
            f"windows is {windows.shape}; this stencil needs (samples, {stencil.width}, dim)."
        )

    def one(window: Array) -> tuple[Array, Array]:
        @cache
        def strided(frame: int, lag: int) -> Array:
            first, last = window[frame], window[frame + lag]
            return jnp.concatenate([(first + last) / 2, (last - first) / (lag * dt)])

        frames = list(window)
        if stencil.positions_only:
            state = strided
            squared = [(strided(start, lag), lag * share) for start, lag, share in stencil.terms]
        else:
            state = cache(lambda frame, lag: frames[frame])
            squared = [(frames[stencil.anchor], 1.0)]
        weighted = merged_current(state, stencil.terms, current, dt)
        points = {id(point): point for point, _ in [*weighted, *squared]}
        values = {key: jnp.ravel(w(params, point)) for key, point in points.items()}
        wanted, found = weighted[0][1].size, next(iter(values.values())).size
        if wanted != found:
            raise InputError(f"w returns {found} numbers, but this current needs {wanted}.")
        fluctuation = sum(share * jnp.sum(values[id(point)] ** 2) for point, share in squared)
        overlap = sum(jnp.sum(values[id(point)] * weight) for point, weight in weighted)
        return jnp.asarray(fluctuation), jnp.asarray(overlap)

    with jax.default_matmul_precision("highest"):
        return jax.vmap(one)(windows)
