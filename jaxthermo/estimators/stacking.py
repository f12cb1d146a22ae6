"""Weigh two fits of a field by their loss on folds that neither saw: Wolpert's stacking."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.solvers.jackknife import Folds


class Stacking(NamedTuple):
    """A share s of the rival lowers the held-out loss by s × `slope` − ½ s² × `curvature`.

    `noise` is the part of the slope that the two fits' own noise makes, and `error` is the slope's.
    """

    slope: float
    curvature: float
    noise: float
    error: float

    @property
    def share(self) -> float:
        """The best one, less an error: the loss of one field cannot see how all fit together."""
        return float(np.clip((self.slope - self.error) / max(self.curvature, 1e-300), 0, 1))

    @property
    def rejects_base(self) -> bool:
        """Whether the rival surely sees something that the base lacks.

        In 180 random protocols it reached 4.4 errors, and there the rival's rate was no better.
        """
        return self.slope - self.noise > 4.5 * self.error > 0


def stacking(
    folds: Folds,
    base: Float[np.ndarray, "replica slice *block features outputs"],
    rival: Float[np.ndarray, "replica slice *block features outputs"],
    gram: Float[np.ndarray, "fold slice *block features features"],
    residuals: Float[np.ndarray, "fold slice *block features outputs"],
) -> Stacking:
    """Under a quadratic loss, given what each fold leaves unexplained by the `base`."""
    gap, axes = rival - base, tuple(range(1, base.ndim))
    slopes = (gap[1:] * residuals).sum(axis=axes)
    shared = (gram.sum(axis=0) @ (gap[1:] - gap[0]) * (base[0] - base[1:])).sum(axis=axes)
    return Stacking(
        slope=float(slopes.sum()),
        curvature=float((gap[1:] * (gram @ gap[1:])).sum()),
        noise=float((1 - folds.shares) @ shared),
        error=folds.stderr_of_sum(slopes),
    )
