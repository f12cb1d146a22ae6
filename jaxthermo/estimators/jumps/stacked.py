"""Compare and mix two fits of a jump process."""

import numpy as np
from scipy import special

from jaxthermo.estimators.solution import Solution
from jaxthermo.estimators.stacking import Stacking, stacking
from jaxthermo.solvers.jump_fields import JumpFields


def stacked(solution: Solution, base: JumpFields, rival: JumpFields) -> tuple[Stacking, JumpFields]:
    """By the likelihood of each held-out jump's direction, whose log odds are the force."""
    averages = solution.selection.averages
    weights = averages.combinations[solution.order].weights[..., None]
    forward, backward = np.split(averages.current("force", solution.order) * weights, 2, axis=-1)
    forces, other = (fit.at(fit.forces, averages.bins.times) for fit in (base, rival))
    chance, jumps = special.expit(forces[1:]), np.maximum(forward + backward, 0)
    parts = forces, other, jumps * chance * (1 - chance), forward * (1 - chance) - backward * chance
    found = stacking(averages.folds, *(part[..., None, None] for part in parts))
    # Mixing the logarithms keeps the forces and the probabilities consistent.
    mixed = {
        name: (1 - found.share) * own + found.share * rival.at(getattr(rival, name), base.times)
        for name in ("forces", "levels", "logs")
        if (own := getattr(base, name)) is not None
    }
    return found, base._replace(**mixed)
