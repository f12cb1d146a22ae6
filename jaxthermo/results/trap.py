"""What a trap's owner quotes, in the laboratory's units."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError, warn
from jaxthermo.data._inputs import positive
from jaxthermo.data.units import metres, seconds_in
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger import local
from jaxthermo.ledger.motion import Motion

if TYPE_CHECKING:
    from jaxthermo.results.langevin import LangevinFit

UNITS = {
    "stiffness": "pN/µm",
    "corner_frequency": "Hz",
    "friction": "pN·s/µm",
    "diffusion": "µm²/s",
    "viscosity": "mPa·s",
}
# States at each time, and the times of a transient, over which the drift's slope is averaged.
_STATES, _TIMES = 512, 6
# One stiffness stands for a slope that varies by less than this share of it, and is so many errors.
_EVEN, _SURE = 0.35, 3

ByAxis = Estimate[np.ndarray]


class Trap(NamedTuple):
    """Each is an `Estimate` along each coordinate that moves.

    Attributes:
        stiffness: In pN/µm: the mean slope of the force.
        corner_frequency: In Hz: the stiffness over 2π times the friction.
        friction: In pN·s/µm, from k_BT / D.
        diffusion: In µm²/s; with inertia, that of long times.
        viscosity: In mPa·s, by Stokes' law for a sphere far from walls; None without a radius.
    """

    stiffness: ByAxis
    corner_frequency: ByAxis
    friction: ByAxis
    diffusion: ByAxis
    viscosity: ByAxis | None


def trap(fit: "LangevinFit", radius: float | None) -> Trap:
    length, second, energy = (
        metres(fit.length_unit),
        seconds_in(fit.time_unit),
        fit.thermal_energy(),
    )
    if length is None or second is None:
        raise InputError(
            f"A trap's figures need units such as µm and s, not {fit.length_unit!r} and "
            f"{fit.time_unit!r}; give length_unit and time_unit to read or to from_array."
        )
    if fit._chart.period.any() or fit._reduction:
        raise InputError("A trap's figures need plain positions, and no angles or modes.")
    motion, (stiffness, diffusion, spread) = fit._motion, fit._trap_replicas
    scale, kept = length * fit._chart.scale[motion.positions], motion.replicas

    def estimate(replicas: np.ndarray) -> ByAxis:
        return Estimate(replicas[0], kept.folds.stderr(replicas), kept.bias * abs(replicas[0]))

    if not (stiffness[0] > np.maximum(_SURE * kept.folds.stderr(stiffness), spread / _EVEN)).all():
        raise InputError("The force is no trap's of one stiffness; see force and potential.")
    if fit.memory:
        warn(
            "With a memory this is the apparent stiffness, k_BT over the variance, and the "
            "friction is that of the shortest times. An active bath makes the stiffness too low.",
            stacklevel=3,
        )
    stiffness, diffusion = energy * stiffness / scale**2, diffusion * scale**2 / fit._step / second
    friction, sphere = (
        energy / diffusion,
        radius is not None and positive(radius, "radius") * length,
    )
    return Trap(
        estimate(1e6 * stiffness),
        estimate(stiffness / friction / (2 * np.pi)),
        estimate(1e6 * friction),
        estimate(1e12 * diffusion),
        estimate(1e3 * friction / (6 * np.pi * sphere)) if sphere else None,
    )


def trap_replicas(motion: Motion, damping_learned: bool) -> tuple[Float[np.ndarray, "..."], ...]:
    """The diagonals of the stiffness and of D; and how far the first varies beyond its noise."""
    times = (
        [0.0] if motion.steady else np.quantile(motion.times, (np.arange(_TIMES) + 0.5) / _TIMES)
    )
    found = np.hstack([motion.scattered(local.slopes, motion.near(t, _STATES), t) for t in times])
    slopes, kept = found.reshape(*found.shape[:2], motion.noisy, -1), motion.replicas
    pulls, diffusions = -slopes[..., motion.positions], kept.diffusions
    if motion.fields.damping is not None:
        damping = -slopes[..., -motion.noisy :].mean(axis=1)
        damping = motion.fields.damping + (damping - damping[0]) * damping_learned
        inverse = np.linalg.inv(damping)
        pulls, diffusions = inverse[:, None] @ pulls, inverse @ diffusions @ inverse.mT
    stiffness = (np.linalg.inv(diffusions)[:, None] @ pulls).diagonal(0, 2, 3)
    departures = stiffness - stiffness.mean(axis=1, keepdims=True)
    spread = np.mean(departures[0] ** 2 - 2 * kept.folds.stderr(departures) ** 2, axis=0)
    return stiffness.mean(axis=1), diffusions.diagonal(0, 1, 2), np.sqrt(spread.clip(0))
