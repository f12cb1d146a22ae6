"""The part of a field that is a gradient: the potential, and excess against housekeeping."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo._tracing import is_traced
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger import local
from jaxthermo.ledger.motion import Motion, States
from jaxthermo.ledger.parts import Parts, reconciled
from jaxthermo.models.dictionary import build, default_models
from jaxthermo.models.embedding import Columns, Sample
from jaxthermo.models.evaluation import values
from jaxthermo.models.features import Features
from jaxthermo.models.linear import Fourier, Polynomial
from jaxthermo.models.waves import Waves

_MOST_COORDINATES, _MOST_VALUES, _POINTS = 50, 2e7, 4096
_NODES, _POINTS_PER_NODE, _POINTS_PER_MOMENT = 40, 1024, 8
# The spread of weights beyond which the fitted density is too unlike the states to be followed.
_MOST_TILT = 0.5
_RESTING = 4

Vectors = Float[np.ndarray, "replica points noisy"]


class _Projection(NamedTuple):
    """Least squares on D∇φ under the metric D⁻¹, in which `rows` and all results are whitened.

    `whiteners` also hold the root of each state's weight.
    """

    features: Features
    whiteners: Float[np.ndarray, "points noisy noisy"]
    rows: Float[np.ndarray, "equations features"]
    solver: Float[np.ndarray, "features features"]

    def whitened(self, vectors: Vectors) -> Float[np.ndarray, "replica equations"]:
        return (self.whiteners @ vectors.transpose(1, 2, 0)).reshape(-1, len(vectors)).T

    def weights(self, vectors: Vectors) -> Float[np.ndarray, "replica features"]:
        return self.whitened(vectors) @ self.rows @ self.solver

    def rest(self, vectors: Vectors) -> Float[np.ndarray, "replica equations"]:
        """What no gradient explains."""
        return self.whitened(vectors) - self.weights(vectors) @ self.rows.T

    def chance(self, vectors: Vectors) -> float:
        """How much of the rest's square the features take by chance, at these states."""
        leverages = (self.rows @ self.solver * self.rows).sum(axis=1).clip(0, 0.9)
        return float(self.rest(vectors[:1])[0] ** 2 @ (leverages / (1 - leverages)))


@progress("Finding the potential")
def potential(motion: Motion, x: States, t: float) -> Estimate[np.ndarray]:
    """The U that minimises ⟨(Φ − ∇·D + D∇U)ᵀ D⁻¹ (…)⟩ near a time; its mean there is 0."""
    if motion.controls:
        raise InputError("Under a control there is no single potential; see force or formula.")
    with jax.core.eval_context():
        z = motion.near(t, _POINTS)
        best, pushes = _best(motion, list(_bases(motion)), z, t, np.ones(len(z)))
        centre = values(best.features, z[:, motion.positions]).mean(axis=0)
        weights, plain = best.weights(pushes), None if is_traced(x) else values(best.features, x)
    there: Any = best.features(jnp.transpose(x)).T if plain is None else plain
    found = weights @ (centre[None] - there).T
    kept = motion.replicas
    return Estimate(found[0], kept.folds.stderr(found), kept.bias * abs(found[0]))


