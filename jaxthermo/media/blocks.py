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
    """The drift and D, in ever smaller blocks. One with too few steps keeps its parent's."""
    size, outputs = known.correction.size, known.correction.shape[1]
    least = size * max(_STEPS, _INFORMATION / max(known.information, 1e-300))
    pyramid, drifts, diffusions = [sums], list[Level](), list[Level]()
    while pyramid[-1].steps[0].size > 1:
        pyramid.append(
            jax.tree.map(lambda own: summed(own, (1, *[2] * (sums.steps.ndim - 1))), pyramid[-1])
        )
    for height, own in reversed(list(enumerate(pyramid))):
        counts, side = own.steps.sum(axis=0), 2**height
        spread = (own.steps.max(axis=0) < counts / 2) & (counts > _STEPS_FOR_D * outputs)
        enough, informed = (spread, counts > least) if drifts else (counts > 0, counts > 0)
        if 2 * enough.sum() < np.count_nonzero(counts):
            break
        learns = 2 * informed.sum() >= np.count_nonzero(counts)
        drift, diffusion = (
            parents[-1].in_blocks(counts.shape, side)
            if parents
            else np.zeros((len(folds.shares) + 1, *counts.shape, rows, outputs), "f4")
            for parents, rows in ((drifts, size // outputs), (diffusions, outputs))
        )
        for some in np.array_split(np.argwhere(enough), enough.sum() // _BLOCKS_AT_ONCE + 1):
            blocks = slice(None), *some.T
            replicas = law.replicas(Regression(*(part[blocks] for part in own)))
            if learns:
                drift[blocks] = np.where(
                    informed[blocks[1:]][:, None, None], known.drift(replicas), drift[blocks]
                )
            diffusion[blocks] = known.diffusion(drift[blocks], replicas)
        drifts += [Level(side, drift)] * bool(learns)
        diffusions.append(Level(side, diffusion))
    return drifts, diffusions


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
