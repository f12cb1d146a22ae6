"""What the host needs of features: their values, their plain polynomials, and their mean slopes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxthermo._compiling import QUICKLY, compiled
from jaxthermo.models.embedding import Columns
from jaxthermo.models.features import AnyFeatures, Features

Indices = Int[np.ndarray, " _features"]


def values(
    features: AnyFeatures, points: Float[np.ndarray, "points dim"]
) -> Float[np.ndarray, "points features"]:
    return np.asarray(_values(features, points.T), float).T


@compiled(QUICKLY)
def _values(features: AnyFeatures, points: Columns) -> Float[Array, "features points"]:
    return features(points)


def polynomials(features: Features, degree: int) -> Indices:
    """The plain polynomials up to a degree, with harmonics counted as powers."""
    return np.flatnonzero(
        [
            sum(n for _, _, n in term) <= degree and all(kind != "bent" for kind, _, _ in term)
            for term in features.terms
        ]
    )


def affine(features: Features) -> Float[np.ndarray, "dim+1 dim+1"]:
    """The matrix that takes (1, z) to the linear features, where nothing is periodic."""
    whitener, centre = np.asarray(features.straight.whitener), np.asarray(features.straight.centre)
    return np.r_[np.eye(1, len(centre) + 1), np.c_[-whitener @ centre, whitener]]


def friction(
    features: AnyFeatures,
    drift: Float[np.ndarray, "model features noisy"],
    states: Float[np.ndarray, "points dim"],
) -> Float[np.ndarray, "model noisy noisy"]:
    """−⟨∂a/∂v⟩, where v is the second half of a state."""
    return -drift.mT @ np.asarray(_slopes(features, states.T), float)


@compiled(QUICKLY)
def _slopes(features: AnyFeatures, states: Columns) -> Float[Array, "features noisy"]:
    def mean_features(boost: Float[Array, " noisy"]) -> Float[Array, " features"]:
        return features(states + jnp.concatenate([0 * boost, boost])[:, None]).mean(axis=1)

    return jax.jacfwd(mean_features)(jnp.zeros(len(states) // 2, states.dtype))
