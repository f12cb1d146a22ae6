"""Like particles: each one's drift is a field of its own state, and a sum over its neighbours.

A particle's `direction` is its heading, or its velocity. Every term is written for one particle, or
for one pair with the unit vector towards the neighbour; functions of the distance multiply those.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxthermo.currents.base import CurrentFunction
from jaxthermo.currents.overdamped import drift_current, velocity_current
from jaxthermo.currents.states import StepStates
from jaxthermo.currents.underdamped import acceleration_current, undamped_current

Vector = Float[Array, " dim"]
Terms = dict[str, Vector]
Groups = dict[str, Float[Array, "_ dim"]]


class Channel(NamedTuple):
    """A part of the state that noise drives.

    Attributes:
        own: Groups of terms in the particle's direction.
        pair: Terms in the way to a neighbour, the particle's direction and the neighbour's.
        currents: Of the drift, and of the probability velocity.
        odd: The terms that change sign when time is reversed.
    """

    name: str
    own: Callable[[Vector], Groups]
    pair: Callable[[Vector, Vector, Vector], Terms]
    currents: tuple[CurrentFunction, CurrentFunction] = drift_current, velocity_current
    odd: tuple[str, ...] = ()

    @property
    def turns(self) -> bool:
        """Whether it is a unit vector, which has a freedom less and heeds no place."""
        return self.name == "heading"

    @property
    def inertial(self) -> bool:
        return self.name == "velocity"


Motion = tuple[Channel, ...]


def _turned(name: str, vector: Vector) -> Terms:
    """By a right angle, which only a plane defines."""
    return {name: jnp.stack([-vector[1], vector[0]])} if len(vector) == 2 else {}


def _each(terms: Terms) -> Groups:
    return {name: vector[None] for name, vector in terms.items()}


def _forces(unit: Vector, mine: Vector, theirs: Vector) -> Terms:
    return {"along": unit, **_turned("across", unit)}


def _swimming(heading: Vector) -> Groups:
    return _each({"swimming": heading, **_turned("swimming sideways", heading)})


def _swimmers_forces(unit: Vector, mine: Vector, theirs: Vector) -> Terms:
    return _forces(unit, mine, theirs) | {"own heading": mine, "neighbour's heading": theirs}


def _turning(heading: Vector) -> Groups:
    towards_an_axis = jnp.eye(len(heading), dtype=heading.dtype) - jnp.outer(heading, heading)
    return {**_each(_turned("spinning", heading)), "an aligning field": towards_an_axis}


def _torques(unit: Vector, mine: Vector, theirs: Vector) -> Terms:
    goals = {"polar": theirs, "nematic": (mine @ theirs) * theirs, "towards": unit}
    return {name: goal - (mine @ goal) * mine for name, goal in goals.items()}


def _friction(v: Vector) -> Groups:
    """Velocities come in units of their rms. The rounding at rest keeps the stencils' order."""
    speed = jnp.sqrt(v @ v + 0.1)
    found = _each({"friction": v, "cubic friction": (v @ v) * v, "propulsion": v / speed})
    unequal = {"unequal friction": jnp.diag(v)[1:]} if len(v) > 1 else {}
    return found | unequal | _each(_turned("turning", v))


def _flocking(unit: Vector, mine: Vector, theirs: Vector) -> Terms:
    closing = {"closing speed": (unit @ (theirs - mine)) * unit} if len(unit) > 1 else {}
    return _forces(unit, mine, theirs) | {"alignment": theirs - mine, "drag": mine} | closing


_SHARE = StepStates.diffusion_share
_ODD = "friction", "cubic friction", "propulsion", "unequal friction", "turning"

MOTIONS: dict[str, Motion] = {
    "passive": (Channel("position", lambda direction: {}, _forces),),
    "headed": (
        Channel("position", _swimming, _swimmers_forces),
        Channel("heading", _turning, _torques),
    ),
    "inertial": (
        Channel(
            "velocity",
            _friction,
            _flocking,
            (partial(acceleration_current, _SHARE), partial(undamped_current, _SHARE)),
            (*_ODD, "alignment", "drag", "closing speed"),
        ),
    ),
}
