"""Coefficients that follow an unknown protocol, under a prior that the data choose.

Each is a constant, a trend, a smooth curve and a few sudden steps. The sizes of those parts, and
the curve's time scale, maximise the evidence: the likelihood with the coefficients integrated out,
which equals the score of each datum predicted from those before it. A part that the data do not
need thus fades, instead of being switched off.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy.linalg import lapack

from jaxthermo.protocols.clock import Shares
from jaxthermo.protocols.prior import (
    OFFSET,
    ByTerm,
    Coefficients,
    Hyperparameters,
    Kinds,
    Quadratic,
    Shape,
    Terms,
    search_ranges,
    terms_of,
)

# The evidence of more features than this would take seconds each time.
MOST_FEATURES = 60
# What tuning a curve's hyperparameters would gain by chance.
_CURVE_PENALTY = 2.5
_NEGLIGIBLE = 0.003
_LONGEST_STEP = 1.5

Square = Float[np.ndarray, "terms terms"]


class Design(NamedTuple):
    """What is fitted: features of some `kinds`, each with its prior `weights`.

    Attributes:
        slices: How the slices of the data see the steps of the model.
        expand: The likelihood near some coefficients on the slices.
        rounds: How often it must be expanded again; once if it is quadratic.
    """

    kinds: Kinds
    weights: Float[np.ndarray, " features"]
    slices: Shares
    expand: Callable[[Float[np.ndarray, "slice features"]], Quadratic]
    rounds: int = 1

    def likelihood(self, near: Coefficients | None = None) -> Quadratic:
        zero = np.zeros((len(self.slices), len(self.kinds)))
        return self.expand(zero if near is None else self.slices @ near)

    def units(self) -> Float[np.ndarray, " features"]:
        """Each feature's prior variance at size 1."""
        information = np.einsum("tii->i", self.likelihood().gram)
        return self.weights / information[self.kinds == OFFSET].mean()


class Protocol(NamedTuple):
    """A fit. Its `evidence` is a log, less the penalty of finding its shape."""

    terms: Terms
    hyperparameters: Hyperparameters
    shape: Shape
    coefficients: Coefficients
    evidence: float

    @property
    def variances(self) -> ByTerm:
        return self.terms.variances(self.hyperparameters)[0]


class Posterior(NamedTuple):
    """In units of the prior's spread. The covariance is `root.T @ root`."""

    mean: ByTerm
    root: Square
    evidence: float

    @property
    def variances(self) -> ByTerm:
        return np.einsum("ij,ij->j", self.root, self.root)


def posterior(normal: tuple[Square, ByTerm], variances: ByTerm) -> Posterior:
    """From a likelihood's curvature and slope, and the prior's variances."""
    (curvature, slope), spread = normal, np.sqrt(variances)
    precision = spread[:, None] * curvature * spread + np.eye(len(spread))
    lower, failed = lapack.dpotrf(precision, lower=True)
    if failed:
        # Gram matrices that were corrected for noise need not be positive.
        levels, axes = np.linalg.eigh(precision)
        lower = np.linalg.cholesky(axes * np.maximum(abs(levels), 1) @ axes.T)
    root = lapack.dtrtri(lower, lower=True)[0]
    whitened = root @ (spread * slope)
    return Posterior(whitened @ root, root, whitened @ whitened / 2 - np.log(np.diag(lower)).sum())


def tuned(design: Design, shape: Shape, like: Protocol | None = None) -> Protocol:
    """The fit of one shape. Its search starts from a fit that it is `like`."""
    steps, features = design.slices.shape[1], len(design.kinds)
    terms, guess = terms_of(design.kinds, design.units(), shape, steps), np.zeros((steps, features))
    hyperparameters, bounds = search_ranges(shape, like.hyperparameters if like else None)
    if like and like.coefficients.shape == guess.shape:
        guess = like.coefficients

    def loss(
        hyperparameters: Hyperparameters, normal: tuple[Square, ByTerm]
    ) -> tuple[float, Hyperparameters]:
        variances, slopes = terms.variances(hyperparameters)
        found = posterior(normal, variances)
        return -found.evidence, (1 - found.mean**2 - found.variances) @ slopes / 2

    for _ in range(design.rounds):
        likelihood = design.likelihood(guess)
        normal = terms.normal(design.slices, likelihood)
        settings = {"maxiter": 40, "gtol": 0.02, "ftol": 1e-13}
        hyperparameters = scipy.optimize.minimize(
            loss, hyperparameters, (normal,), "L-BFGS-B", jac=True, bounds=bounds, options=settings
        ).x
        variances = terms.variances(hyperparameters)[0]
        found = posterior(normal, variances)
        best = terms.summed(np.sqrt(variances) * found.mean, features)
        before, guess = guess, best if design.rounds == 1 else towards(best, guess)
        if np.abs(best - before).max() < 0.1:
            break
    penalty = len(shape.breaks) * np.log(steps) + shape.smooth * _CURVE_PENALTY
    return Protocol(
        terms, hyperparameters, shape, guess, found.evidence + likelihood.constant - penalty
    )


def towards(best: Coefficients, guess: Coefficients) -> Coefficients:
    """A Newton step that cannot overshoot far, as that of a log rate would."""
    longest = (best - guess).max(axis=(-2, -1), keepdims=True)
    return guess + (best - guess) / np.maximum(longest / _LONGEST_STEP, 1)


def solved(
    design: Design, protocol: Protocol, slices: Shares, likelihoods: Quadratic, *, wide: bool
) -> Coefficients:
    """The coefficients for each set of data, under one prior.

    The entropy is a square of them, and so would feel any shrinking. The `wide` fit therefore
    widens the prior and gives back its pull, which leaves a bias of second order.
    """
    terms = protocol.terms
    variances = protocol.variances + terms.slack() if wide else _thinned(design, protocol)
    kept = (variances > _NEGLIGIBLE * terms.units) | terms.flat
    terms, variances, values = terms.take(kept), variances[kept], []
    for likelihood in map(Quadratic, likelihoods.gram, likelihoods.targets):
        mean, root, _ = posterior(terms.normal(slices, likelihood), variances)
        values.append(np.sqrt(variances) * (mean + wide * (root @ mean) @ root))
    return terms.summed(np.array(values), len(design.kinds))


def _thinned(design: Design, protocol: Protocol) -> ByTerm:
    """The prior's variances, with that of each linear constant set by its own evidence.

    Most coordinates of a large system do not act on one another.
    """
    normal = protocol.terms.normal(design.slices, design.likelihood(protocol.coefficients))
    found = posterior(normal, protocol.variances)
    excess = np.maximum(found.mean**2 - found.variances, 0)
    return protocol.variances * np.where(protocol.terms.flat, excess, 1)
