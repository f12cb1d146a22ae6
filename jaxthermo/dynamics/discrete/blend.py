"""Compare and mix two fits of a jump process."""

import numpy as np
from scipy import special

from jaxthermo.dynamics.discrete.fields import JumpFields
from jaxthermo.pipeline.forecast import contest
from jaxthermo.pipeline.values import Contest, Solution


def compared(solution: Solution, rival: JumpFields, base: JumpFields) -> Contest:
    """By the likelihood of each held-out jump's direction, whose log odds are the force."""
    averages = solution.selection.averages
    weights = averages.combinations[solution.order].weights[..., None]
    forward, backward = np.split(averages.current("force", solution.order) * weights, 2, axis=-1)
    forces, other = (fit.at(fit.forces, averages.bins.times) for fit in (base, rival))
    chance, jumps = special.expit(forces[1:]), np.maximum(forward + backward, 0)
    residuals = forward * (1 - chance) - backward * chance
    parts = forces, other, jumps * chance * (1 - chance), residuals
    return contest(averages.folds, *(part[..., None, None] for part in parts))


def blended(rival: JumpFields, base: JumpFields, share: float) -> JumpFields:
    """Mixing the logarithms keeps the forces and the probabilities consistent."""
    mixed = {
        name: (1 - share) * own + share * rival.at(getattr(rival, name), base.times)
        for name in ("forces", "levels", "logs")
        if (own := getattr(base, name)) is not None
    }
    return base._replace(**mixed)
