"""The likelihood of a linear system from the covariance of short windows of frames.

Its cost does not grow with the data. A window is y = R z + N(0, S), and the spread of z where it
begins is left free. So the system need be neither confined nor steady, and nothing leaks as it
would in a spectrum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy import linalg

from jaxthermo._compiling import QUICKLY, on_host
from jaxthermo.statespace.discrete import Slots, frame_from_rest
from jaxthermo.statespace.maximum import LogLikelihood, Parameters, with_slopes
from jaxthermo.statespace.model import StateSpaceModel
from jaxthermo.statespace.parameters import Parametrisation

Covariance = Float[np.ndarray, "values values"]
Response = Float[np.ndarray, "values z"]


class _Profile(NamedTuple):
    """At the best spread of z. Once S is white, R is `basis` @ `factor`, and y has `spread`."""

    value: float
    whitener: Covariance
    basis: Response
    factor: Float[np.ndarray, "z z"]
    spread: Float[np.ndarray, "z z"]


class WindowLikelihood(NamedTuple):
    """By fold, the summed products of centred windows of `frames` frames, and their number.

    Windows overlap, so both are scaled to count each frame once.
    """

    products: Float[np.ndarray, "fold values values"]
    counts: Float[np.ndarray, " fold"]
    frames: int
    slots: Slots

    @classmethod
    def expected(
        cls, model: StateSpaceModel, frames: int, slots: Slots, count: float
    ) -> "WindowLikelihood":
        """What a record of `count` frames would give on average, if the model were right."""
        response, covariance = _moments_on_host(model, slots, frames)
        covariance = covariance + 10 * np.trace(covariance) / frames * response @ response.T
        return cls(count / frames * covariance[None], np.array([count / frames]), frames, slots)

    @property
    def covariance(self) -> Covariance:
        return self.products.sum(axis=0) / self.counts.sum()

    def value(self, model: StateSpaceModel) -> float:
        """−∞ where the model has no likelihood."""
        try:
            value = self._profile(*_moments_on_host(model, self.slots, self.frames)).value
        except np.linalg.LinAlgError:
            return -np.inf
        return float(np.nan_to_num(value, nan=-np.inf))

    def at(self, family: Parametrisation, parameters: Parameters) -> LogLikelihood:
        """With Σ′ the whitened derivative of y's covariance, a Gaussian's score is
        ½ tr Σ′(yyᵀ − 1), and its information ½ tr Σ′Σ′.
        """
        moments, (responses, covariances) = _with_slopes(
            family, parameters, self.slots, self.frames
        )
        value, whitener, basis, factor, spread = self._profile(*moments)
        levels, axes = np.linalg.eigh(spread)
        whitener += (basis @ axes * (levels**-0.5 - 1)) @ (basis @ axes).T @ whitener
        # The spread of z times Rᵀ, whitened.
        through = np.linalg.solve(factor, (axes * (levels - 1) / levels**0.5) @ axes.T @ basis.T)
        turned = whitener @ responses @ through
        slopes = whitener @ covariances @ whitener.T + turned + turned.mT
        # The free spread of z absorbs any change within the span of R.
        slopes = (slopes - basis @ (basis.T @ slopes @ basis) @ basis.T).reshape(len(slopes), -1)
        excess = whitener @ self.products @ whitener.T
        excess -= self.counts[:, None, None] * np.eye(len(whitener))
        scores = excess.reshape(len(excess), -1) @ slopes.T / 2
        return LogLikelihood(value, scores, self.counts.sum() * slopes @ slopes.T / 2)

    def _profile(self, response: Response, covariance: Covariance) -> _Profile:
        root = np.linalg.cholesky(covariance)
        whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        basis, factor = np.linalg.qr(whitener @ response)
        seen = whitener @ self.covariance @ whitener.T
        spread = basis.T @ seen @ basis
        cost = 2 * np.log(np.diag(root)).sum() + np.linalg.slogdet(spread)[1]
        cost += np.trace(seen) - np.trace(spread) + len(spread) + len(seen) * np.log(2 * np.pi)
        return _Profile(-self.counts.sum() * cost / 2, whitener, basis, factor, spread)


def _moments(model: StateSpaceModel, slots: Slots, frames: int) -> tuple[Array, Array]:
    """R and S, from Cov(y at t + k, y at t) = H Fᵏ Pₜ Hᵀ."""
    frame, lift, initial = frame_from_rest(model, slots)
    (transition,), (noise,), observation = frame.transition, frame.process_noise, frame.observation

    def step(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        reader, covariance = now
        later = reader @ transition, transition @ covariance @ transition.T + noise
        return later, (reader, covariance @ observation.T)

    readers, crossed = jax.lax.scan(step, (observation, initial), length=frames)[1]
    later, earlier = np.indices((frames, frames))
    blocks = jnp.einsum("kas,tsb->ktab", readers, crossed)[abs(later - earlier), earlier]
    lower = blocks.swapaxes(1, 2).reshape(frames * len(observation), -1)
    covariance = jnp.where(np.tri(len(lower), dtype=bool), lower, lower.T)
    return (readers @ lift[None]).reshape(len(lower), -1), covariance + jnp.diag(
        jnp.tile(model.noise, frames)
    )


_moments_on_host = on_host("slots", "frames")(_moments)


# A search calls this some sixty times, which repays optimising it.
@on_host("slots", "frames", options=QUICKLY)
def _with_slopes(family: Parametrisation, parameters: Array, slots: Slots, frames: int) -> PyTree:
    return with_slopes(lambda own: _moments(family.model(own), slots, frames), parameters)
