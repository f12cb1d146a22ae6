"""Share the entropy out between excess and housekeeping."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.estimators.solution import Estimate
from jaxthermo.solvers.jackknife import Folds


class Parts(NamedTuple):
    excess: Estimate[float]
    housekeeping: Estimate[float]


def reconciled(
    folds: Folds, total: Estimate[float], rows: Float[np.ndarray, "replica+pair 2"]
) -> Parts:
    """From the `rows` of each, as `Folds.stderr` takes them.

    They nearly add up to the total. The larger takes most of the gap, as its error is the larger.
    """
    sizes, errors = rows[0].clip(0) ** 2 + 1e-300, folds.stderr_of_square(rows)
    shares, gap = sizes / sizes.sum(), total.value - rows[0].sum()
    stderrs = np.hypot(
        shares * total.stderr, np.hypot((1 - shares) * errors, shares * errors[::-1])
    )
    # Where one part cannot exist, its folds show only rounding.
    stderrs = np.maximum(stderrs, total.stderr / 100)
    systematics = np.sqrt(shares) * total.systematic + shares.prod() * abs(gap)
    systematics *= systematics > 1e-6 * stderrs
    found = np.c_[rows[0] + shares * gap, stderrs, systematics].tolist()
    return Parts(*(Estimate(*own) for own in found))
