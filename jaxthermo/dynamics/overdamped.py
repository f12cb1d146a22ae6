"""dx = Φ dt + √(2D) dW."""

from jaxthermo.currents import overdamped as currents
from jaxthermo.currents.base import Field
from jaxthermo.dynamics.base import Entropy, Langevin
from jaxthermo.dynamics.integrals import Simpson, Trapezoid
from jaxthermo.solvers.fields import Fields, Points, Replica, Time, Values


def _step_entropy(fields: Fields, z: Points, step: Points, t: Time, replica: Replica) -> Values:
    """D⁻¹u·Δx − ∂ₜ log f."""
    force = fields.diffusion.solve(z, t, fields("velocity", z, t, replica))
    return (force * step).sum(axis=0, keepdims=True) - fields("temporal_score", z, t, replica)


def _step_heat(fields: Fields, z: Points, step: Points, t: Time, replica: Replica) -> Values:
    """D⁻¹(Φ − ∇·D)·Δx."""
    push = fields("drift", z, t, replica) - fields.diffusion.divergence(z, t)
    return (fields.diffusion.solve(z, t, push) * step[-len(push) :]).sum(axis=0, keepdims=True)


OVERDAMPED = Langevin(
    blocks=("position",),
    fields=(
        Field("drift", currents.drift_current),
        Field("velocity", currents.velocity_current, opens_as=("drift", 0.5)),
        Field("temporal_score", currents.score_current, rank=0, transient=True),
    ),
    entropy=Entropy("velocity", Trapezoid(_step_entropy), Simpson(_step_heat)),
    diffusion_current=currents.diffusion_current,
)
HEAT = Entropy("heat", Trapezoid(_step_heat), Trapezoid(_step_heat))
