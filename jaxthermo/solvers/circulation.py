"""The steady probability velocity as the drift less its gradient part: u = Φ − D∇log f.

No gradient carries a steady current, so log f minimises ⟨(Φ − D∇g)ᵀD⁻¹(Φ − D∇g)⟩. That takes no
steps and has none of their noise. What g lacks only changes a path's entropy at its two ends.
"""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from jaxthermo.models.embedding import Leaf, mix, whitener
from jaxthermo.models.units import Units
from jaxthermo.solvers.fields import LinearField, Points, Replica, Square, Time, Values

_ITERATIONS = 60
# Of each function's square. It keeps nearly equal features from being told apart in float32.
_RIDGE = 1e-3


@struct.dataclass
class Circulation:
    """log f = aᵀCφ, where a are the units of the drift's features φ. See `fields` for the call."""

    drift: LinearField
    weights: Float[Leaf, "units features"]
    diffusion: Square

    def __call__(self, z: Points, t: Time, replica: Replica) -> Values:
        score = _score(self.drift, self.weights, z)
        return self.drift(z, t, replica) - mix(self.diffusion, score)

    def whole(self) -> "Circulation":
        return replace(self, drift=self.drift.whole())


def circulation(
    drift: LinearField, diffusion: Square, states: Float[np.ndarray, "points dim"]
) -> Circulation:
    """From typical states."""
    z, mixers = jnp.asarray(states.T, "f4"), []
    for values in jax.device_get(_factors(drift.features, z)):
        moments = values.astype(float) @ values.T / len(states)
        mixers.append(whitener(moments + _RIDGE * np.diag(moments.diagonal())))
    weights = _projected(drift, np.linalg.cholesky(diffusion), *mixers, z)
    return Circulation(drift, np.asarray(weights), diffusion)


@jax.jit
def _factors(units: Units, z: Points) -> tuple[Values, Values]:
    return units.activations(z), units(z)


def _score(drift: LinearField, weights: Leaf, z: Points) -> Values:
    units = cast(Units, drift.features)

    def log_density(z: Points) -> Array:
        return jnp.sum(units.activations(z) * mix(weights, units(z)))

    return jax.grad(log_density)(z)


@jax.jit
def _projected(drift: LinearField, root: Array, left: Array, right: Array, z: Points) -> Array:
    """By conjugate gradients on the normal equations, with both factors of g whitened."""

    def gradient(weights: Array) -> Values:
        return root.T @ _score(drift, left.T @ weights @ right, z)

    start = jnp.zeros((len(left), len(right)), z.dtype)
    backward = jax.vjp(gradient, start)[1]
    wanted = backward(jnp.linalg.solve(root, drift(z, jnp.zeros(()), 0)))[0]
    weights = jax.scipy.sparse.linalg.cg(
        lambda own: backward(gradient(own))[0], wanted, tol=1e-4, maxiter=_ITERATIONS
    )[0]
    return left.T @ weights @ right
