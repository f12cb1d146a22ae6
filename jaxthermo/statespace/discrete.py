"""The model's linear part over each piece of a frame, exactly.

The filter's state holds z, then the detector's output, then its mean over the exposure.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo._compiling import on_host
from jaxthermo.statespace.model import StateSpaceModel

# The shortest exposure or response, in frames, other than none. It moves D by under 0.4%.
BRIEFEST = 2e-3

Matrices = Float[Array, "*#batch state state"]


class Slots(NamedTuple):
    """Whether the state has room for the detector's output, and for its mean.

    Room that a model does not use is harmless, so one compiled filter serves every set of flaws.
    """

    response: bool
    exposure: bool

    @classmethod
    def of(cls, model: StateSpaceModel) -> Self:
        return cls(bool(np.any(model.response)), bool(np.any(model.exposure)))


class DiscreteModel(NamedTuple):
    """s ← F s + G (1, z₀) + N(0, Q) over each piece, and y = H s + N(0, R) at each frame.

    The state s counts from an origin z₀ near the data, which keeps its digits in float32.
    """

    transition: Float[Array, "piece state state *lanes"]
    inputs: Float[Array, "piece state 1+z *lanes"]
    process_noise: Float[Array, "piece state state *lanes"]
    observation: Float[Array, "seen state *lanes"]
    observation_noise: Float[Array, " seen *lanes"]
    initial_covariance: Float[Array, "state state *lanes"]
    force_weights: Float[Array, "features noisy *lanes"]


def exact_step(drift: Matrices, diffusion: Matrices) -> tuple[Matrices, Matrices]:
    """F = exp(A) and Q = ∫₀¹ exp(At) 2D exp(At)ᵀ dt, by scaling and squaring.

    Van Loan's block exponential holds exp(−A), which overflows for a quick detector.
    """
    norm = jax.lax.stop_gradient(jnp.abs(drift).sum(axis=-1).max())
    halvings = jnp.ceil(jnp.log2(jnp.clip(4 * norm, 1, 2.0**40))).astype(int)
    a, unit = drift / 2.0**halvings, jnp.broadcast_to(jnp.eye(drift.shape[-1]), drift.shape)
    noise = jnp.broadcast_to(2 * diffusion / 2.0**halvings, drift.shape)

    def horner(sums: tuple[Matrices, Matrices], n: Array) -> tuple[tuple[Matrices, Matrices], None]:
        spread = a @ sums[1] / (n + 1)
        return (unit + a @ sums[0] / n, noise + spread + spread.mT), None

    def doubled(_: Array, step: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        transition, added = step
        return transition @ transition, added + transition @ added @ transition.mT

    # At a norm of ¼, twelve terms reach the precision of float64.
    short, _ = jax.lax.scan(horner, (unit, noise), jnp.arange(12.0, 0, -1))
    return jax.lax.fori_loop(0, halvings, doubled, short)


def discretise(
    model: StateSpaceModel, prior: Float[Array, "z z"], slots: Slots, pieces: int
) -> DiscreteModel:
    """`prior` is the covariance of z at a first frame; the detector's follows from it."""
    size = len(prior)
    # So briefly the forces hardly matter, and without them the map of z can always be undone.
    _, lift, rest = frame_from_rest(model.without_drift(), slots)
    lift = lift @ jnp.linalg.inv(lift[:size])
    apart = jnp.eye(len(rest)) - lift @ jnp.eye(size, len(rest))
    initial = lift @ prior @ lift.T + apart @ rest @ apart.T
    return _pieces(model, slots, pieces)[0]._replace(initial_covariance=initial)


discretised = on_host("slots", "pieces")(discretise)


def frame_from_rest(
    model: StateSpaceModel, slots: Slots
) -> tuple[DiscreteModel, Float[Array, "state z"], Float[Array, "state state"]]:
    """A whole frame; and the state at one, as a map of an earlier z and a covariance beside it.

    That z is from so long before that the detector has forgotten its own start.
    """
    frame, (waited, noise) = _pieces(model, slots, 1)
    lift = jnp.vstack([jnp.eye(len(model.drift_offset)), *[model.observation] * sum(slots)])
    (transition,), (process_noise,) = frame.transition, frame.process_noise
    return frame, transition @ waited @ lift, transition @ noise @ transition.T + process_noise


def _pieces(
    model: StateSpaceModel, slots: Slots, pieces: int
) -> tuple[DiscreteModel, tuple[Matrices, Matrices]]:
    """The shutter is open at the end of the frame. Also F and Q over four response times."""
    shut, opened, diffusion, observation = _generators(model, slots)
    (seen, state), edges = observation.shape, jnp.linspace(0, 1, pieces + 1)
    early, late, opens = edges[:-1], edges[1:], 1 - _at_least_brief(model.exposure)
    # Unlike a clip, this gives the derivative at an edge whole to one piece.
    opens = jnp.where(opens < early, early, jnp.where(opens < late, opens, late))
    spans = jnp.r_[late - opens, opens - early, 4 * model.response][:, None, None]
    drifts = jnp.stack([opened] * pieces + [shut] * (pieces + 1))
    maps, noises = exact_step(drifts * spans, diffusion[None] * spans)
    after, before = maps[:pieces], maps[pieces:-1]
    whole, noise = after @ before, after @ noises[pieces:-1] @ after.mT + noises[:pieces]
    transition = whole[:, :state, :state]
    if slots.exposure:
        transition = transition.at[0, :, -seen:].set(0)
    noise, waited = noise[:, :state, :state], (maps[-1, :state, :state], noises[-1, :state, :state])
    rest = observation, model.noise, 0 * noise[0], model.force_weights
    return DiscreteModel(
        transition, whole[:, :state, state:], noise, *map(jnp.asarray, rest)
    ), waited


def _generators(model: StateSpaceModel, slots: Slots) -> tuple[Matrices, Matrices, Matrices, Array]:
    """On (state, 1, z₀): the drift with the shutter shut and open, and the diffusion. Then H."""
    (seen, size), noisy = model.observation.shape, len(model.diffusion)
    state = size + seen * sum(slots)
    total = state + 1 + size
    system = model.drift_matrix, jnp.zeros((size, state - size)), model.drift_offset[:, None]
    shut = jnp.pad(jnp.hstack([*system, model.drift_matrix]), ((0, total - size), (0, 0)))
    signal = jnp.pad(model.observation, ((0, 0), (0, total - size)))
    if slots.response:
        output = jnp.eye(seen, total, size)
        shut += output.T @ (signal - output) / _at_least_brief(model.response)
        signal = jnp.where(model.response > 0, output, signal)
    opened = shut
    if slots.exposure:
        mean = jnp.eye(seen, total, state - seen)
        opened += mean.T @ signal / _at_least_brief(model.exposure)
        signal = jnp.where(model.exposure > 0, mean, signal)
    return shut, opened, jnp.pad(model.diffusion, (size - noisy, total - size)), signal[:, :state]


def _at_least_brief(time: Float[np.ndarray, ""]) -> Float[Array, ""]:
    return jnp.where(time < BRIEFEST, BRIEFEST, time)
