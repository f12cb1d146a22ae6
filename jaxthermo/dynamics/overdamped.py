"""dx = Φ dt + √(2D) dW."""

from jaxthermo.currents import overdamped as currents
from jaxthermo.currents.base import Field
from jaxthermo.currents.states import FrameStates
from jaxthermo.dynamics.langevin.entropy import Simpson
from jaxthermo.dynamics.langevin.refined import Langevin
from jaxthermo.solvers.fields import Fields, Points, Replica, Time, Values


def _step_entropy(fields: Fields, z: Points, step: Points, t: Time, replica: Replica) -> Values:
    """D⁻¹u·Δx − ∂ₜ log f."""
    force = fields.diffusion.solve(z, t, fields("velocity", z, t, replica))
    return (force * step).sum(axis=0, keepdims=True) - fields("temporal_score", z, t, replica)


def step_heat(fields: Fields, z: Points, step: Points, t: Time, replica: Replica) -> Values:
    """D⁻¹(Φ − ∇·D)·Δx."""
    push = fields("drift", z, t, replica) - fields.diffusion.divergence(z, t)
    return (fields.diffusion.solve(z, t, push) * step[-len(push) :]).sum(axis=0, keepdims=True)


OVERDAMPED = Langevin(
    FrameStates(),
    (
        Field("drift", currents.drift_current),
        Field("velocity", currents.velocity_current, opens_as=("drift", 0.5)),
        Field("temporal_score", currents.score_current, rank=0, transient=True),
    ),
    currents.diffusion_current,
    _step_entropy,
    propagates=True,
    step_heat=Simpson(step_heat),
)
