"""What a steady rate bᵀG⁻¹b gains from a covariance G that rests on few independent states.

Its inverse is too large, by about the coordinates over the relaxation times, and it follows the
currents b of the same frames. So each fold's current is read through the other folds' G, widened
by their scatter. Reversing a fold still turns its term round, which keeps equilibrium at zero.
"""

import numpy as np

from jaxthermo.models.features import Features
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression.selection import Matrices, Selection
from jaxthermo.solvers.exact import Sums
from jaxthermo.solvers.fields import Square
from jaxthermo.solvers.jackknife import Folds

# Coordinates. Over 40 to 50 relaxation times the excess is a third of the scatter in 12, and a
# tenth in 6.
_FEWEST = 12


def has_excess(paths: ContinuousPaths, selection: Selection) -> bool:
    """Whether an overdamped velocity is steady, and linear in many plain coordinates."""
    plan, size = selection.plan, len(selection.indices("velocity"))
    plain = isinstance(plan.dictionary.features, Features) and not (plan.whitener or paths.inertial)
    linear = plain and size == paths.dim + 1 and not selection.is_curved("velocity")
    return linear and selection.steady and paths.dim >= _FEWEST


def excess(folds: Folds, sums: Sums, inverse: Square) -> float:
    """From the replicas of the `sums`, whose first feature is 1, and the `inverse` of D."""
    grams, currents = (own[:, 0, 0] / sums.weights[0, 0] for own in sums[:2])
    # A mean velocity needs no inverse, and its coordinate may never return.
    currents = currents - grams[..., :1] * currents[0, 0] / grams[0, 0, 0]
    shares, touching = 1 - sums.weights[1:, 0] / sums.weights[0, 0], folds.touching
    gram, rest = grams[0], (1 - touching @ shares)[:, None, None]
    moved = gram - grams[1:] - shares[:, None, None] * gram
    # By which G falls without a fold and those that touch it.
    lost = np.tensordot(touching, moved, 1) / rest
    # A correction for noise can leave G with no inverse.
    if np.linalg.eigvalsh(np.r_[grams, gram - lost]).min() <= 0:
        return 0.0
    scatter = np.sum(moved @ np.linalg.solve(gram, lost), axis=0)
    widened = gram + (scatter + scatter.T) / 2
    apart = np.linalg.solve(widened - lost, currents[0] - currents[1:])

    def rate(fields: Matrices, through: Matrices) -> float:
        sides = (own.reshape(len(own), 1, -1) for own in (fields, through @ fields @ inverse))
        return folds.paired(*sides)[0, 0]

    usual = rate(np.linalg.solve(grams, currents), grams / grams[:, :1, :1])
    return usual - rate(np.tensordot(folds.members, apart, 1), widened)
