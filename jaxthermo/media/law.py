"""Solve a medium's law from its moments.

A step is the mean of the drift at its two ends, plus noise: the trapezoid rule, which is of second
order and keeps detailed balance. The terms of the frame before are the instruments, so neither the
thermal noise nor the camera's biases the coefficients.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxthermo.media.moments import Regression
from jaxthermo.solvers import sparse

# Moments come from float32 products, so directions weaker than this are rounding.
_ROUNDING = 1e-6
# D keeps at least this share of the residuals' variance.
_LEAST = 0.01

Coefficients = Float[np.ndarray, "*batch terms outputs"]
Square = Float[np.ndarray, "*batch outputs outputs"]


class Law(NamedTuple):
    """Per frame and in standard units.

    Attributes:
        scatter: The covariance of a step's residual; `echo` is that with the next one's.
    """

    drift: Coefficients
    scatter: Square
    echo: Square

    def diffusion(self, stride: int = 1, leak: Square | float = 0.0) -> Square:
        """White noise cancels between scatter and echo, but for a `leak` through the drift."""
        found = stride * (self.scatter + 2 * self.echo - leak) / 2
        # Under heavy noise, chance may leave less than nothing.
        root = np.linalg.cholesky(self.scatter + 1e-12 * np.eye(self.scatter.shape[-1]))
        levels, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, found).mT))
        return root @ axes * levels.clip(_LEAST)[..., None, :] @ (root @ axes).mT


def replicas(sums: Regression) -> Regression:
    """From the folds' sums, those of all and then without each."""
    return jax.tree.map(with_each_left_out, sums)


def with_each_left_out(folds: np.ndarray) -> np.ndarray:
    total = folds.sum(axis=0, keepdims=True, dtype=float)
    return np.r_[total, total - folds]


def taken(sums: Regression, terms: Int[np.ndarray, " kept"]) -> Regression:
    both = np.r_[terms, np.arange(*sums.earlier.shape[-2:])]
    own, later = (part[..., both[:, None], both] for part in (sums.own, sums.later))
    return Regression(sums.earlier[..., terms[:, None], both], own, later, sums.steps)


def least_squares(sums: Regression) -> tuple[np.ndarray, Coefficients]:
    """The normal equations of the terms as far as the instruments predict them: two-stage."""
    size, found = sums.earlier.shape[-2], predicted(sums)
    return found[..., :size, :size] + _ROUNDING**0.5 * _ridge(sums), found[..., :size, size:]


def predicted(sums: Regression) -> Float[np.ndarray, "*batch both both"]:
    """The part of `sums.own` that the frame before predicts."""
    size = sums.earlier.shape[-2]
    return sums.earlier.mT @ np.linalg.solve(
        sums.own[..., :size, :size] + _ridge(sums), sums.earlier
    )


def _ridge(sums: Regression) -> np.ndarray:
    size = sums.earlier.shape[-2]
    return (_ROUNDING * np.einsum("...ii->...i", sums.own)[..., :size, None] + 1e-30) * np.eye(size)


def solved(sums: Regression) -> Law:
    return under(np.linalg.solve(*least_squares(sums)), sums)


def two_frames(sums: Regression) -> Coefficients:
    """The mean step, given its midpoint. For a Gaussian pair of frames, that over half of what it
    leaves is the log ratio of the pair and its reverse: a bound that assumes no law.
    """
    size = sums.earlier.shape[-2]
    return np.linalg.solve(sums.own[..., :size, :size] + _ridge(sums), sums.own[..., :size, size:])


def under(drift: Coefficients, sums: Regression) -> Law:
    """With what this drift leaves of the steps."""
    size = drift.shape[-1]
    residual = np.concatenate(
        [-drift, np.broadcast_to(np.eye(size), (*drift.shape[:-2], size, size))], -2
    )
    count = np.maximum(sums.steps, 1)[..., None, None]
    scatter, echo = (residual.mT @ own @ residual / count for own in (sums.own, sums.later))
    return Law(drift, scatter, (echo + echo.mT) / 2)


def needed(sums: Regression, always: Bool[np.ndarray, " terms"]) -> Bool[np.ndarray, " terms"]:
    """The terms that some output surely needs, given the sums of each fold."""
    whole = jax.tree.map(lambda own: own.sum(axis=0), sums)
    gram, targets = least_squares(whole)
    prices = np.where(always, -1e-9, sparse.penalty(targets.size))
    found = always.copy()
    for own, variance in zip(targets.T, solved(whole).scatter.diagonal(), strict=True):
        found |= sparse.support(gram / variance, own / variance, prices, [always, always | True])
    return found
