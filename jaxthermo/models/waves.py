"""Plane waves, which the fit adds to its models when the residuals ask for them."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from jaxtyping import Float

from jaxthermo.models.embedding import Sample, whitener

# A cosine and a sine of each make as many features as the other default models have together.
_MOST_WAVES = 64
_HARMONICS = (1, 2, 3, 4, 6, 9)
# In radians for each standard deviation. Slower waves are nearly the polynomials.
_SMOOTH = (1.2, 2.4)

Vectors = Float[np.ndarray, "waves dim"]


@dataclass(frozen=True, eq=False, repr=False)
class Waves:
    """A polynomial of some `degree`, and a cosine and a sine of each vector in standard units."""

    name: str
    degree: int
    vectors: Vectors

    def __repr__(self) -> str:
        return f"Polynomial(degree={self.degree}) and {self.name}"


def of_lattice(sample: Sample, degree: int) -> list[Waves]:
    """Ever more harmonics. A drift with one of them has a velocity with several."""
    ladder = ((n, harmonics(sample, n)) for n in _HARMONICS if sample.lattice is not None)
    return [
        Waves(f"{n} harmonic{'s' * (n > 1)} of a lattice", degree, vectors)
        for n, vectors in ladder
        if len(vectors) <= _MOST_WAVES
    ]


def harmonics(sample: Sample, count: int) -> Vectors:
    """Sums of up to so many of the lattice's vectors, less those too close to tell apart."""
    assert sample.lattice is not None
    spread = np.where(
        sample.frequencies > 0, 1 / sample.frequencies.clip(1e-30), sample.states.std(0)
    )
    steps = np.r_[sample.lattice, -sample.lattice]
    kept = latest = np.zeros((1, len(spread)))
    for _ in range(count):
        before = len(kept)
        for start, step in product(latest, steps):
            apart = np.r_[kept, -kept] - (start + step)
            if np.linalg.norm(apart * spread, axis=1).min() > 0.9 and len(kept) <= _MOST_WAVES + 1:
                kept = np.r_[kept, (start + step)[None]]
        latest = kept[before:]
    return kept[1:]


def smooth_waves(sample: Sample, count: int) -> Waves:
    """Two along each coordinate, and `count` in random directions: Rahimi and Recht's features."""
    rng, angles = np.random.default_rng(0), sample.frequencies > 0
    own = np.diag(np.where(angles, sample.frequencies, 1 / sample.states.std(axis=0)))
    mixer = own.copy()
    if not angles.all():
        plain = np.ix_(~angles, ~angles)
        mixer[plain] = whitener(np.atleast_2d(np.cov(sample.states[:, ~angles].T)))
    directions = rng.standard_normal((count, len(own) + 1))
    # The extra component varies the lengths where there are few coordinates.
    directions = (directions / np.linalg.norm(directions, axis=1, keepdims=True))[:, 1:]
    sizes = np.concatenate([size * np.eye(len(own)) for size in _SMOOTH])
    directions *= _SMOOTH[0] + np.arange(count)[:, None] % 4 / len(own) ** 0.5 * _SMOOTH[0]
    sizes, directions = (np.where(angles, np.round(2 * k), k) for k in (sizes, directions))
    vectors = np.unique(np.r_[sizes @ own, directions @ mixer], axis=0)
    vectors = vectors[vectors.any(axis=1)]
    return Waves(f"{len(vectors)} smooth waves", 1, vectors)


def plane_waves(
    vectors: Vectors, states: Float[np.ndarray, "dim points"]
) -> Float[np.ndarray, "2*waves points"]:
    phases = np.tensordot(vectors.astype(states.dtype), states, 1)
    return np.r_[np.cos(phases), np.sin(phases)]
