"""The extended Kalman filter, over many lanes at once.

A substep is one piece of the linear model. With a curved force it is two, and the force acts
between them (Strang's splitting), so the error is of second order in the substep.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxthermo.statespace.discrete import DiscreteModel
from jaxthermo.statespace.lanes import Batch, Matrices, product, shared_product, transposed
from jaxthermo.statespace.model import Force

ByLane = Float[Array, " #lanes"]


class Gaussian(NamedTuple):
    mean: Float[Array, "state 1 lanes"]
    covariance: Float[Array, "state state #lanes"]


class Filtered(NamedTuple):
    """At each frame, one coordinate after another; and then at each substep that follows it.

    Attributes:
        innovations: What the frame shows, less what was predicted; 0 where it is missing.
        variances: Of the innovations.
        nodes: Of z where the substep begins, given the frames so far. Its covariance is with the
            whole state.
        jacobians: Of the force's impulse, if there is a force.
    """

    innovations: Float[Array, "frame seen lanes"]
    variances: Float[Array, "frame seen #lanes"]
    gains: Float[Array, "frame seen state 1 #lanes"]
    nodes: Gaussian
    jacobians: Float[Array, "frame substep noisy z lanes"] | None


def kalman_filter(model: DiscreteModel, force: Force | None, batch: Batch) -> Filtered:
    """Each of the model's arrays has a last axis of length 1, or a copy along it for each lane."""
    size, lanes = batch.origins.shape
    inputs = jnp.vstack([jnp.ones_like(batch.origins[:1]), batch.origins])
    shifts = (model.inputs * inputs[None, None]).sum(axis=2, keepdims=True)
    pieces = by_substep((model.transition, shifts, model.process_noise), force)
    count = len(pieces[0])

    def substep(state: Gaussian, step: PyTree) -> tuple[Gaussian, PyTree]:
        (*pieces, time), node = step, Gaussian(state.mean[:size], state.covariance[:size])
        state = _predict(state, *(part[0] for part in pieces))
        if force is None:
            return state, (node, None)
        weights = (model.force_weights + force.scheduled(batch.firsts + time)) / count
        state, jacobian = _apply_force(state, force, weights, jnp.asarray(batch.origins))
        return _predict(state, *(part[1] for part in pieces)), (node, jacobian)

    # Computing a frame again costs a gradient less than fetching all its steps from memory.
    @partial(jax.checkpoint, prevent_cse=False)
    def frame(state: Gaussian, step: PyTree) -> tuple[Gaussian, Filtered]:
        values, present, updates, time = step
        readings = model.observation, model.observation_noise, values
        state, read = jax.lax.scan(partial(_condition_on, present, updates), state, readings)
        state = Gaussian(state.mean, (state.covariance + transposed(state.covariance)) / 2)
        times = time + (jnp.arange(count, dtype=time.dtype) + 0.5) / count
        state, moved = jax.lax.scan(substep, state, (*pieces, times))
        return state, Filtered(*read, *moved)

    covariance = model.initial_covariance
    initial = Gaussian(
        jnp.zeros((len(covariance), 1, lanes), covariance.dtype),
        jnp.broadcast_to(covariance, (*covariance.shape[:2], batch.updates.shape[1])),
    )
    times = jnp.arange(len(batch.frames), dtype=covariance.dtype)
    return jax.lax.scan(frame, initial, (batch.frames, batch.present, batch.updates, times))[1]


def log_densities(
    filtered: Filtered, scored: Bool[Array, "frame lanes"]
) -> Float[Array, "frame lanes"]:
    """−½ Σ (e² / s + log 2πs) over a frame's innovations e, of variance s."""
    variances = jnp.where(scored[:, None], filtered.variances, 1)
    terms = filtered.innovations**2 / variances + jnp.log(2 * jnp.pi * variances)
    return -jnp.where(scored[:, None], terms, 0).sum(axis=1) / 2


def by_substep(pieces: PyTree, force: Force | None) -> PyTree:
    return jax.tree.map(lambda own: own.reshape(-1, 2 if force else 1, *own.shape[1:]), pieces)


def through_force(jacobian: Matrices, changes: Matrices) -> Matrices:
    """(1 + J) times small changes of the state."""
    return changes + _on_noisy(product(jacobian, changes[: jacobian.shape[1]]), jacobian, changes)


def _predict(state: Gaussian, transition: Matrices, shift: Matrices, noise: Matrices) -> Gaussian:
    """m ← F m + shift;  P ← F P Fᵀ + Q."""
    covariance = shared_product(
        transition, transposed(shared_product(transition, state.covariance))
    )
    return Gaussian(shared_product(transition, state.mean) + shift, covariance + noise)


def _apply_force(
    state: Gaussian, force: Force, weights: Matrices, origins: Float[Array, "z lanes"]
) -> tuple[Gaussian, Matrices]:
    """m ← m + Θᵀφ(m);  P ← (1 + J) P (1 + J)ᵀ, where J = Θᵀ∇φ(m)."""
    z = origins + state.mean[: len(origins), 0]
    values, along = jax.linearize(force.values, z)
    axes = jnp.broadcast_to(jnp.eye(len(z), dtype=z.dtype)[..., None], (len(z), *z.shape))
    both = jnp.concatenate([values[:, None], jax.vmap(along, out_axes=1)(axes)], axis=1)
    impulse, jacobian = jnp.split((weights[:, :, None] * both[:, None]).sum(axis=0), [1], axis=1)
    covariance = through_force(jacobian, transposed(through_force(jacobian, state.covariance)))
    return Gaussian(state.mean + _on_noisy(impulse, jacobian, state.mean), covariance), jacobian


def _on_noisy(rows: Matrices, jacobian: Matrices, like: Matrices) -> Matrices:
    noisy, size, _ = jacobian.shape
    return jnp.pad(rows, ((size - noisy, len(like) - size), (0, 0), (0, 0)))


def _condition_on(
    present: Bool[Array, " lanes"], updates: Bool[Array, " #lanes"], state: Gaussian, read: PyTree
) -> tuple[Gaussian, tuple[ByLane, ByLane, Matrices]]:
    """s = h P hᵀ + r;  k = P hᵀ / s;  m ← m + k (y − h m);  P ← P − k h P.

    One coordinate at a time needs no inverse.
    """
    row, noise, value = read
    crossed = shared_product(row[None], state.covariance)
    variance = shared_product(row[None], transposed(crossed))[0, 0] + noise
    innovation = jnp.where(present, value - shared_product(row[None], state.mean)[0, 0], 0)
    gain = transposed(crossed) * (updates / variance)[None, None]
    mean = state.mean + product(gain, innovation[None, None])
    return Gaussian(mean, state.covariance - product(gain, crossed)), (innovation, variance, gain)
