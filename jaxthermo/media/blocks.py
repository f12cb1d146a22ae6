"""Solve a medium's law in ever smaller blocks, whose moments are the sums of their cells'."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxthermo.media import law
from jaxthermo.media.law import Coefficients, Square
from jaxthermo.media.moments import Regression
from jaxthermo.solvers.jackknife import Folds

# A block needs this χ² of the drift, and so many steps, for each coefficient. With less, the bias
# of its few relaxation times would pass for a law that varies.
_INFORMATION, _STEPS = 10, 50
# Of the ways in which a drift varies; each counts for so many coefficients.
_MOST_WAYS, _SPARE = 3, 3
# A way must have so many times the square that noise could.
_CLEAR = 2.0
_BLOCKS_AT_ONCE = 512
# So many steps give D to a tenth, and a D that varies by less than this moves no rate by 1%.
_STEPS_FOR_D, _UNEVEN = 600, 0.02


class Conditions(NamedTuple):
    """What the pilot found of the whole grid.

    Attributes:
        leak: See `Law.diffusion`; None asks for the bound from two frames instead of the law.
        kept: The share of the modes in which the noise lives.
        correction: Of the force, for the time step.
        information: The drift's χ² in one step of one site.
    """

    leak: Square | None
    kept: float
    correction: Coefficients
    information: float

    def drift(self, sums: Regression) -> Coefficients:
        return law.two_frames(sums) if self.leak is None else law.solved(sums).drift

    def moved(
        self, drift: Coefficients, ways: np.ndarray, diffusion: Square, sums: Regression
    ) -> Coefficients:
        """The drift that solves its equations along these ways alone."""
        size = drift.shape[-2]
        rows = (sums.own if self.leak is None else sums.earlier)[..., :size, :]
        tests = np.einsum("wko,...op->...wkp", ways, np.linalg.inv(diffusion))
        matrix = np.einsum("...wkp,...vkp->...wv", tests, rows[..., None, :, :size] @ ways)
        left = np.einsum("...wkp,...kp->...w", tests, rows[..., size:] - rows[..., :size] @ drift)
        return drift + np.tensordot((np.linalg.pinv(matrix) @ left[..., None])[..., 0], ways, 1)

    def diffusion(self, drift: Coefficients, sums: Regression, stride: int = 1) -> Square:
        found = law.under(drift, sums)
        own = found.scatter / 2 if self.leak is None else found.diffusion(stride, self.leak)
        return own / self.kept

    def force(self, sums: Regression, stride: int) -> Coefficients:
        return (drift := self.drift(sums)) @ np.linalg.inv(self.diffusion(drift, sums, stride))


class Level(NamedTuple):
    """Replicas of a matrix in blocks of `side` cells along each axis."""

    side: int
    values: Float[np.ndarray, " replica *blocks rows outputs"]

    def in_blocks(self, blocks: tuple[int, ...], side: int = 1) -> np.ndarray:
        """In smaller ones, of this `side`."""
        places = np.ix_(*(np.arange(count) * side // self.side for count in blocks))
        return np.stack([own[places] for own in self.values])


def summed(values: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """Over blocks with these sides along the first axes."""
    for axis, side in enumerate(sides):
        if side > 1:
            values = np.add.reduceat(
                values, np.arange(0, values.shape[axis], side), axis, dtype=float
            )
    return values * 1.0 if values.dtype == bool else values


def levels(sums: Regression, folds: Folds, known: Conditions) -> list[Level]:
    """D⁻¹Φ, from one drift for all down to the smallest blocks that can have their own.

    D is known far sooner than the drift, and is taken in the smallest blocks in which it varies.
    """
    drifts, diffusions = _solved(sums, folds, known)
    varies = [
        n for n in range(1, len(diffusions)) if _varies(diffusions[n - 1], diffusions[n], folds)
    ]
    diffusion, found = diffusions[max(varies, default=0)], []
    inverse = diffusion._replace(values=np.linalg.inv(diffusion.values))
    for drift in drifts:
        side, finer = min(drift, inverse, key=lambda own: own.side)
        first, second = (own.in_blocks(finer.shape[1:-2], side) for own in (drift, inverse))
        forces = first @ second + known.correction.astype("f4")
        local = math.prod(finer.shape[1:-2]) > 1
        found.append(Level(side, folds.debiased(forces).astype("f4") if local else forces))
    return found


def _solved(sums: Regression, folds: Folds, known: Conditions) -> tuple[list[Level], list[Level]]:
    """The drift and D, in ever smaller blocks. One with too few steps keeps its parent's.

    Once blocks are too small for the whole drift, only the ways in which it varies are solved for.
    """
    each, outputs = (
        max(_STEPS, _INFORMATION / max(known.information, 1e-300)),
        known.correction.shape[1],
    )
    pyramid = [sums]
    while pyramid[-1].steps[0].size > 1:
        pyramid.append(
            jax.tree.map(lambda own: summed(own, (1, *[2] * (sums.steps.ndim - 1))), pyramid[-1])
        )
    whole, ways = law.replicas(pyramid[-1]), None
    drifts = [Level(2 ** (len(pyramid) - 1), known.drift(whole).astype("f4"))]
    diffusions = [drifts[0]._replace(values=known.diffusion(drifts[0].values, whole).astype("f4"))]
    for height, own in reversed(list(enumerate(pyramid[:-1]))):
        drift, diffusion = (
            found[-1].in_blocks(own.steps.shape[1:], 2**height) for found in (drifts, diffusions)
        )
        # Ways from larger blocks would be distorted by what those leave unresolved.
        if ways is None and not _enough(own, each * known.correction.size):
            ways = _ways(drifts[-1], whole, diffusions[0].values[0])
        learns = _enough(
            own, each * (known.correction.size if ways is None else _SPARE * len(ways))
        )
        for blocks in learns if ways is None or len(ways) else ():
            part = law.replicas(Regression(*(sums[blocks] for sums in own)))
            drift[blocks] = (
                known.drift(part)
                if ways is None
                else known.moved(drift[blocks], ways, diffusion[blocks], part)
            )
            drifts += [Level(2**height, drift)] * (blocks is learns[0])
        for blocks in (measures := _enough(own, _STEPS_FOR_D * outputs)):
            part = law.replicas(Regression(*(sums[blocks] for sums in own)))
            diffusion[blocks] = known.diffusion(drift[blocks], part)
        diffusions += [Level(2**height, diffusion)] * bool(measures)
    return drifts, diffusions


def _enough(sums: Regression, least: float) -> list[tuple]:
    """Indices of the blocks with so many steps, some at a time; none unless most blocks have."""
    steps = sums.steps.sum(axis=0)
    found = np.argwhere((steps > least) & (sums.steps.max(axis=0) < steps / 2))
    if 2 * len(found) < np.count_nonzero(steps):
        return []
    return [
        (slice(None), *own.T) for own in np.array_split(found, len(found) // _BLOCKS_AT_ONCE + 1)
    ]


def _ways(
    drift: Level, whole: Regression, diffusion: Square
) -> Float[np.ndarray, "ways terms outputs"]:
    """The principal components of the blocks' drifts that stand clear of their noise."""
    size, outputs = drift.values.shape[-2:]
    gram = whole.own[0].reshape(size + outputs, -1)[:size, :size]
    gram = gram + np.diag(1e-6 * gram.diagonal() + 1e-30)
    root = np.linalg.cholesky(np.kron(gram, np.linalg.inv(diffusion.reshape(outputs, outputs))))
    white = drift.values.reshape(len(drift.values), -1, size * outputs) @ root
    _, sizes, axes = np.linalg.svd(white[0] - white[0].mean(axis=0), full_matrices=False)
    moved = white[1:] - white[0]
    # The largest component of pure noise has (1 + √(blocks / coefficients))² times its due.
    edge = np.sum(moved**2) * (len(white[0]) ** -0.5 + (size * outputs) ** -0.5) ** 2
    clear = np.flatnonzero(sizes**2 > _CLEAR * edge)[:_MOST_WAYS]
    return np.linalg.solve(root.T, axes[clear].T).T.reshape(-1, size, outputs)


def _varies(coarse: Level, fine: Level, folds: Folds) -> bool:
    """By more than the noise that smaller blocks bring, as in Akaike's criterion, and surely."""
    own, parent = (
        np.linalg.slogdet(level.in_blocks(fine.values.shape[1:-2], fine.side))[1]
        for level in (fine, coarse)
    )
    errors = folds.stderr(own - parent)
    scores = (own - parent)[0][errors > 0] / errors[errors > 0]
    large = np.max(abs(own - parent)[0], initial=0) > _UNEVEN
    return bool(large and np.sum(scores**2) > 2 * len(scores) + 4 * np.sqrt(4 * len(scores)))
