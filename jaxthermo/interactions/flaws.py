"""What joins an overdamped particle's steps: noise to the next alone, a memory to later ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxthermo.interactions.lags import LEAST_FLAW, correlations
from jaxthermo.interactions.regression import ByKind, Regression, Solved, least_squares
from jaxthermo.interactions.selection import Choice
from jaxthermo.misfits.scores import sure_by_jackknife

# Terms that the law lacks leave correlations of up to this, and noise in the features three times.
_LEAST_MEMORY = 0.008


def noise(
    regression: Regression, choices: Sequence[Choice], wanted: bool | None
) -> tuple[bool, float]:
    """Whether there is noise or blur to correct for, and its variance along each axis."""
    if regression.lags.inertial or wanted is False:
        return regression.lags.flawed, 0.0
    shares, currents = _shares(regression, choices)[0], regression.moments.currents
    if not (wanted or _shown(regression, shares, LEAST_FLAW).any()):
        return False, 0.0
    squares, pairs = currents.changes[:, 0].mean(axis=2).sum(axis=0), currents.pairs[:, 0].sum()
    return True, float(shares[0] @ squares / pairs)


def noise_share(regression: Regression, law: Solved) -> Float[np.ndarray, " kind"]:
    """Of a step's variance. The Gram matrix is corrected only to first order in it."""
    return abs(regression.noise) / (abs(regression.noise) + law.diffusion[0])


def slow_force(
    regression: Regression, choices: Sequence[Choice], law: Solved
) -> Float[np.ndarray, " kind"]:
    """What a force that the steps' correlations surely show would dissipate."""
    if regression.lags.inertial:
        return np.zeros(regression.basis.kinds)
    memory = _shares(regression, choices)[1]
    shown = _shown(regression, memory, _LEAST_MEMORY * (1 + 2 * regression.lags.flawed))
    return 2 * regression.basis.dim * abs(memory[0]) * shown / (1 - noise_share(regression, law))


def _shares(regression: Regression, choices: Sequence[Choice]) -> tuple[ByKind, ByKind]:
    """Of a step's square: what noise adds to it, and what a memory does."""
    laws = least_squares(replace(regression, noise=0.0).limits(1), choices)[0]
    found = correlations(regression.moments, laws)
    later = found[..., 1:] if found.shape[2] > 1 else np.zeros((*found.shape[:2], 1))
    return later[..., 0] - found[..., :1].sum(axis=2), later.mean(axis=2)


def _shown(regression: Regression, shares: ByKind, least: float) -> np.ndarray:
    by_chance = sure_by_jackknife(shares.shape[1]) * regression.folds.stderr(shares)
    return abs(shares[0]) > np.maximum(by_chance, least)
