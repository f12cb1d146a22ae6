"""dx = v dt, dv = a dt + √(2D_v) dW, with measured velocities or from positions alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.currents import underdamped as currents
from jaxthermo.currents.base import Field
from jaxthermo.currents.overdamped import score_current
from jaxthermo.currents.schemes import FromPositions, Scheme
from jaxthermo.currents.states import FrameStates, StepStates
from jaxthermo.data._inputs import square_matrix
from jaxthermo.data.sources import Source
from jaxthermo.dynamics.langevin.entropy import Trapezoid
from jaxthermo.dynamics.langevin.exact import Matrices
from jaxthermo.dynamics.langevin.paths import ContinuousPaths
from jaxthermo.dynamics.langevin.refined import Langevin
from jaxthermo.likelihood.motion import friction as mean_friction
from jaxthermo.models.embedding import mix
from jaxthermo.pipeline.options import Options
from jaxthermo.pipeline.orders import nearest
from jaxthermo.pipeline.values import Selection
from jaxthermo.solvers.fields import Fields, Points, Replica, Time, Values
from jaxthermo.solvers.selection import refit


class Underdamped(Langevin):
    """u_irr needs the damping Γ, which unless it is given is −⟨∂a/∂v⟩."""

    inertial = True

    def of_states(self) -> "Underdamped":
        return _WITH_VELOCITIES

    def given(self, paths: ContinuousPaths, options: Options) -> dict[str, Matrices]:
        if options.damping is None:
            return super().given(paths, options)
        matrix = square_matrix(options.damping, len(paths.coordinates), "damping")
        matrix = matrix[np.ix_(paths.moving, paths.moving)] * paths.unit
        if np.linalg.eigvals(matrix).real.min() <= 0:
            raise InputError("damping must be positive: it is the friction over the mass.")
        matrix = matrix * paths.scale / paths.scale[:, None]
        return super().given(paths, options) | {"damping": {1: matrix[None]}}

    def mixers(
        self, paths: ContinuousPaths, selection: Selection, name: str, orders: Sequence[int]
    ) -> Matrices:
        if not any(field.needs for field in selection.plan.fields if field.name == name):
            return super().mixers(paths, selection, name, orders)
        return {
            order: np.concatenate([np.broadcast_to(np.eye(paths.dim), gamma.shape), -gamma.mT], 1)
            for order, gamma in _dampings(paths, selection, orders).items()
        }

    def fields(
        self, paths: ContinuousPaths, selection: Selection, order: int
    ) -> tuple[Fields, dict[str, str]]:
        known = {**selection.plan.known, "damping": _dampings(paths, selection, [order])}
        damped = replace(selection, plan=selection.plan._replace(known=known))
        fields, models = super().fields(paths, damped, order)
        return replace(fields, damping=known["damping"][order][0]), models

    def constants(self, paths: ContinuousPaths, selection: Selection) -> Mapping[str, Matrices]:
        dampings = _dampings(paths, selection, self.orders(paths, selection))
        return {**selection.plan.known, "damping": dampings}

    def unmixed(self, field: Field, fields: Fields) -> Field:
        assert fields.damping is not None
        damped = partial(currents.irreversible_current, self.states.diffusion_share, fields.damping)
        return Field(field.name, damped) if field.needs else field


class _FromPositions(Underdamped):
    def schemes(self, paths: ContinuousPaths, options: Options) -> list[Scheme]:
        return [FromPositions(options.lags(3), options.centred)]


def _dampings(paths: ContinuousPaths, selection: Selection, orders: Sequence[int]) -> Matrices:
    if known := selection.plan.known.get("damping"):
        return {order: known[nearest(known, order)] for order in orders}
    dictionary, choice, found = selection.plan.dictionary, selection.choices["drift"], {}
    features = dictionary.features.take(selection.indices("drift"))
    for order in orders:
        drift, sums = refit(selection.averages.equations("drift", order), dictionary, choice)
        shares = sums.weights[0] / sums.weights[0].sum()
        mean = np.tensordot(shares, drift.coefficients[:, :, 0], (0, 1))
        found[order] = mean_friction(features, mean, paths.sample.states)
    return found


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
    kicked = solve(fields("velocity", z, t, replica)) * step[len(z) // 2 :]
    worked = (fields("drift", z, t, replica) + friction) * solve(friction)
    scores = fields("transport_score", z, t, replica) + fields("temporal_score", z, t, replica)
    return (kicked + worked).sum(axis=0, keepdims=True) - scores


def _described(kind: type[Underdamped], states: FrameStates) -> Underdamped:
    share = states.diffusion_share
    learned = (
        Field("drift", partial(currents.acceleration_current, share)),
        Field("velocity", partial(currents.undamped_current, share), terms=2, needs=("drift",)),
        Field("transport_score", currents.transport_current, rank=0),
        Field("temporal_score", score_current, rank=0, transient=True),
    )
    diffusion = partial(currents.velocity_diffusion_current, share)
    heat = Trapezoid(_step_heat)
    return kind(states, learned, diffusion, _step_entropy, propagates=True, step_heat=heat)


_WITH_VELOCITIES = _described(Underdamped, FrameStates())
_FROM_POSITIONS = _described(_FromPositions, StepStates())


def underdamped(source: Source) -> Underdamped:
    """The description that suits what was recorded."""
    return _WITH_VELOCITIES if source.has_velocities else _FROM_POSITIONS
