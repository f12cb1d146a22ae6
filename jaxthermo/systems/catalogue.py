"""Test systems whose entropy production is known."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import whole
from jaxthermo.systems.grid import GridSystem
from jaxthermo.systems.inertial import UnderdampedSystem
from jaxthermo.systems.linear import LinearSystem
from jaxthermo.systems.markov import JumpSystem

_PAPER_STARTS = {
    "sigma1": np.diag([1, 2, 3, 4, 5]),
    "sigma2": np.array(
        [
            [5, 2, 1, -1, 1],
            [2, 8, -1, 1, -2],
            [1, -1, 9, -2, 1],
            [-1, 1, -2, 7, -1],
            [1, -2, 1, -1, 8],
        ]
    ),
    "steady": None,
}


def beads(
    count: int = 2, cold: float = 1.0, hot: float = 10.0, *, covariance: ArrayLike | None = None
) -> LinearSystem:
    """A chain of beads and unit springs between walls, in baths from `cold` to `hot`.

    It starts in its steady state, unless a `covariance` is given.
    """
    return LinearSystem(_chain(count), np.linspace(cold, hot, count), covariance=covariance)


def paper_beads(
    start: Literal["sigma1", "sigma2", "steady"] = "sigma1", *, hot: float = 2.0
) -> LinearSystem:
    """The five beads of Lyu, Ray and Crutchfield, who take 60 steps of 0.01."""
    if start not in _PAPER_STARTS:
        raise InputError(f"start must be one of {', '.join(_PAPER_STARTS)}, not {start!r}.")
    return beads(5, 1.0, hot, covariance=_PAPER_STARTS[start])


def free_diffusion(variance: float = 1.0, diffusivity: float = 1.0) -> LinearSystem:
    """A Gaussian cloud that spreads along a line."""
    return LinearSystem(0.0, diffusivity, covariance=variance)


def two_lumps() -> LinearSystem:
    """Two beads started from two Gaussians, so that the fields are far from polynomial."""
    return LinearSystem(_chain(2), [1, 4], mean=[[3, -1], [-2, 2]], covariance=0.5)


def bit_erasure() -> GridSystem:
    """A double well, lowered, tilted and restored between the times 0 and 1."""

    def force(x: Array, t: Array) -> Array:
        stroke = jnp.sin(jnp.pi * t) ** 2
        return -12 * (1 - 0.8 * stroke) * x * (x**2 - 1) + 3 * stroke

    return GridSystem(force, 1.0, (-2.6, 2.9))


def driven_ring(drive: float = 2.0, barrier: float = 1.0, diffusivity: float = 1.0) -> GridSystem:
    """The steady state of the force `drive + barrier · sin x`, with period 2π."""
    return GridSystem(
        lambda x, t: drive + barrier * jnp.sin(x), diffusivity, (0, 2 * np.pi), periodic=True
    )


def underdamped_beads(
    count: int = 2,
    cold: float = 1.0,
    hot: float = 2.0,
    *,
    mass: ArrayLike = 1.0,
    friction: ArrayLike = 1.0,
    covariance: ArrayLike | None = None,
) -> UnderdampedSystem:
    """`beads` with inertia. `covariance` is over the positions, then the velocities."""
    heat = np.linspace(cold, hot, count)
    return UnderdampedSystem(
        _chain(count), mass=mass, friction=friction, temperature=heat, covariance=covariance
    )


def rotating_trap(
    curl: float = 0.5, *, mass: float = 1.0, friction: float = 1.0, temperature: float = 0.5
) -> UnderdampedSystem:
    """A unit trap in the plane with a force that stirs it; in equilibrium if `curl` is 0."""
    force = [[-1, -curl], [curl, -1]]
    return UnderdampedSystem(force, mass=mass, friction=friction, temperature=temperature)


def flashing_ratchet(potential: float = 3.0, *, start: ArrayLike | None = None) -> JumpSystem:
    """Three sites whose energies 0, V, 2V are on (states 0-2) or off (states 3-5)."""
    energy = potential * np.arange(3)
    on = np.exp((energy[:, None] - energy[None, :]) / 2)
    return JumpSystem(np.block([[on, np.eye(3)], [np.eye(3), np.ones((3, 3))]]), start=start)


def _chain(count: int) -> np.ndarray:
    return np.eye(whole(count, "count"), k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
