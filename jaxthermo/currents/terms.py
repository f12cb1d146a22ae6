"""The body of every loss: where a window reads w, and what multiplies it there."""

from collections.abc import Callable
from functools import cache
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
        # One flat batch, since XLA differentiates a nested one half as fast.
        with jax.default_matmul_precision("highest"):
            values = w(self.points.reshape(-1, self.points.shape[2]))
        if values.size != self.weights.size:
            raise InputError(
                f"w returns {values[0].size} numbers, but this current needs "
                f"{self.weights.shape[2]}."
            )
        values = values.reshape(self.weights.shape)
        return (self.shares[..., None] * values**2).sum((1, 2)), (self.weights * values).sum((1, 2))

    def quadratic_loss(self, w: Batched) -> BySample:
        fluctuation, overlap = self.currents(w)
        return fluctuation / 2 - overlap


def window_terms(
    window: Float[Array, "width dim"], dt: float, current: CurrentFunction, stencil: Stencil
) -> Terms:
    """Each point appears once, however many lags read it."""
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
    squared, places = [(read(*at), share) for at, share in stencil._squares()], range(len(points))
    return Terms(
        jnp.stack(points),
        jnp.stack([merged.get(at, jnp.zeros(weight.size, weight.dtype)) for at in places]),
        jnp.array([sum(share for at, share in squared if at == place) for place in places]),
    )
