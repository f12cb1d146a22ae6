"""Test systems whose entropy production is known."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike, DiagonalLike, MatrixLike
from jaxthermo.data._inputs import whole
from jaxthermo.systems.grid import GridSystem
from jaxthermo.systems.inertial import UnderdampedSystem
from jaxthermo.systems.linear import LinearSystem, Matrix
from jaxthermo.systems.markov import JumpSystem

_PAPER_STARTS: dict[str, MatrixLike | None] = {
    "sigma1": np.diag([1, 2, 3, 4, 5]),
    "sigma2": [
        [5, 2, 1, -1, 1],
        [2, 8, -1, 1, -2],
        [1, -1, 9, -2, 1],
        [-1, 1, -2, 7, -1],
        [1, -2, 1, -1, 8],
    ],
    "steady": None,
}


def beads(
    count: int = 2, cold: float = 1.0, hot: float = 10.0, *, covariance: MatrixLike | None = None
) -> LinearSystem:
    """A chain of beads and unit springs between walls, in baths from `cold` to `hot`.

    dxᵢ = (xᵢ₋₁ − 2xᵢ + xᵢ₊₁) dt + √(2Tᵢ) dWᵢ, in its steady state unless a `covariance` is given.

    >>> round(jt.systems.beads(2, cold=1, hot=10).rate(), 3)  # (hot − cold)² / (4 hot cold)
    2.025
    """
    return LinearSystem(_chain(count), np.linspace(cold, hot, count), covariance=covariance)


def paper_beads(
    start: Literal["sigma1", "sigma2", "steady"] = "sigma1", *, hot: float = 2.0
) -> LinearSystem:
    """The five `beads` of Lyu, Ray and Crutchfield, who take 60 steps of 0.01.

    >>> round(jt.systems.paper_beads().entropy(0.6), 2)
    4.54
    """
    if start not in _PAPER_STARTS:
        raise InputError(f"start must be one of {', '.join(_PAPER_STARTS)}, not {start!r}.")
    return beads(5, 1.0, hot, covariance=_PAPER_STARTS[start])


def free_diffusion(variance: float = 1.0, diffusivity: float = 1.0) -> LinearSystem:
    """A Gaussian cloud that spreads along a line: dx = √(2D) dW.

    >>> round(jt.systems.free_diffusion().rate(t=2.0), 3)  # D / (variance + 2Dt)
    0.2
    """
    return LinearSystem(0.0, diffusivity, covariance=variance)


def two_lumps() -> LinearSystem:
    """Two `beads` started from two Gaussians, so that the fields are far from polynomial.

    >>> jt.systems.two_lumps().moments()[0]  # The mean lies between the lumps.
    array([0.5, 0.5])
    """
    return LinearSystem(_chain(2), [1, 4], mean=[[3, -1], [-2, 2]], covariance=0.5)


def bit_erasure() -> GridSystem:
    """A double well, lowered, tilted and restored between the times 0 and 1.

    The force is −12 (1 − 0.8 s) x (x² − 1) + 3 s, with s = sin² πt, and D = 1.

    >>> jt.systems.bit_erasure().drift([[-1.0], [1.0]], t=0.5).ravel()  # Both wells are pushed.
    array([3., 3.])
    """

    def force(x: Float[Array, "*shape"], t: Float[Array, ""]) -> Float[Array, "*shape"]:
        stroke = jnp.sin(jnp.pi * t) ** 2
        return -12 * (1 - 0.8 * stroke) * x * (x**2 - 1) + 3 * stroke

    return GridSystem(force, 1.0, (-2.6, 2.9))


def driven_ring(drive: float = 2.0, barrier: float = 1.0, diffusivity: float = 1.0) -> GridSystem:
    """The steady state of dx = (drive + barrier · sin x) dt + √(2D) dW, with period 2π.

    >>> round(jt.systems.driven_ring(drive=2.0, barrier=0.0).rate(), 2)  # drive² / D
    4.0
    """
    return GridSystem(
        lambda x, t: drive + barrier * jnp.sin(x), diffusivity, (0, 2 * np.pi), periodic=True
    )


def underdamped_beads(
    count: int = 2,
    cold: float = 1.0,
    hot: float = 2.0,
    *,
    mass: DiagonalLike = 1.0,
    friction: DiagonalLike = 1.0,
    covariance: MatrixLike | None = None,
) -> UnderdampedSystem:
    """`beads` with inertia. `covariance` is over the positions, then the velocities.

    >>> round(jt.systems.underdamped_beads(cold=1, hot=2).rate(), 3)
    0.083
    """
    heat = np.linspace(cold, hot, count)
    return UnderdampedSystem(
        _chain(count), mass=mass, friction=friction, temperature=heat, covariance=covariance
    )


def rotating_trap(
    curl: float = 0.5, *, mass: float = 1.0, friction: float = 1.0, temperature: float = 0.5
) -> UnderdampedSystem:
    """A unit trap in the plane, stirred by the force curl · (−y, x); in equilibrium without it.

    >>> round(jt.systems.rotating_trap(curl=0.5).rate(), 3)  # 2γ curl² / (γ² − m curl²)
    0.667
    """
    force = [[-1, -curl], [curl, -1]]
    return UnderdampedSystem(force, mass=mass, friction=friction, temperature=temperature)


def flashing_ratchet(
    potential: float = 3.0, *, start: Float[ArrayLike, "6"] | None = None
) -> JumpSystem:
    """Three sites whose energies 0, V, 2V are on (states 0-2) or off (states 3-5).

    A hop i → j has the rate exp((Eᵢ − Eⱼ) / 2), and the energies switch at the rate 1.

    >>> round(jt.systems.flashing_ratchet(potential=3.0).rate(), 2)
    0.99
    """
    energy = potential * np.arange(3)
    on = np.exp((energy[:, None] - energy[None, :]) / 2)
    return JumpSystem(np.block([[on, np.eye(3)], [np.eye(3), np.ones((3, 3))]]), start=start)


def _chain(count: int) -> Matrix:
    return np.eye(whole(count, "count"), k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
