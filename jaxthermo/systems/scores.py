"""How close an estimate comes to an oracle."""

import numpy as np
from numpy.typing import ArrayLike

from jaxthermo._errors import InputError


def unexplained_variance(estimate: ArrayLike, truth: ArrayLike) -> float:
    """1 − R²: the mean squared error over the truth's variance, with nothing refitted."""
    estimate, truth = np.asarray(estimate, float), np.asarray(truth, float)
    if estimate.shape != truth.shape:
        raise InputError(f"The estimate has shape {estimate.shape}, the truth {truth.shape}.")
    return float(np.mean((estimate - truth) ** 2) / np.var(truth))
