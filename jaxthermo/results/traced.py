"""The running totals of paths that JAX traces, under the whole fit's fields."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo._errors import InputError, warn
from jaxthermo._tracing import untraceable
from jaxthermo.dynamics.base import Langevin
from jaxthermo.dynamics.integrals import StepTotal
from jaxthermo.solvers.fields import Fields

if TYPE_CHECKING:
    from jaxthermo.results.running import RunningFit

Paths = Float[Array, "paths frames _columns"]
Totals = Float[Array, "paths frames"]


def as_paths(x: Any, dim: int, name: str = "x") -> Paths:
    x = jnp.asarray(x)
    paths = x.reshape((1, *x.shape, 1)[:3]) if x.ndim in (1, 2) else x
    if paths.ndim != 3 or paths.shape[2] != dim:
        raise InputError(
            f"{name} has shape {x.shape}; it must be (paths, frames, {dim}) or (frames, {dim})."
        )
    return paths.astype(jnp.result_type(paths, "f4"))


def cumulated(steps: Float[Array, "paths steps"]) -> Totals:
    return jnp.pad(jnp.cumsum(steps, axis=1), ((0, 0), (1, 0)))


def running(
    fit: "RunningFit", dynamics: Langevin, fields: Fields, step: StepTotal, x: Paths, beside: Any
) -> Totals:
    """`beside` the positions are any velocities, or the controls."""
    _require_plain(fit)
    fit._check_times(0.0, (x.shape[1] - 1) * fit._step)
    z, seen = _states(fit, x, beside, dynamics.states.lookahead)
    times = np.arange(z.shape[1] - 1) + (1 + dynamics.states.lookahead) / 2 - fit._edges[0]

    def of_frame(start: Array, end: Array, t: Array) -> Array:
        return step(fields, start, dynamics.states.reached(start, end), t, 0)[0]

    with jax.default_matmul_precision("highest"):
        columns = z.transpose(1, 2, 0)
        steps = jax.vmap(of_frame)(columns[:-1], columns[1:], jnp.asarray(times, z.dtype)).T
    totals = cumulated(jnp.where(seen[:, 1:] & seen[:, :-1], steps, 0))
    if not dynamics.states.lookahead:
        return totals
    # From positions, a step joins two midpoints, and so straddles a frame.
    totals = jnp.pad(totals, ((0, 0), (1, 1)), "edge")
    return (totals[:, 1:] + totals[:, :-1]) / 2


def _require_plain(fit: "RunningFit") -> None:
    if fit.memory:
        raise untraceable("a path's memory is filtered on the host", "fit with hidden=0")
    if fit._smoother or (fit._interference and any(fit._interference[:2])):
        raise untraceable(
            "this fit undoes its instrument, which it does for each path on the host",
            "fit with instrument=False",
        )
    if fit.settings.get("mended"):
        warn("This fit mended its tracks, but traced paths are taken as they are.", stacklevel=5)


def _states(fit: "RunningFit", x: Paths, beside: Any, from_positions: int) -> tuple[Paths, Array]:
    """In standard units and 0 where missing, so that no NaN reaches a gradient."""
    chart, inertial = fit._chart.positions() if from_positions else fit._chart, fit._motion.inertial
    rows = x if beside is None else jnp.concatenate([x, beside], axis=2)
    seen = ~jnp.isnan(rows).any(axis=2, keepdims=True)
    rows = jnp.where(seen, rows, 0)
    if fit._reduction:
        rows = fit._reduction.amplitudes(rows, inertial and beside is not None)
    if fit._anchors is not None:
        about = np.pad(fit._anchors.any(axis=0), (0, rows.shape[2] - fit._anchors.shape[1]))
        sums = jnp.where(seen, rows, 0).sum(axis=1, keepdims=True)
        rows -= sums / seen.sum(axis=1, keepdims=True).clip(1) * about[None, None]
    z = (rows[..., chart.columns] - chart.centre[None, None]) / chart.scale[None, None]
    if chart.period.any():
        period = (chart.period / chart.scale)[None, None]
        turns = jnp.round(jnp.diff(z, axis=1, prepend=0) / np.where(period > 0, period, np.inf))
        z -= period * jnp.cumsum(turns, axis=1)
    if from_positions:
        z = jnp.concatenate([(z[:, 1:] + z[:, :-1]) / 2, jnp.diff(z, axis=1)], axis=2)
        seen = seen[:, 1:] & seen[:, :-1]
    return jnp.where(seen, z, 0), seen[..., 0]
