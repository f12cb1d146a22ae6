"""What the whole system dissipates at least, from an overdamped record."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxthermo._errors import InputError, warn
from jaxthermo._shapes import MatrixLike
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger import local
from jaxthermo.results.memory import checked_stiffness

if TYPE_CHECKING:
    from jaxthermo.results.langevin import LangevinFit

# Warnings that D is not the constant which three frames take it for.
_OF_AN_UNEVEN_D = {"switching-diffusion", "two-populations", "uneven-diffusion"}
# States over which ∇·Φ is averaged, and the errors by which a heat is surely negative.
_STATES, _SURE = 2**14, 3.0
# A force that lasts as long as the trap relaxes, τ, goes unnoticed in a record of length T while it
# changes the heat by less than some 8/√(τT). Half of that is the error.
_UNSEEN = 4.0


def dissipation(fit: "LangevinFit", stiffness: MatrixLike | None) -> Estimate[float]:
    """The largest of the rate, the bound from three frames, and tr Dκ + tr D⁻¹⟨Φ₋Φ₊ᵀ⟩."""
    trap = None if stiffness is None else checked_stiffness(stiffness, len(fit.coordinates))
    if trap is not None and (fit._controls or not fit.stationary):
        raise InputError("A stiffness gives the heat only of a steady record without a control.")
    if _OF_AN_UNEVEN_D & {*fit._codes} or fit.model["diffusion"] not in ("constant", "given"):
        if fit.memory or trap is not None:
            _warn(
                "D is not constant, which would fake any further bound, so this is only the rate."
            )
        return fit.rate
    found = [fit.rate, *([fit.memory._bound] if fit.memory and fit.memory._bound else [])]
    if trap is not None:
        found.append(heat := _heat(fit, trap))
        if heat.value < -_SURE * math.hypot(*heat[1:]):
            _warn(
                f"With this stiffness the heat would be negative ({heat}): the medium is "
                "elastic, or the stiffness is too low. This is only the bound that needs none."
            )
    return max(found, key=float)


def _heat(fit: "LangevinFit", trap: np.ndarray) -> Estimate[float]:
    """Without memory, tr D⁻¹⟨Φ₋Φ₊ᵀ⟩ is the rate plus ⟨∇·Φ⟩."""
    motion, lift = fit._motion, fit._lift / np.sqrt(fit._step)
    kept = motion.replicas
    replicas = np.trace(lift.T @ kept.diffusions @ lift @ trap, axis1=1, axis2=2)
    rest, shifts = fit.memory and fit.memory._trace, kept.bias * replicas[:1]
    if not rest:
        slopes = motion.scattered(local.divergence, motion.near(0, _STATES), 0.0).mean(axis=(1, 2))
        replicas, rest = replicas + slopes / fit._step, fit.rate
        relaxation = max(replicas[0] - slopes[0] / fit._step, 0)
        unseen = _UNSEEN * np.sqrt(relaxation / fit.points / (fit.dt or fit._step))
        shifts = np.r_[shifts, kept.bias * slopes[0] / fit._step, unseen]
    stderr = math.hypot(float(kept.folds.stderr(replicas)), rest.stderr)
    return Estimate(float(replicas[0] + rest.value), stderr, math.hypot(*shifts, rest.systematic))


def _warn(text: str) -> None:
    warn(text, stacklevel=4)
