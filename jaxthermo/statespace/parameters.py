"""Models near a given one, as vectors of parameters that are all of the order of 1."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from jaxthermo.models.embedding import Leaf
from jaxthermo.statespace.discrete import BRIEFEST
from jaxthermo.statespace.maximum import Bounds, Mask, Parameters
from jaxthermo.statespace.model import LONGEST_RESPONSE, StateSpaceModel


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Parametrisation:
    """Around a `centre`. Its force's weights vary if it has any, and its drift matrix if not.

    Attributes:
        spread: The standard deviation of each coordinate of z.
        most_noise: For each recorded coordinate, the variance that would explain all its steps.
        mean: Of z. While the drift matrix varies, the drift there stays `mean_drift`.
    """

    centre: StateSpaceModel
    spread: Float[np.ndarray, " z"]
    most_noise: Float[np.ndarray, " seen"]
    mean: Float[np.ndarray, " z"]
    mean_drift: Float[np.ndarray, " z"]

    @property
    def sizes(self) -> dict[str, int]:
        """How many parameters each attribute of the model has, in their order."""
        noisy, weights = len(self.centre.diffusion), self.centre.force_weights.size
        return {
            "drift_matrix": 0 if weights else noisy * len(self.spread),
            "diffusion": noisy * (noisy + 1) // 2,
            "noise": len(self.most_noise),
            "exposure": 1,
            "response": 1,
            "force_weights": weights,
        }

    def among(self, *names: str) -> Mask:
        return np.repeat([name in names for name in self.sizes], list(self.sizes.values()))

    @property
    def start(self) -> Parameters:
        """The centre's own parameters."""
        parameters, centre = np.zeros(sum(self.sizes.values())), self.centre
        flaws = np.r_[centre.noise / self.most_noise, centre.exposure, centre.response]
        parameters[self.among("noise", "exposure", "response")] = flaws
        return parameters

    @property
    def bounds(self) -> Bounds:
        exposure, response = self.among("exposure"), self.among("response")
        low = np.select([self.among("noise"), exposure | response], [0, BRIEFEST], -np.inf)
        return np.stack([low, np.select([exposure, response], [1, LONGEST_RESPONSE], np.inf)])

    def around(self, model: StateSpaceModel) -> Self:
        return replace(self, centre=model)

    def model(self, parameters: Float[Leaf, " parameters"]) -> StateSpaceModel:
        """In NumPy or in JAX, as the parameters are."""
        (own, model), centre = self._parts(parameters), self.centre
        root = parameters.__array_namespace__().linalg.cholesky(centre.diffusion)
        factor, noisy = root @ triangular(own["diffusion"], len(root)), len(root)
        model = model._replace(diffusion=factor @ factor.T)
        if centre.force_weights.size:
            change = own["force_weights"].reshape(-1, noisy) @ root.T
            return model._replace(force_weights=centre.force_weights + change)
        rows = np.eye(len(self.spread))[:, -noisy:]
        change = root @ own["drift_matrix"].reshape(noisy, -1) / self.spread[None]
        matrix = centre.drift_matrix + rows @ change
        offset = rows @ (self.mean_drift - matrix @ self.mean)[-noisy:]
        return model._replace(drift_matrix=matrix, drift_offset=offset)

    def models(self, parameters: Float[np.ndarray, "batch parameters"]) -> StateSpaceModel:
        return StateSpaceModel(*map(np.stack, zip(*map(self.model, parameters), strict=True)))

    def _parts(
        self, parameters: Float[Leaf, " parameters"]
    ) -> tuple[dict[str, Float[Leaf, " _"]], StateSpaceModel]:
        """The parameters by name, and the centre behind their instrument."""
        xp, ends = parameters.__array_namespace__(), np.cumsum([*self.sizes.values()])
        own = dict(zip(self.sizes, xp.split(parameters, ends[:-1]), strict=True))
        return own, self.centre._replace(
            noise=own["noise"] * self.most_noise,
            exposure=xp.asarray(own["exposure"][0]),
            response=xp.asarray(own["response"][0]),
        )


def triangular(entries: Float[Leaf, " _"], size: int) -> Float[Leaf, "size size"]:
    """With a positive diagonal, and the unit matrix at 0. D's Cholesky factor changes by it."""
    xp, places = entries.__array_namespace__(), np.eye(size**2)[np.flatnonzero(np.tri(size))]
    change = (entries @ places).reshape(size, size)
    return xp.where(np.eye(size, dtype=bool), xp.exp(change), change)
