"""The body of every loss: where a window reads w, and what multiplies it there."""

from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxthermo._errors import InputError
from jaxthermo.currents.base import CurrentFunction, State, Weight, apply_current
from jaxthermo.currents.stencils import Stencil

BySample = Float[Array, " samples"]
Batched = Callable[[Float[Array, "batch dim"]], Float[Array, "batch ..."]]


class Terms(NamedTuple):
    """j[w] = Σ `weights` · w(`points`), and |w|² = Σ `shares` |w(`points`)|²."""

    points: Float[Array, "*samples points dim"]
    weights: Float[Array, "*samples points outputs"]
    shares: Float[Array, "*samples points"]

    def currents(self, w: Batched) -> tuple[BySample, BySample]:
        """|w|² and j[w] for each window."""
        fluctuations, overlaps = [], []
        # Point by point, since XLA sums over a short axis several times more slowly.
        for points, weights, shares in zip(*(part.swapaxes(0, 1) for part in self), strict=True):
            with jax.default_matmul_precision("highest"):
                values = w(points).reshape(len(points), -1)
            if values.shape != weights.shape:
                raise InputError(
                    f"w returns {values.shape[1]} numbers, but this current needs "
                    f"{weights.shape[1]}."
                )
            fluctuations.append(shares * (values**2).sum(1))
            overlaps.append((weights * values).sum(1))
        return reduce(jnp.add, fluctuations), reduce(jnp.add, overlaps)

    def quadratic_loss(self, w: Batched) -> BySample:
        fluctuation, overlap = self.currents(w)
        return fluctuation / 2 - overlap


def window_terms(
    window: Float[Array, "width dim"], dt: float, current: CurrentFunction, stencil: Stencil
) -> Terms:
    """Each point appears once, however many lags read it, and not at all if none does."""
    points: list[State] = []

    def place(point: State) -> int:
        points.append(point)
        return len(points) - 1

    @cache
    def read(frame: int, stride: int) -> int:
        state, last = window[frame], window[frame + stride]
        if stride:
            state = jnp.concatenate([(state + last) / 2, (last - state) / (stride * dt)])
        return place(state)

    merged: dict[int, Weight] = {}
    for start, lag, share in stencil.terms:
        stride = lag * stencil.positions_only
        first, last = read(start, stride), read(start + lag, stride)
        applied = apply_current(current, points[first], points[last], lag * dt)
        for at, weight in applied.terms(first, last, place):
            merged[at] = merged.get(at, 0) + share / dt * weight.ravel()
    squared = [(read(*at), share) for at, share in stencil._squares()]
    places = sorted({*merged, *(at for at, _ in squared)})
    return Terms(
        jnp.stack([points[at] for at in places]),
        jnp.stack([merged.get(at, jnp.zeros(weight.size, weight.dtype)) for at in places]),
        jnp.array([sum(share for at, share in squared if at == place) for place in places]),
    )
