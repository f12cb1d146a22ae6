"""Let the law itself tell how the force changes within a step.

At the second order this is the trapezoid rule. At any order it spares the stencil's last lag, which
brings most of the noise.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxthermo.interactions.lags import Limits
from jaxthermo.interactions.regression import Regression, gram_of
from jaxthermo.interactions.selection import Choice, mixer
from jaxthermo.solvers.exact import leave_one_out


def along_steps(regression: Regression, order: int, choices: Sequence[Choice]) -> Limits:
    """The regression's limits, with the drift's current taken so wherever that can be done.

    It takes positions without noise or inertia, and slabs of more than one frame.
    """
    limits, (squares, currents) = regression.limits(order), regression.moments
    followed = (squares.steps.sum(axis=0) > squares.rows.sum(axis=0) / 3).all()
    if order == 1 or regression.basis.inertial or regression.lags.flawed or not followed:
        return limits
    (shares, ahead), folds = _rule(order), leave_one_out(len(squares.rows))
    cells = regression.moments.by_cell(folds)
    steps, ageing = (np.tensordot(folds, own[:, 0], 1) for own in (squares.steps, squares.ageing))
    pairs, pushes = (
        np.tensordot(cells, own[:, : order - 1], 1)
        for own in (currents.pairs, currents.features[..., 0, :])
    )
    drift = np.einsum("slk,slkf->skf", shares[:, None] / pairs.clip(1), pushes)
    for kind, choice in enumerate(choices):
        if (columns := mixer(choice, drift.shape[2])).size:
            change = ahead * ageing[:, kind] @ columns / steps[:, kind, None, None].clip(1)
            system = gram_of(limits, kind, columns) + columns.T @ change
            law = np.linalg.pinv(system, 1e-10) @ (drift[:, kind] @ columns)[..., None]
            drift[:, kind] -= (change @ law)[..., 0]
    return limits._replace(drift=drift)


def _rule(order: int) -> tuple[Float[np.ndarray, " lags"], float]:
    """Each lag's share, such that they give the force so far `ahead` between two frames' own."""
    lags, powers = np.arange(1.0, order), np.arange(order)[:, None]
    found = np.linalg.solve(
        np.c_[lags**powers / (powers + 1), -1.0 * (powers > 0)], np.eye(order)[0]
    )
    return found[:-1] / lags, float(found[-1])
