"""dx = v dt, dv = a dt + √(2D_v) dW, with measured velocities or from positions alone."""

from functools import partial

from jaxthermo.currents import underdamped as currents
from jaxthermo.currents.base import Field
from jaxthermo.currents.overdamped import score_current
from jaxthermo.currents.states import FrameStates, StepStates
from jaxthermo.data.sources import Source
from jaxthermo.dynamics.base import Entropy, Langevin
from jaxthermo.dynamics.integrals import Trapezoid
from jaxthermo.models.embedding import mix
from jaxthermo.solvers.fields import Fields, Points, Replica, Time, Values


def _friction(fields: Fields, z: Points) -> Values:
    assert fields.damping is not None
    return mix(fields.damping, z[len(z) // 2 :])


def velocity_score(fields: Fields, z: Points, t: Time, replica: Replica) -> Values:
    """∇_v log f = −D_v⁻¹ (u_irr + Γv)."""
    return -fields.diffusion.solve(z, t, fields("velocity", z, t, replica) + _friction(fields, z))


def _step_heat(fields: Fields, z: Points, step: Points, t: Time, replica: Replica) -> Values:
    """(a + Γv − Δv)ᵀD_v⁻¹Γv."""
    friction = _friction(fields, z)
    pushed = fields("drift", z, t, replica) + friction - step[len(z) // 2 :]
    return (pushed * fields.diffusion.solve(z, t, friction)).sum(axis=0, keepdims=True)


def _step_entropy(fields: Fields, z: Points, step: Points, t: Time, replica: Replica) -> Values:
    """D_v⁻¹u_irr·Δv + (a + Γv)ᵀD_v⁻¹Γv − v·∇ₓ log f − ∂ₜ log f."""
    friction, solve = _friction(fields, z), partial(fields.diffusion.solve, z, t)
    accelerated = solve(fields("velocity", z, t, replica)) * step[len(z) // 2 :]
    worked = (fields("drift", z, t, replica) + friction) * solve(friction)
    scores = fields("transport_score", z, t, replica) + fields("temporal_score", z, t, replica)
    return (accelerated + worked).sum(axis=0, keepdims=True) - scores


def _described(states: FrameStates, with_velocities: Langevin | None = None) -> Langevin:
    share = states.diffusion_share
    fields = (
        Field("drift", partial(currents.acceleration_current, share)),
        Field("velocity", partial(currents.undamped_current, share), terms=2, needs=("drift",)),
        Field("transport_score", currents.transport_current, rank=0),
        Field("temporal_score", score_current, rank=0, transient=True),
    )
    return Langevin(
        blocks=("position", "velocity"),
        fields=fields,
        entropy=Entropy("velocity", Trapezoid(_step_entropy), Trapezoid(_step_heat)),
        diffusion_current=partial(currents.velocity_diffusion_current, share),
        states=states,
        with_velocities=with_velocities,
    )


WITH_VELOCITIES = _described(FrameStates())
FROM_POSITIONS = _described(StepStates(), WITH_VELOCITIES)


def underdamped(source: Source) -> Langevin:
    """The description that suits what was recorded."""
    return WITH_VELOCITIES if source.has_velocities else FROM_POSITIONS
