"""Models with hidden coordinates near a given one, as vectors of parameters."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from jaxthermo.models.embedding import Leaf
from jaxthermo.statespace.model import StateSpaceModel
from jaxthermo.statespace.parameters import Parametrisation, triangular


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HiddenParametrisation(Parametrisation):
    """A hidden coordinate begins with a spread of 1, and the search has no cause to change that.

    Attributes:
        root: The centre's D is this times its transpose.
        rows: Picks the coordinates whose drift is unknown: the hidden and the noisy ones.
        paces: How fast each coordinate moves, per frame.
    """

    root: Float[np.ndarray, "z dim"]
    rows: Float[np.ndarray, "z unknown"]
    paces: Float[np.ndarray, " z"]

    @classmethod
    def like(cls, plain: Parametrisation, model: StateSpaceModel) -> Self:
        """Around a model with any number of hidden coordinates, in the scales of one with none."""
        hidden, own, size = model.hidden, model.own_diffusion, len(model.drift_offset)
        root = model.diffusion[:, -len(own) :] @ np.linalg.inv(np.linalg.cholesky(own)).T
        state = size - hidden
        spread = np.r_[np.ones(hidden), plain.spread[-state:]]
        mean, mean_drift = (
            np.r_[np.zeros(hidden), v[-state:]] for v in (plain.mean, plain.mean_drift)
        )
        paces = np.maximum((root**2).sum(axis=1) / spread**2, abs(model.drift_matrix.diagonal()))
        follows = (np.arange(size) >= hidden) & (np.arange(size) < size - len(own))
        if follows.any():
            paces[follows] = spread[-len(own) :] / spread[follows]
        rows = np.eye(size)[:, ~follows]
        return cls(model, spread, plain.most_noise, mean, mean_drift, root, rows, paces)

    @property
    def sizes(self) -> dict[str, int]:
        (size, unknown), dim = self.rows.shape, self.root.shape[1]
        return {
            "drift_matrix": unknown * size,
            "loadings": (unknown - dim) * dim,
            "diffusion": dim * (dim + 1) // 2,
            "noise": len(self.most_noise),
            "exposure": 1,
            "response": 1,
            "force_weights": len(self.centre.force_weights) * dim,
        }

    def around(self, model: StateSpaceModel) -> Self:
        return self.like(self, model)

    def with_mean_drift(self, drift: Float[np.ndarray, " _"]) -> Self:
        return replace(self, mean_drift=np.r_[self.mean_drift[: -len(drift)], drift])

    def model(self, parameters: Float[Leaf, " parameters"]) -> StateSpaceModel:
        (own, model), (size, dim) = self._parts(parameters), self.root.shape
        noises, pulls = self.spread * self.paces**0.5, self.paces**0.5 / self.spread
        change = self.rows @ own["drift_matrix"].reshape(-1, size)
        matrix = model.drift_matrix + noises[:, None] * change * pulls[None]
        loadings = self.rows[:, :-dim] @ own["loadings"].reshape(-1, dim)
        root = (self.root + noises[:, None] * loadings) @ triangular(own["diffusion"], dim)
        weights = own["force_weights"].reshape(-1, dim) @ self.root[-dim:].T @ self.rows[:, -dim:].T
        return model._replace(
            drift_matrix=matrix,
            drift_offset=self.rows @ self.rows.T @ (self.mean_drift - matrix @ self.mean),
            force_weights=model.force_weights + weights,
            diffusion=root @ root.T,
        )


def in_full(model: StateSpaceModel) -> StateSpaceModel:
    """With D and Θ spelled out for every coordinate, as those of a model with memory are."""
    quiet = len(model.drift_offset) - len(model.diffusion)
    return model._replace(
        diffusion=np.pad(model.diffusion, (quiet, 0)),
        force_weights=np.pad(model.force_weights, ((0, 0), (quiet, 0))),
    )


def extended(model: StateSpaceModel, rate: float, axis: int) -> StateSpaceModel:
    """With one more, which forgets an axis' noise at this rate, and moves nothing yet."""
    own = np.linalg.cholesky(model.own_diffusion)
    root = model.diffusion[:, -len(own) :] @ np.linalg.inv(own).T
    root = np.r_[rate**0.5 * np.eye(1, len(own), axis), root]
    matrix = np.pad(model.drift_matrix, (1, 0))
    matrix[0, 0] = -rate
    return model._replace(
        drift_matrix=matrix,
        drift_offset=np.r_[0, model.drift_offset],
        force_weights=np.pad(model.force_weights, ((0, 0), (1, 0))),
        diffusion=root @ root.T,
        observation=np.pad(model.observation, ((0, 0), (1, 0))),
    )
