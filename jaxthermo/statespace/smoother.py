"""The posterior of the hidden path given all frames: Durbin and Koopman's simulation smoother.

The smoothed mean is m + P ∇ₘ log p(later frames), so the backward pass is JAX's own derivative of
the filter's errors. A simulated error, less what its own innovations reveal of it, is a draw's
distance from that mean.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxthermo._compiling import QUICKLY, compiled
from jaxthermo.statespace.discrete import DiscreteModel
from jaxthermo.statespace.kalman import Filtered, by_substep, kalman_filter, through_force
from jaxthermo.statespace.lanes import Batch, Matrices, product, shared_product
from jaxthermo.statespace.model import Force

Nodes = Float[Array, "frame substep z lanes"]
Normals = Float[Array, "frame piece+2 state lanes"]


class Roots(NamedTuple):
    """Square roots of Q and of the initial covariance, with an axis for the lanes."""

    process: Float[np.ndarray, "piece state state 1"]
    initial: Float[np.ndarray, "state state 1"]

    @classmethod
    def of(cls, model: DiscreteModel) -> "Roots":
        """The symmetric ones, so that like models make like draws of the same random numbers."""
        levels, axes = np.linalg.eigh(np.r_[model.process_noise, model.initial_covariance[None]])
        roots = (axes * np.sqrt(levels.clip(0))[:, None] @ axes.mT)[..., None].astype(np.float32)
        return cls(roots[:-1], roots[-1])


@compiled(QUICKLY)
def simulation_smoother(
    model: DiscreteModel, roots: Roots, force: Force | None, batch: Batch, normals: Normals
) -> tuple[Nodes, Nodes]:
    """The posterior mean of z less its origin, and a draw's distance from it.

    After those of the pieces, the `normals` are for the start and for the frame's own noise.
    """
    filtered = kalman_filter(model, force, batch)
    means, covariances = filtered.nodes
    unmoved = jnp.zeros((*means.shape[:2], len(roots.initial), *means.shape[3:]), means.dtype)
    errors_of = partial(_simulated_errors, model, roots, force, filtered, normals)
    simulated, backwards, errors = jax.vjp(errors_of, unmoved, has_aux=True)
    precisions = jnp.where(batch.present[:, None], 1 / filtered.variances, 0)
    both = jnp.stack([filtered.innovations, simulated]) * precisions[None]
    gradients = jax.vmap(backwards, out_axes=3)(both)[0][..., 0, :]
    revealed = jax.vmap(jax.vmap(product))(covariances, gradients)
    return means[..., 0, :] + revealed[..., 0, :], errors - revealed[..., 1, :]


def _simulated_errors(
    model: DiscreteModel,
    roots: Roots,
    force: Force | None,
    filtered: Filtered,
    normals: Normals,
    nudges: Float[Array, "frame substep state 1 lanes"],
) -> tuple[Float[Array, "frame seen lanes"], Nodes]:
    """The innovations and errors of a fresh path under the same gains, nudged at each node."""
    size, seen = filtered.nodes.mean.shape[2], len(model.observation)

    def read(error: Matrices, step: PyTree) -> tuple[Matrices, Array]:
        row, noise, gain, normal = step
        innovation = shared_product(row[None], error) + (jnp.sqrt(noise) * normal)[None, None]
        return error - product(gain, innovation), innovation[0, 0]

    def substep(error: Matrices, step: PyTree) -> tuple[Matrices, Array]:
        transition, root, normal, jacobian, nudge = step
        moved = shared_product(transition[0], error + nudge) + shared_product(root[0], normal[0])
        if force:
            moved = shared_product(transition[1], through_force(jacobian, moved))
            moved += shared_product(root[1], normal[1])
        return moved, error[:size, 0]

    def frame(error: Matrices, step: PyTree) -> tuple[Matrices, tuple[Array, Array]]:
        gains, normal, *rest = step
        readings = model.observation, model.observation_noise, gains, normal[-1, :seen]
        error, innovations = jax.lax.scan(read, error, readings)
        pieces = by_substep((model.transition, roots.process, normal[:-2, :, None]), force)
        error, nodes = jax.lax.scan(substep, error, (*pieces, *rest))
        return error, (innovations, nodes)

    initial = shared_product(jnp.asarray(roots.initial), normals[0, -2, :, None])
    return jax.lax.scan(frame, initial, (filtered.gains, normals, filtered.jacobians, nudges))[1]
