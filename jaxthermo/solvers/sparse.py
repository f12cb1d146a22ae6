"""Choose the few terms of a least-squares problem that the data surely need."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

# How often, over all candidates together, a term that is not there may be chosen.
CHANCE = 1e-3

Gram = Float[np.ndarray, "terms terms"]
ByTerm = Float[np.ndarray, " terms"]
Support = Bool[np.ndarray, " terms"]


def penalty(candidates: int) -> float:
    """The χ² that a term must gain, among so many."""
    return float(2 * np.log(candidates / CHANCE))


def support(
    gram: Gram,
    targets: Float[np.ndarray, " terms *outputs"],
    penalties: ByTerm,
    starts: Iterable[Support],
    most: float = np.inf,
) -> Support:
    """At `most` so many terms that maximise χ² = bᵀG⁻¹b less their penalties, from each start.

    Several outputs share their terms, and add their χ².
    """
    size = np.sqrt(np.diag(gram)) + 1e-300
    gram = gram / np.outer(size, size) + 1e-11 * np.eye(len(size))
    targets = targets.reshape(len(size), -1) / size[:, None]
    found = (_stepwise(gram, targets, penalties, start, most) for start in starts)
    return max(found, key=lambda own: own[0])[1]


def solved(gram: np.ndarray, targets: np.ndarray, chosen: Support) -> np.ndarray:
    """The least-squares coefficients of the chosen terms, for any leading axes; others are 0."""
    found = np.zeros(targets.shape)
    own = gram[..., chosen, :][..., chosen]
    found[..., chosen] = np.linalg.solve(own, targets[..., chosen, None])[..., 0]
    return found


def _stepwise(
    gram: Gram, targets: np.ndarray, penalties: ByTerm, start: Support, most: float
) -> tuple[float, Support]:
    """Add or drop whichever term gains most, until none does."""
    chosen, score = start.copy(), 0.0
    for _ in range(4 * len(chosen)):
        inverse, crossed = np.linalg.inv(gram[np.ix_(chosen, chosen)]), gram[chosen]
        weights = inverse @ targets[chosen]
        new = np.diag(gram) - (inverse @ crossed * crossed).sum(0)
        gains = ((targets - crossed.T @ weights) ** 2).sum(axis=1) / np.maximum(new, 1e-10)
        gains = gains * (chosen.sum() < most) - penalties
        gains[chosen] = penalties[chosen] - (weights**2).sum(axis=1) / np.diag(inverse)
        score = np.sum(weights * targets[chosen]) - penalties[chosen].sum()
        if gains.max() <= 0:
            break
        chosen[gains.argmax()] ^= True
    return float(score), chosen
