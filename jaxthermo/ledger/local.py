"""Quantities at a point, with their errors."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxthermo._tracing import namespace
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger.motion import Motion, States, Times
from jaxthermo.models.embedding import mix
from jaxthermo.solvers.fields import Fields, Points, Replica, Time, Values


def drift(fields: Fields, z: Points, t: Time, replica: Replica) -> Values:
    return fields("drift", z, t, replica)


def velocity(fields: Fields, z: Points, t: Time, replica: Replica) -> Values:
    return fields("velocity", z, t, replica)


def pull(fields: Fields, z: Points, t: Time, replica: Replica) -> Values:
    """D⁻¹u, the thermodynamic force."""
    return fields.diffusion.solve(z, t, velocity(fields, z, t, replica))


def slopes(fields: Fields, z: Points, t: Time, replica: Replica) -> Values:
    """Of the drift along each entry of the state, row by row."""
    found = jax.jacfwd(lambda shift: drift(fields, z + shift[:, None], t, replica))(0 * z[:, 0])
    return found.mT.reshape(-1, z.shape[1])


def divergence(fields: Fields, z: Points, t: Time, replica: Replica) -> Values:
    """Of the drift."""
    return jnp.trace(slopes(fields, z, t, replica).reshape(-1, *z.shape))[None]


def diffusion(fields: Fields, z: Points, t: Time, replica: Replica) -> Values:
    return fields.diffusion(z, t, 0)


def push(fields: Fields, z: Points, t: Time, replica: Replica) -> Values:
    """The force times the mobility: Φ − ∇·D, or with inertia Γ⁻¹(a + Γv)."""
    if fields.damping is None:
        return drift(fields, z, t, replica) - fields.diffusion.divergence(z, t)
    return mix(jnp.linalg.inv(fields.damping), drift(fields, z, t, replica)) + z[len(z) // 2 :]


def force(fields: Fields, z: Points, t: Time, replica: Replica) -> Values:
    """In k_BT per unit length."""
    pushed = push(fields, z, t, replica)
    if fields.damping is None:
        return fields.diffusion.solve(z, t, pushed)
    return mix(fields.damping.T, fields.diffusion.solve(z, t, mix(fields.damping, pushed)))


def mobility(motion: Motion, z: States, t: Times) -> Float[np.ndarray, "points noisy noisy"]:
    """Times k_BT: D, or with inertia the D of long times, Γ⁻¹D_vΓ⁻ᵀ."""
    matrices = motion.values(diffusion, z, t).reshape(len(z), motion.noisy, -1)
    if motion.fields.damping is None:
        return matrices
    inverse = np.linalg.inv(motion.fields.damping)
    return inverse @ matrices @ inverse.T


def rate(motion: Motion, z: States, t: Times) -> Estimate[np.ndarray]:
    """uᵀD⁻¹u, or under a control uᵀD⁻¹(Φ − ∇·D), with its factors from different folds."""
    folds, flow = motion.replicas.folds, motion.scattered(velocity, z, t)
    other = motion.scattered(force if motion.controls else pull, z, t)
    rows = namespace(flow).concatenate([folds.paired(flow, other), folds.crossed(flow, other)])
    return Estimate(rows[0], folds.stderr_of_square(rows), motion.replicas.bias * abs(rows[0]))
