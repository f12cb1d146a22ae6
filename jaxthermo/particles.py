"""Interacting particles on one clock: their pair forces, and the heat of each."""

from typing import Any

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._runtime import fitting
from jaxthermo._shapes import ArrayLike
from jaxthermo.data._inputs import positive
from jaxthermo.data.configurations import configurations
from jaxthermo.interactions.analysis import analysed
from jaxthermo.interactions.basis import Basis
from jaxthermo.models.network import MLP
from jaxthermo.options import Options, time_step
from jaxthermo.results.particle_assembly import assembled
from jaxthermo.results.particles import PairLaw, ParticleFit

__all__ = ["PairLaw", "ParticleFit", "fit"]


def fit(
    x: Any,
    dt: float | None = None,
    kinds: Any = None,
    heading: Any = None,
    box: ArrayLike | float | None = None,
    inertia: bool = False,
    damping: ArrayLike | float | None = None,
    *,
    cutoff: float | None = None,
    model: MLP | None = None,
    order: int | None = None,
    stationary: bool | None = None,
    measurement_error: bool | None = None,
    temperature: float | None = None,
    seed: int = 0,
) -> ParticleFit:
    """Learn one law for all particles of a kind, and the heat that one of them releases.

    Args:
        x: `(particles, frames, dim)` on one clock with NaN where absent, in memory, memory-mapped
            or in HDF5; or `Trajectories`, whose own kinds, headings and box serve by default.
        dt: Time between frames, unless `x` carries it.
        kinds: A whole number or a name for each particle.
        heading: `(particles, frames)` in radians, or unit vectors shaped like `x`.
        box: The periodic side, or sides with None where space is open.
        inertia: Whether forces change the velocities, which are then taken from the positions.
        damping: With inertia, friction over mass: of all, or of each kind. The heat rests on it.
        cutoff: Pairs are listed up to this distance. By default it follows from the data.
        model: `MLP()` learns the functions of distance as networks, in place of splines.
        order: The time step's error falls as dt to this power.
        stationary: Whether the particles are in a steady state. If not, the rate is a lower bound.
        measurement_error: Whether to correct for localisation noise and motion blur.
        temperature: Of the bath in kelvin, for energies in joules.
        seed: Seeds the networks.

    Raises:
        InputError: If the data or a setting cannot be used. Doubts raise `ReliabilityWarning`.

    >>> x = np.random.default_rng(0).normal(0, 0.1, (36, 200, 2)).cumsum(axis=1)
    >>> fit(x + np.indices((6, 6)).reshape(2, -1, 1).transpose(1, 2, 0), 0.1, box=6.0).cutoff
    0.0
    """
    options, data = Options.among(locals()), configurations(x, kinds, heading, box)
    step, count = time_step(dt, data.dt), len(data.labels)
    if not isinstance(model, MLP | None):
        raise InputError(f"The model of particles is None, for splines, or MLP(); it is {model!r}.")
    if inertia and data.headings:
        raise InputError("With inertia a particle's direction is its velocity; give no heading.")
    if damping is not None and not inertia:
        raise InputError("Only particles with inertia have a damping; give inertia=True too.")
    friction = None if damping is None else step * _by_kind(damping, count)
    motion = "inertial" if inertia else "headed" if data.headings else "passive"
    basis = Basis(motion, count, tuple((data.box > 0).tolist()))
    with fitting():
        reach = None if cutoff is None else positive(cutoff, "cutoff")
        found = assembled(analysed(data, basis, options, reach, friction), options, step)
    return found._announced()


def _by_kind(damping: ArrayLike | float, count: int) -> np.ndarray:
    if np.shape(damping) not in ((), (count,)):
        raise InputError(f"damping must be one number, or one for each of the {count} kinds.")
    return np.array([positive(own, "damping") for own in np.ravel(damping)])
