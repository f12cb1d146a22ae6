"""The rate's part in each coordinate, and the planes in which most of it circulates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger import local
from jaxthermo.ledger.motion import Motion
from jaxthermo.models.embedding import whitener

# Typical states, and the moments at which a transient's fields are read.
_POINTS, _MOMENTS = 4096, 48

Map = Float[np.ndarray, "noisy dim"]


class Plane(NamedTuple):
    """Two `filters` read amplitudes of unit variance off the positions; `patterns` lead back.

    The flow turns from the first towards the second, and that makes a `share` of the linear rate.
    """

    filters: Float[np.ndarray, "2 noisy"]
    patterns: Float[np.ndarray, "2 noisy"]
    share: float


def by_coordinate(
    motion: Motion, vectors: Map, covectors: Map, total: Estimate[float]
) -> Estimate[np.ndarray]:
    """⟨uᵢ (D⁻¹u)ᵢ⟩ with its factors from different folds, in the coordinates that two maps lead to.

    The sum differs from the `total` where that comes from another estimator. The parts share the
    difference by their sizes, and count it as a systematic error.
    """
    z, times = _typical(motion)
    folds, flow = motion.replicas.folds, motion.scattered(local.velocity, z, times)
    pull = motion.scattered(local.force if motion.controls else local.pull, z, times).mT
    pairs = np.argwhere(abs(vectors) @ abs(covectors).T)
    weights = vectors[pairs[:, 0]] * covectors[pairs[:, 1]]
    rows = np.hstack(
        [
            np.r_[folds.paired(*sides), folds.crossed(*sides)] / len(z)
            for some in np.array_split(pairs, len(pairs) // 64 + 1)
            for sides in [(flow.mT[:, some[:, 0]], pull[:, some[:, 1]])]
        ]
    )
    rows = rows @ weights
    some = slice(2**22 // vectors.shape[1])
    scatter = ((flow[0, some] @ vectors) * (pull[0].T[some] @ covectors)).std(axis=0) / len(
        z
    ) ** 0.5
    return reconciled(rows[0], np.hypot(folds.stderr_of_square(rows), scatter), total)


def reconciled(
    parts: np.ndarray, errors: np.ndarray, total: Estimate[float]
) -> Estimate[np.ndarray]:
    """Parts that add up to the total."""
    shares, gap = (abs(parts) + 1e-300) / (abs(parts) + 1e-300).sum(), total.value - parts.sum()
    errors = np.maximum(errors, shares * total.stderr)
    return Estimate(
        parts + shares * gap, errors, shares * np.hypot(total.systematic, gap * (1 - shares))
    )


def planes(motion: Motion) -> list[Plane]:
    """Of the positions."""
    z, times = _typical(motion)
    flow = z[:, -motion.noisy :] if motion.inertial else motion.values(local.velocity, z, times)
    return turning_planes(z[:, motion.positions], flow, motion.replicas.diffusions[0])


def turning_planes(x: np.ndarray, flow: np.ndarray, diffusion: np.ndarray) -> list[Plane]:
    """By the area that points sweep, as in the dissipative components of Gnesotto and others."""
    white = whitener(np.atleast_2d(np.cov(x.T)))
    turning = white @ flow.T @ (x - x.mean(axis=0)) @ white.T / len(x)
    speeds, axes = (
        own[..., : x.shape[1] // 2] for own in np.linalg.eigh(0.5j * (turning - turning.T))
    )
    filters, patterns = (
        2**0.5 * np.stack([axes.imag.T, axes.real.T], axis=1),
        np.linalg.inv(white).T,
    )
    pulls = (filters @ patterns) @ np.linalg.inv(diffusion) * (filters @ patterns)
    rates = speeds**2 * pulls.sum(axis=(1, 2)) + 1e-300
    return [
        Plane(filters[i] @ white, filters[i] @ patterns, float(rates[i] / rates.sum()))
        for i in np.argsort(-rates)
    ]


def _typical(motion: Motion) -> tuple[np.ndarray, np.ndarray]:
    z, times = motion.states[:_POINTS].astype(float), motion.times[:_POINTS] * (not motion.steady)
    nodes = np.unique(np.quantile(times, (np.arange(_MOMENTS) + 0.5) / _MOMENTS, method="nearest"))
    return z, nodes[np.searchsorted((nodes[1:] + nodes[:-1]) / 2, times)]
