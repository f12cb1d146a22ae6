"""Solve the quadratic loss for all times at once, with the coefficients a spline in time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from jaxthermo.solvers.equations import Equations

# Moments come from float32 products, so directions weaker than this are rounding.
_LEAST_RIDGE = 2e-7
# Small sets are solved together, up to so many entries.
_CACHED_ENTRIES = 2**16

Basis = Float[np.ndarray, "bin functions"]
Ridge = Float[np.ndarray, " features"]
Splines = Float[np.ndarray, "*steps set _functions block features outputs"]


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


def solve(sums: Sums, basis: Basis, ridge: Ridge) -> Minimiser:
    """Minimise the loss of each set. `ridge` is relative to each feature's mean square.

    Raises:
        LinAlgError: If a corrected Gram matrix leaves the loss with no minimum.
    """
    theta, pull = at_bins(basis, splines(sums, basis, ridge, steps=2))
    return Minimiser(theta, theta + 2 * pull)


def splines(sums: Sums, basis: Basis, ridge: Ridge, steps: int = 1) -> Splines:
    """The minimiser's coefficients in the basis; a second step gives the ridge's pull on them."""
    (sets, bins, *item), size = sums.targets.shape, basis.shape[1]
    found = np.zeros((steps, sets, size, *item))
    if size == 0:
        return found
    reach = int(np.count_nonzero(basis, axis=1).max())
    padded = np.c_[basis, np.zeros((bins, reach))]
    overlaps = np.stack([basis * padded[:, j : j + size] for j in range(reach)], axis=2)
    overlaps = overlaps.reshape(bins, -1).T
    together = max(_CACHED_ENTRIES // (len(overlaps) * sums.gram[0, 0].size), 1)
    for first in range(0, sets, together):
        gram, targets, weights = (part[first : first + together] for part in sums)
        band, penalty = _penalised(gram, weights, overlaps, reach, ridge)
        factor = (cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False), True)
        for step in range(steps):
            if step:
                theta = at_bins(basis, found[0, first : first + together])
                targets = (weights[:, :, None, None] * penalty[:, None])[..., None] * theta
            right = at_bins(basis.T, targets).swapaxes(1, 2)
            solved = cho_solve_banded(factor, right.reshape(-1, item[-1]), check_finite=False)
            found[step, first : first + together] = solved.reshape(right.shape).swapaxes(1, 2)
    return found


def at_bins(basis: Basis, coefficients: Splines) -> Splines:
    """The splines' values in every bin."""
    *sets, size, blocks, features, outputs = coefficients.shape
    values = basis @ coefficients.reshape(*sets, size, blocks * features * outputs)
    return values.reshape(*sets, len(basis), blocks, features, outputs)


def solve_surely(sums: Sums, basis: Basis, ridge: Ridge) -> Minimiser:
    """`solve`, with the ridge raised as far as a minimum requires."""
    for extra in (0, 1e-5, 1e-3, 1e-2, 0.1, 1):
        try:
            return solve(sums, basis, ridge + extra)
        except LinAlgError:
            continue
    return solve(sums, basis, ridge + 1e3)


def _penalised(
    gram: Float[np.ndarray, "set bin block features features"],
    weights: Float[np.ndarray, "set bin"],
    overlaps: Float[np.ndarray, "functions*reach bin"],
    reach: int,
    ridge: Ridge,
) -> tuple[Float[np.ndarray, "_ _"], Float[np.ndarray, "set block features"]]:
    """The matrix of all sets and blocks in LAPACK's band storage, and the penalty on a sample."""
    sets, bins, blocks, features, _ = gram.shape
    band = overlaps @ gram.reshape(sets, bins, -1)
    band = band.reshape(sets, -1, reach, blocks, features, features)
    count = weights.sum(axis=1)[:, None, None]
    power = np.einsum("stbii->sbi", gram) / np.maximum(count, 1e-300)
    power = np.maximum(power, 1e-9 * power.max(axis=(1, 2), keepdims=True) + 1e-300)
    penalty, diagonal = (ridge + _LEAST_RIDGE) * power, np.einsum("...ii->...i", band)
    diagonal += (weights @ overlaps.T).reshape(sets, -1, reach, 1, 1) * penalty[:, None, None]
    # A function of time that no data support is held at zero.
    diagonal[:, :, 0] += (1e-12 * np.maximum(count, 1) * power)[:, None]
    return _lapack_band(band), penalty


def _lapack_band(band: Float[np.ndarray, "set time offset block row row"]) -> np.ndarray:
    """Read with one more entry to a row, each row of the blocks starts at its diagonal entry."""
    sets, size, reach, blocks, features, _ = band.shape
    width = reach * features
    band[:, :, 0] *= np.tri(features).T
    flat = np.empty((sets, blocks, size, features * (width + 1)))
    flat[..., features * width :] = 0
    rows = flat[..., : features * width].reshape(sets, blocks, size, features, reach, features)
    rows[...] = band.transpose(0, 3, 1, 4, 2, 5)
    return flat.reshape(-1, width + 1).T
