"""Carry a density in any dimension on weighted particles that ride its probability velocity.

The velocity needs the score, which the particles supply by integration by parts. Unlike paths with
noise they come to rest in equilibrium, and they change smoothly with the model.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo._threads import in_order
from jaxthermo.density.flow import Curved, Flow, Models
from jaxthermo.models.evaluation import Indices
from jaxthermo.models.features import Features

_RIDGE = 3e-4

Cloud = Float[Array, "dim particles"]
Matrix = Float[Array, "_rows _columns"]
_Found = tuple[Matrix, dict[str, Matrix]]


def particle_flow(
    models: Models,
    start: Float[np.ndarray, "model particles"],
    particles: Float[np.ndarray, "particles dim"],
    indices: Indices,
    curved: Curved,
) -> Flow:
    """`start` has the weight of each particle. The fields use the features at `indices`."""
    features = models.features.take(indices), models.features.take(models.indices)
    ridge = np.where(curved, _RIDGE, _RIDGE / 100)
    each = start, models.drift, models.diffusion, models.damping
    shared = jax.device_put((*features, ridge, particles.T, models.clock.width))

    def flow(model: int) -> _Found:
        return jax.block_until_ready(_flow(*shared, jax.tree.map(lambda own: own[model], each)))

    amplitudes, fields = jax.tree.map(
        lambda *own: np.stack(own), *in_order(flow, range(len(start)))
    )
    fields = {name: np.asarray(table[: models.mapped], float) for name, table in fields.items()}
    return Flow(np.asarray(amplitudes, float).reshape(*amplitudes.shape[:2], -1), indices, fields)


@jax.jit
def _flow(
    features: Features, forces: Features, ridge: Array, cloud: Cloud, width: float, model: tuple
) -> _Found:
    weights, drifts, diffusion, damping = model

    def step(z: Cloud, drift: Matrix) -> tuple[Cloud, _Found]:
        velocity = partial(
            _velocity, features, ridge, weights, diffusion, damping, width, forces, drift
        )
        moved, found = velocity(z + width / 2 * velocity(z)[0])
        return z + width * moved, found

    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(step, cloud, drifts)[1]


def _velocity(
    features: Features,
    ridge: Array,
    weights: Float[Array, " particles"],
    diffusion: Matrix,
    damping: Matrix | None,
    width: float,
    forces: Features,
    drift: Matrix,
    z: Cloud,
) -> tuple[Cloud, _Found]:
    """How the particles move; then the rate's amplitudes, and the fields."""
    noisy, root = len(diffusion), jnp.linalg.cholesky(diffusion)
    phi, along = jax.linearize(features, z)
    weighted, v = phi * weights[None], z[-noisy:]
    gram = weighted @ phi.T + jnp.diag(ridge)
    directions = jnp.pad(root, ((len(z) - noisy, 0), (0, 0))).T
    slopes = [along(jnp.broadcast_to(direction[:, None], z.shape)) for direction in directions]
    stiffness = width * noisy**0.5 / 2 * sum(slope * weights[None] @ slope.T for slope in slopes)
    # Modes that would relax within a step are slowed, which costs the others only second order.
    solve = partial(jnp.linalg.solve, gram + stiffness @ jnp.linalg.solve(gram, stiffness))
    spreading = jnp.stack([slope @ weights for slope in slopes], axis=1) @ root.T
    force = drift.T @ forces(z)
    drag = force if damping is None else -damping @ v
    velocity = solve(weighted @ drag.T + spreading)
    u, fields = velocity.T @ phi, {}
    if damping is None:
        moved = u
        fields["temporal_score"] = solve(along(u) @ weights)
    else:
        moved, carried = jnp.concatenate([v, force - drag + u]), jnp.concatenate([v, 0 * v])
        fields["transport_score"] = -solve(along(carried) @ weights)
        # Taken point by point, so that in a path's entropy it cancels the force's work.
        turned = ((force - drag) * jnp.linalg.solve(diffusion, u - drag)).sum(axis=0)
        fields["temporal_score"] = solve(along(jnp.concatenate([v, u])) @ weights)
        fields["temporal_score"] += jnp.linalg.solve(gram, weighted @ turned)
    fields = {name: column[:, None] for name, column in fields.items()}
    amplitudes = jnp.linalg.solve(root, velocity.T @ jnp.linalg.cholesky(gram))
    return moved, (amplitudes, fields | {"velocity": velocity})
