"""Solve the quadratic loss for all times at once, with the coefficients a spline in time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from jaxthermo.solvers.equations import Equations

# Moments come from float32 products, so directions weaker than this are rounding.
_LEAST_RIDGE = 2e-7

Basis = Float[np.ndarray, "bin functions"]
Ridge = Float[np.ndarray, " features"]


class Sums(NamedTuple):
    """Equations summed over sets of folds."""

    gram: Float[np.ndarray, "set bin block features features"]
    targets: Float[np.ndarray, "set bin block features outputs"]
    weights: Float[np.ndarray, "set bin"]


class Minimiser(NamedTuple):
    """Where the quadratic loss is least.

    Attributes:
        coefficients: θ.
        unshrunk: θ with the ridge's pull undone twice over, so that the product of this with Gθ
            is free of the ridge's bias to first order.
    """

    coefficients: Float[np.ndarray, "set bin block features outputs"]
    unshrunk: Float[np.ndarray, "set bin block features outputs"]


def summed(equations: Equations, members: Shaped[np.ndarray, "set fold"]) -> Sums:
    """The sums over the folds that each row of `members` marks."""
    shares = members[None] * equations.weights.T[:, None, :]

    def total(means: Float[np.ndarray, "fold bin *item"]) -> Float[np.ndarray, "set bin *item"]:
        flat = means.reshape(*means.shape[:2], -1).swapaxes(0, 1)
        return (shares @ flat).swapaxes(0, 1).reshape(len(members), *means.shape[1:])

    return Sums(total(equations.gram), total(equations.targets), members @ equations.weights)


def leave_one_out(folds: int) -> Float[np.ndarray, "folds+1 folds"]:
    """Members of the replicas: first all folds, then all but each one."""
    return np.r_[np.ones((1, folds)), 1 - np.eye(folds)]


def solve(sums: Sums, basis: Basis, ridge: Ridge, *, unshrink: bool = False) -> Minimiser:
    """Minimise the loss of each set. `ridge` is relative to each feature's mean square.

    Raises:
        LinAlgError: If a corrected Gram matrix leaves the loss with no minimum.
    """
    _, bins, blocks, features, outputs = sums.targets.shape
    size = basis.shape[1]
    if size == 0:
        return Minimiser(*np.zeros((2, *sums.targets.shape)))
    reach = int(np.count_nonzero(basis, axis=1).max())
    padded = np.pad(basis, ((0, 0), (0, reach)))
    overlaps = np.stack([basis * padded[:, j : j + size] for j in range(reach)], axis=2)
    overlaps = overlaps.reshape(bins, -1).T
    diagonal = np.arange(features)
    solved = np.empty((1 + unshrink, *sums.targets.shape))
    for index, (gram, targets, weights) in enumerate(zip(*sums, strict=True)):
        band = (overlaps @ gram.reshape(bins, -1)).reshape(size, reach, blocks, features, features)
        power = gram[..., diagonal, diagonal].sum(axis=0) / max(weights.sum(), 1e-300)
        power = np.maximum(power, 1e-9 * power.max() + 1e-300)
        penalty = (ridge + _LEAST_RIDGE) * power
        band[..., diagonal, diagonal] += np.multiply.outer(overlaps @ weights, penalty).reshape(
            size, reach, blocks, features
        )
        # A function of time that no data support is held at zero.
        band[:, 0][..., diagonal, diagonal] += 1e-12 * max(weights.sum(), 1) * power
        factor = (cholesky_banded(_lapack_band(band), lower=True, check_finite=False), True)
        for step in range(1 + unshrink):
            right = np.tensordot(basis.T, targets, 1).swapaxes(0, 1).reshape(-1, outputs)
            spline = cho_solve_banded(factor, right, check_finite=False)
            spline = spline.reshape(blocks, size, features, outputs).swapaxes(0, 1)
            solved[step, index] = np.tensordot(basis, spline, 1)
            targets = np.multiply.outer(weights, penalty)[..., None] * solved[0, index]
    return Minimiser(solved[0], solved[0] + 2 * solved[1] if unshrink else solved[0])


def solve_surely(sums: Sums, basis: Basis, ridge: Ridge) -> Minimiser:
    """`solve`, with the ridge raised as far as a minimum requires."""
    for extra in (0, 1e-5, 1e-3, 1e-2, 0.1, 1):
        try:
            return solve(sums, basis, ridge + extra, unshrink=True)
        except LinAlgError:
            continue
    return solve(sums, basis, ridge + 1e3, unshrink=True)


def _lapack_band(band: Float[np.ndarray, "time offset block row row"]) -> Float[np.ndarray, "_ _"]:
    """The blocks in LAPACK's lower band storage."""
    size, reach, blocks, features, _ = band.shape
    columns = np.zeros((blocks, size, features, reach + 1, features))
    columns[:, :, :, :reach] = band.transpose(2, 0, 3, 1, 4)
    # Column f starts at its own diagonal entry, f places down.
    strides = (*columns.strides[:2], columns.strides[2] + columns.itemsize, columns.itemsize)
    skewed = as_strided(columns, (blocks, size, features, reach * features), strides)
    return skewed.reshape(-1, reach * features).T
