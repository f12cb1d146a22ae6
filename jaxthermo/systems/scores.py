"""How close an estimate comes to an oracle."""

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike


def unexplained_variance(estimate: Float[ArrayLike, "*n"], truth: Float[ArrayLike, "*n"]) -> float:
    """1 − R² = ⟨(estimate − truth)²⟩ / var(truth), with nothing refitted.

    >>> jt.systems.unexplained_variance([1, 3], truth=[0, 4])
    0.25
    """
    estimate, truth = np.asarray(estimate, float), np.asarray(truth, float)
    if estimate.shape != truth.shape:
        raise InputError(f"The estimate has shape {estimate.shape}, the truth {truth.shape}.")
    return float(np.mean((estimate - truth) ** 2) / np.var(truth))
