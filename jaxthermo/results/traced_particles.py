"""The heats of particles that JAX traces. Shapes must be fixed, so all pairs are visited."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo._errors import InputError
from jaxthermo._tracing import require_untraced, untraceable
from jaxthermo.results.traced import Paths, Totals, as_paths, cumulated

if TYPE_CHECKING:
    from jaxthermo.results.particles import ParticleFit


def running(fit: "ParticleFit", x: Any, kinds: Any, heading: Any) -> Totals:
    x, dt = as_paths(x, fit._basis.dim), fit.dt or 1.0
    _require_plain(fit, len(x), kinds, heading)
    own = np.array([*map(fit._kind, [0] * len(x) if kinds is None else np.asarray(kinds).tolist())])
    seen, angles = ~jnp.isnan(x).any(axis=2), None if heading is None else jnp.asarray(heading)
    seen &= True if angles is None else ~jnp.isnan(angles)
    x, both = jnp.where(seen[..., None], x, 0), seen[:, 1:] & seen[:, :-1]
    steps, diffusion = _shortest(fit, jnp.diff(x, axis=1)), fit.mean_diffusion[own, None]
    if fit.damping is not None:
        # The work of all but friction, less what goes into kinetic energy, over the temperature.
        v, friction = jnp.where(both[..., None], steps, 0) / dt, fit.damping[own, None]
        pushes = _drifts(fit, 0, x[:, :-1] + steps / 2, v, own, both) + friction[..., None] * v
        gains = jnp.where(both[:, 1:] & both[:, :-1], jnp.diff((v**2).sum(axis=2)), 0) / 4
        gains = jnp.pad(gains, ((0, 0), (1, 0))) + jnp.pad(gains, ((0, 0), (0, 1)))
        heats = ((pushes * v).sum(axis=2) * dt - gains) * friction / diffusion
        return cumulated(jnp.where(both, heats, 0))

    def work(channel: int, ways: Paths, moves: Paths) -> Array:
        drifts = _drifts(fit, channel, x, ways, own, seen)
        return ((drifts[:, 1:] + drifts[:, :-1]) * moves).sum(axis=2) / 2

    if angles is None or fit.rotational_diffusion is None:
        return cumulated(jnp.where(both, work(0, 0 * x, steps) / diffusion, 0))
    angles = jnp.where(seen, angles, 0)
    ways = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=2)
    turns = ((jnp.diff(angles) + np.pi) % (2 * np.pi) - np.pi)[..., None]
    turning = work(-1, ways, turns) / fit.rotational_diffusion.value[own, None]
    return cumulated(jnp.where(both, work(0, ways, steps) / diffusion + turning, 0))


def _require_plain(fit: "ParticleFit", count: int, kinds: Any, heading: Any) -> None:
    require_untraced(kinds, "the kinds")
    if fit._law.stride > 1:
        raise untraceable("this fit takes velocities over several frames, against their noise")
    if (heading is None) != (fit.rotational_diffusion is None):
        raise InputError("Give headings if the fit had them, and only then.")
    if heading is not None and (
        fit._basis.dim != 2 or np.ndim(heading) != 2 or fit._basis.inertial
    ):
        raise untraceable("only the angles of overdamped swimmers in a plane are traced")
    if np.shape(kinds) != (count,) and (kinds is not None or len(fit.kinds) > 1):
        raise InputError(f"Give the kind of each of the {count} particles.")


def _shortest(fit: "ParticleFit", ways: Float[Array, "_a _b dim"]) -> Array:
    box = fit._units.box[None, None]
    return ways - box * jnp.round(ways / np.where(box > 0, box, np.inf))


def _drifts(
    fit: "ParticleFit", channel: int, x: Paths, ways: Paths, kinds: Any, seen: Array
) -> Paths:
    def pair(apart: Array, mine: Array, theirs: Array, way: Array, other: Array) -> Array:
        return fit._pair(channel, apart, (mine, theirs), (way, other))

    def of_frame(frame: tuple[Array, ...]) -> Array:
        x, ways, seen = frame
        apart = _shortest(fit, x[None] - x[:, None])
        near = seen[None] & ~np.eye(len(x), dtype=bool) & ((apart**2).sum(axis=2) < fit.cutoff**2)
        pairs = jax.vmap(jax.vmap(pair, (0, None, 0, None, 0)), (0, 0, None, 0, None))
        pushes = pairs(jnp.where(near[..., None], apart, 1.0), kinds, kinds, ways, ways)
        alone = jax.vmap(lambda *own: fit._own(channel, *own))(x, kinds, ways)
        return alone + jnp.where(near[..., None], pushes, 0).sum(axis=1)

    frames = tuple(own.swapaxes(0, 1) for own in (x, ways, seen))
    with jax.default_matmul_precision("highest"):
        return jax.lax.map(jax.checkpoint(of_frame), frames).swapaxes(0, 1)
