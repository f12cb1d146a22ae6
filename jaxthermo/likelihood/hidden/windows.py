"""The likelihood of a linear system from the covariance of short windows of frames.

Its cost does not grow with the data. The spread of the state where a window begins is left free,
so the system need be neither confined nor steady, and nothing leaks as it would in a spectrum.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxthermo.likelihood.hidden.model import Family, Hidden, Parts, opening, steps
from jaxthermo.likelihood.scoring import Mask, Slope, Vector, differences, nudged

Covariance = Float[np.ndarray, "*batch values values"]
Response = Float[np.ndarray, "*batch values z"]


class WindowSums(NamedTuple):
    """By fold, the summed products of centred windows of `frames` frames, and their number.

    Windows overlap, so both are scaled to count each frame once.
    """

    products: Float[np.ndarray, "fold values values"]
    counts: Float[np.ndarray, " fold"]
    frames: int

    @classmethod
    def expected(cls, model: Hidden, frames: int, count: float) -> "WindowSums":
        """What a record of `count` frames would give on average, if the model were right."""
        (response,), (covariance,) = _moments(Hidden(*(part[None] for part in model)), frames)
        covariance += 10 * np.trace(covariance) / frames * response @ response.T
        return cls(count / frames * covariance[None], np.array([count / frames]), frames)

    @property
    def covariance(self) -> Covariance:
        return self.products.sum(axis=0) / self.counts.sum()

    def values(self, models: Hidden) -> Float[np.ndarray, " batch"]:
        """The log likelihood of each model; −∞ where it has none."""
        found = []
        for response, covariance in zip(*_moments(models, self.frames), strict=True):
            try:
                found.append(self._profile(response, covariance)[0])
            except np.linalg.LinAlgError:
                found.append(-np.inf)
        return np.nan_to_num(found, nan=-np.inf)

    def slope(self, family: Family, numbers: Vector, free: Mask) -> Slope:
        trials, distances = nudged(numbers, free, family.bounds)
        responses, covariances = _moments(family.model(trials), self.frames)
        value, whitener, basis, factor, spread = self._profile(responses[0], covariances[0])
        levels, axes = np.linalg.eigh(spread)
        whitener += (basis @ axes * (levels**-0.5 - 1)) @ (basis @ axes).T @ whitener
        # How the start's own spread passes through a change of the response.
        through = np.linalg.solve(factor, (axes * (levels - 1) / levels**0.5) @ axes.T @ basis.T)
        turned = whitener @ differences(responses, distances) @ through
        changes = whitener @ differences(covariances, distances) @ whitener.T + turned + turned.mT
        changes -= basis @ (basis.T @ changes @ basis) @ basis.T
        changes = changes.reshape(len(changes), -1)
        excess = whitener @ self.products @ whitener.T
        excess -= self.counts[:, None, None] * np.eye(len(whitener))
        scores = excess.reshape(len(excess), -1) @ changes.T / 2
        return Slope(value, scores, self.counts.sum() * changes @ changes.T / 2)

    def _profile(self, response: Response, covariance: Covariance) -> tuple:
        """With the best spread of the start, which lies along `basis` once the rest is white."""
        root = np.linalg.cholesky(covariance)
        whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        basis, factor = np.linalg.qr(whitener @ response)
        seen = whitener @ self.covariance @ whitener.T
        spread = basis.T @ seen @ basis
        cost = 2 * np.log(np.diag(root)).sum() + np.linalg.slogdet(spread)[1]
        cost += np.trace(seen) - np.trace(spread)
        return -self.counts.sum() * cost / 2, whitener, basis, factor, spread


def _moments(model: Hidden, frames: int) -> tuple[Response, Covariance]:
    """How a window depends on its start, and its covariance given that."""
    parts, seen = Parts.of(model), model.noise.shape[-1]
    moves, _, shocks = steps(model, parts, 1)
    move, shock, (lift, state) = moves[:, 0], shocks[:, 0], opening(model, parts)
    columns = slice(-seen, None) if any(parts) else slice(seen)
    readers, crossed = (
        [np.eye(move.shape[-1])[columns] + 0 * move[:, columns]],
        [state[..., columns]],
    )
    for _ in range(1, frames):
        state = move @ state @ move.mT + shock
        readers.append(readers[-1] @ move)
        crossed.append(state[..., columns])
    reader = np.concatenate(readers, axis=1)
    lower = np.zeros((len(move), frames * seen, frames * seen))
    for frame, own in enumerate(crossed):
        here = frame * seen
        lower[:, here:, here : here + seen] = reader[:, : (frames - frame) * seen] @ own
    covariance, diagonal = np.tril(lower) + np.tril(lower, -1).mT, np.arange(frames * seen)
    covariance[:, diagonal, diagonal] += np.tile(model.noise, frames)
    return reader @ lift, covariance
