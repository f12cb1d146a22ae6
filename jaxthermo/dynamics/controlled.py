"""dx = Φ(x, λ) dt + √(2D) dW under a recorded control λ, which need not repeat.

⟨uᵀD⁻¹u⟩ would forget the history of λ, so the rate is the heat.
"""

from functools import cache, partial

from jaxthermo.currents.base import Current, Duration, Field, State
from jaxthermo.currents.states import ControlledStates
from jaxthermo.dynamics.base import Langevin
from jaxthermo.dynamics.overdamped import HEAT


@cache
def controlled(controls: int) -> Langevin:
    """Made once for each number of controls, so that its currents are compiled once."""
    states = ControlledStates(controls)
    fields = (
        Field("drift", partial(_drift_current, states)),
        Field("velocity", partial(_velocity_current, states)),
    )
    return Langevin(("control", "position"), fields, HEAT, states=states)


def _drift_current(
    states: ControlledStates, start: State, end: State, duration: Duration
) -> Current:
    return Current((start,), ((end - start)[states.controls :],))


def _velocity_current(
    states: ControlledStates, start: State, end: State, duration: Duration
) -> Current:
    half_step = (end - start)[states.controls :] / 2
    return Current((start, states.reached(start, end)), (half_step, half_step))