@progress("Parting excess from housekeeping")
def split(
    motion: Motion, total: Estimate[float], rates: Float[np.ndarray, " times"], span: float
) -> Parts:
    """Of a transient's entropy, whose `rates` are at even times, and whose tracks last a `span`.

    Excess is the gradient part of u. The rest of u is also the rest of Φ, which is better known.
    """
    if motion.inertial:
        raise InputError(
            "With inertia, excess and housekeeping are defined here only for a steady state: no "
            "field that acts on velocities alone moves a density at the least cost."
        )
    folds, bases, sums = motion.replicas.folds, list(_bases(motion)), []
    grid = np.linspace(0, max(motion.times.max(), span), len(rates))
    # The nodes crowd where the rate is high.
    density = rates.clip(0) + abs(rates).mean() + 1e-300
    mass = np.r_[0, np.cumsum(density[1:] + density[:-1])]
    marks = np.interp(np.linspace(0, mass[-1], 2 * _NODES + 1), mass, grid)
    nodes, edges = marks[1::2], marks[::2]
    tried = bases
    for node, t in enumerate(nodes):
        z = motion.near(t, min(_POINTS_PER_NODE, max(len(motion.states) // 20, 64)))
        flows = motion.scattered(local.velocity, z, t)
        balanced = _balanced(motion, bases[0], z, t, flows)
        shares = np.ones((1, len(z))) if balanced is None else balanced
        best, pushes = _best(motion, tried, z, t, shares[0])
        # The rich features are slow, and rest for a few nodes once they have lost.
        tried = bases if best.features is not bases[0] or (node + 1) % _RESTING == 0 else bases[:1]
        flows = flows[:, : pushes.shape[1]]
        parts = (best.weights(flows) @ best.rows.T)[:, None], best.rest(pushes)[:, None]
        rows = [np.r_[folds.paired(own, own), folds.crossed(own, own)][:, 0] for own in parts]
        overfit = best.chance(pushes) * (balanced is None or best.features is not bases[0])
        rows[0][: len(pushes)] -= overfit
        rows[1][: len(pushes)] += overfit
        # Without a fold the density differs too, which gives the states other weights.
        shares = shares[:, : pushes.shape[1]]
        gains = shares / shares[0] * shares[0].sum() / shares.sum(axis=1, keepdims=True) - 1
        flow, rest = best.whitened(flows[:1])[0], parts[1][0, 0]
        for row, squares in zip(rows, (flow**2 - rest**2, rest**2), strict=True):
            row[: len(pushes)] += gains @ squares.reshape(-1, motion.noisy).sum(axis=1)
        sums.append(rows)
    return reconciled(folds, total, np.tensordot(_watched(motion, edges, span), sums, 1).T)


def _watched(
    motion: Motion, edges: Float[np.ndarray, " edges"], span: float
) -> Float[np.ndarray, " edges-1"]:
    """How long the mean track spends between the edges, judging by the typical states."""
    counts = np.bincount(motion.times.astype(int))
    seen = np.diff(np.interp(edges + 0.5, np.arange(len(counts) + 1), np.r_[0, counts.cumsum()]))
    # No track spends longer than all the time, which frees whole records of the sample's noise.
    tried = np.minimum(np.outer(np.geomspace(1, 4, 200), span * seen / seen.sum()), np.diff(edges))
    return tried[np.abs(tried.sum(axis=1) - span).argmin()]


def _balanced(
    motion: Motion, features: Features, z: States, t: float, flows: Vectors
) -> Float[np.ndarray, "replica points"] | None:
    """Weights that give these few states the moments of the fitted density; None if too few.

    Under that density ⟨∇φ·(Φ − u) + D:∇∇φ⟩ is 0 for every φ, which is Stein's identity.
    """
    if features.size * _POINTS_PER_MOMENT > len(z):
        return None
    pulls = motion.scattered(local.drift, z, t) - flows
    slopes = np.asarray(_slopes(features, z.T))
    terms = np.einsum("fpi,pi->pf", slopes, pulls[0])
    terms += np.einsum("fpij,pij->pf", _curvatures(features, z.T), local.mobility(motion, z, t))
    mean = terms.mean(axis=0)
    tilting = np.linalg.pinv(np.cov(terms.T), 1e-9, hermitian=True) @ (terms - mean).T
    tilt, moved = mean @ tilting, np.einsum("fpi,rpi->rf", slopes, pulls - pulls[0]) / len(z)
    return (1 - tilt / max(tilt.std() / _MOST_TILT, 1)).clip(0.05) - moved @ tilting


def _bases(motion: Motion) -> Iterator[Features]:
    """Quadratic potentials, and then ones a degree above every drift that a fit may choose."""
    if motion.noisy > _MOST_COORDINATES:
        raise InputError(f"That takes at most {_MOST_COORDINATES} coordinates.")
    frequencies, dim = motion.frequencies[motion.positions], motion.noisy
    sample = Sample(motion.states[:, motion.positions], frequencies, np.zeros(dim), np.ones(dim))
    models = default_models(sample)
    degrees = [model.degree + 1 for model in models if isinstance(model, Polynomial)]
    raised = [Polynomial(max(degrees))] if degrees and dim <= 5 else []
    rich = [*models, *raised] if not isinstance(models[0], Fourier) else models[-1:]
    drift = getattr(motion.fields.named["drift"], "features", None)
    if isinstance(drift, Features) and drift.waves is not None:
        rich = [
            *rich,
            Waves("the drift's waves", 1, np.asarray(drift.waves)[::2, motion.positions]),
        ]
    for chosen in [[Polynomial(2)]] + [rich] * (dim <= 8):
        features = build(chosen, sample, 0).features
        assert isinstance(features, Features)
        yield features


def _best(
    motion: Motion,
    bases: list[Features],
    z: States,
    t: float,
    shares: Float[np.ndarray, " points"],
) -> tuple[_Projection, Vectors]:
    """The projection that suits the force at these weighted states, and that force's replicas."""
    z = z[: int(_MOST_VALUES / (bases[-1].size * motion.noisy))]
    scales = np.sqrt(shares[: len(z)] / shares[: len(z)].sum())[:, None, None]
    pushes = motion.scattered(local.push, z, t)
    roots = np.linalg.cholesky(local.mobility(motion, z, t))
    best, least = None, np.inf
    for features in bases:
        slopes = np.asarray(_slopes(features, z[:, motion.positions].T), float)
        rows = ((scales * roots).mT @ slopes.transpose(1, 2, 0)).reshape(-1, features.size)
        solver = np.linalg.pinv(rows.T @ rows, 1e-9, hermitian=True)
        found = _Projection(features, scales * np.linalg.inv(roots), rows, solver)
        left = (found.rest(pushes[:1]) ** 2).sum()
        # Richer features must gain well over what they would by chance.
        if least - left > 3 * found.chance(pushes):
            best, least = found, left
        if left < 1e-8 * (found.whitened(pushes[:1]) ** 2).sum():
            break
    assert best is not None
    return best, pushes


@jax.jit
def _slopes(features: Features, z: Columns) -> Float[Array, "features points dim"]:
    return jax.jacfwd(lambda shift: features(z + shift[:, None]))(0 * z[:, 0])


@jax.jit
def _curvatures(features: Features, z: Columns) -> Float[Array, "features points dim dim"]:
    return jax.jacfwd(lambda shift: _slopes(features, z + shift[:, None]))(0 * z[:, 0])
