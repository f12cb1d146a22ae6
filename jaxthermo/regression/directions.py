"""Learn the directions of a drift's units: guess them from the density, and then train them."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo.models.embedding import whitener
from jaxthermo.models.units import Units, Weights
from jaxthermo.regression.growth import Law, Steps, padded, selected, with_singles

_ICA_POINTS, _ICA_ROUNDS = 2**16, 100
BATCH, _LEARNING_RATE, _STEPS = 1024, 0.01, 2500
# Combinations of features with less than this share of their squares are not sped up.
_DAMPING = 1e-2
# The correlation from which on two directions count as one.
_PARALLEL = 0.98


def independent(units: Units, data: Steps, rng: np.random.Generator) -> Weights:
    """Directions of unit spread, as unlike a Gaussian as can be: Hyvärinen's FastICA.

    Parts of a system that were mixed by a change of coordinates come apart along them.
    """
    y = np.hstack([*jax.vmap(units.inputs)(data.first(_ICA_POINTS).states)])[1:]
    mean, white = y.mean(axis=1), whitener(np.cov(y))
    start = rng.standard_normal(white.shape)
    rows = np.asarray(_fast_ica(white @ (y - mean[:, None]), start), float) @ white
    return np.c_[-rows @ mean, rows]


@jax.jit
def _fast_ica(y: Float[Array, "inputs points"], start: Array) -> Float[Array, "inputs inputs"]:
    def orthogonal(rows: Array) -> Array:
        left, _, right = jnp.linalg.svd(rows)
        return left @ right

    def newton(_: int, rows: Array) -> Array:
        bent = jnp.tanh(rows @ y)
        return orthogonal(bent @ y.T / y.shape[1] - (1 - bent**2).mean(axis=1)[:, None] * rows)

    return jax.lax.fori_loop(0, _ICA_ROUNDS, newton, orthogonal(start))


def input_whitener(law: Law, data: Steps) -> Float[np.ndarray, "inputs inputs"]:
    """It keeps the constant, and gives the other inputs no mean and unit covariance."""
    inputs = np.s_[: law.units.width]
    return np.linalg.inv(np.linalg.cholesky(law.gram[inputs, inputs] / data.points))


def reshaped(law: Law, data: Steps) -> Law:
    """With other functions of the directions that it has."""
    white = input_whitener(law, data)
    rows = (law.units.weights[law.units.width :] @ np.linalg.inv(white))[:, 1:]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows[~np.triu(abs(rows @ rows.T) > _PARALLEL, 1).any(axis=0)]
    return with_singles(law, data, rows @ white[1:]) if len(rows) else law


def trained(law: Law, data: Steps) -> Law:
    """By Adam on the drift's least squares, and without the features that this makes needless."""
    if len(law.units.weights) == law.units.width:
        return law
    units, gram, size = padded(law.units), law.gram / data.points, law.units.size
    sizes = np.sqrt(gram.diagonal())
    levels, axes = np.linalg.eigh(gram / np.outer(sizes, sizes))
    # The coefficients move in units in which the loss is round, and the best drift has size 1.
    scale = np.sqrt(np.sum(law.coefficients * (gram @ law.coefficients)) / data.steps.shape[1])
    mixer = scale * (axes / np.sqrt(levels + _DAMPING)) @ axes.T / sizes[:, None]
    room = 0, units.size - size
    start = np.pad(law.coefficients, (room, (0, 0)))
    mixers = np.pad(mixer, room), input_whitener(law, data)
    weights, second = jax.device_get(_descend(units, start, *mixers, data))
    first = len(law.units.weights)
    units = replace(law.units, weights=weights[:first], second=second[:, :first])
    return selected(units, size, data, units.weights.size)


@jax.jit
def _descend(
    units: Units, start: Array, mixer: Array, white: Array, data: Steps
) -> tuple[Array, Array]:
    import optax

    free = jnp.arange(len(units.weights)) >= units.width
    live = jnp.abs(units.weights).sum(axis=1) > 0
    batches = data.steps.shape[2] // BATCH

    def loss(moved: tuple[Array, Array, Array], z: Array, taken: Array) -> Array:
        own = replace(units, weights=units.weights + moved[0] @ white, second=moved[1])
        left, y = taken - (start + mixer @ moved[2]).T @ own(z), units.inputs(z)
        # A unit is mostly linear, and could hardly turn if the linear terms had to follow it.
        slopes = left @ y.T / BATCH
        root = jnp.linalg.solve(y @ y.T / BATCH + 1e-4 * jnp.eye(len(y)), slopes.T)
        return jnp.mean(jnp.sum(left**2, axis=0)) - jnp.sum(slopes.T * root)

    def step(index: int, state: tuple) -> tuple:
        cut = partial(
            jax.lax.dynamic_slice_in_dim,
            start_index=index % batches * BATCH,
            slice_size=BATCH,
            axis=1,
        )
        chunk = index // batches % len(data.steps)
        slopes = jax.grad(loss)(state[0], *(cut(own[chunk]) for own in data))
        slopes = slopes[0] * (free & live)[:, None], slopes[1] * live[None], slopes[2]
        updates, memory = adam.update(slopes, state[1])
        rate = _LEARNING_RATE * jnp.minimum(jnp.minimum(index / 100, 1), 1.5 * (1 - index / _STEPS))
        return jax.tree.map(lambda own, move: own - rate * move, state[0], updates), memory

    adam, first = optax.scale_by_adam(), (0 * units.weights, units.second, 0 * start)
    turned, second, _ = jax.lax.fori_loop(0, _STEPS, step, (first, adam.init(first)))[0]
    return units.weights + turned @ white, second
