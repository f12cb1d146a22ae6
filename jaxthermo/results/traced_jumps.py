"""A jump process at times, and along sampled states, that JAX traces."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxthermo._errors import InputError, withheld
from jaxthermo._tracing import is_traced, untraceable
from jaxthermo.results.traced import Totals, cumulated
from jaxthermo.solvers.jump_fields import JumpFields

if TYPE_CHECKING:
    from jaxthermo.results.jump import JumpFit

Method = TypeVar("Method", bound=Callable[..., Any])
# Keys of edges are products of two states, in 32 bits.
_MOST_STATES = 46_340


def in_time(field: Method) -> Method:
    """At a traced time, a field is interpolated between the fit's own slices."""

    @wraps(field)
    def at(fit: "JumpFit", t: Any = None) -> Any:
        if not is_traced(t) or fit.stationary:
            return field(fit, None if is_traced(t) else t)
        origin, unit = fit._clock
        slices = np.union1d((fit._learned.times + origin) * unit, fit.times[[0, -1]])
        with withheld(), jax.core.eval_context():
            tables = jax.tree.map(lambda *own: np.stack(own), *(field(fit, own) for own in slices))
        between = jax.vmap(jnp.interp, (None, None, 1), -1)
        return jax.tree.map(lambda table: between(t, slices, table), tables)

    return at  # type: ignore[return-value]


def running(fit: "JumpFit", fields: JumpFields, states: Any, times: Any) -> Totals:
    """Of whole numbers on the fit's frames. Any that is no state of the fit is a gap."""
    _require_plain(fit, times)
    states, names = jnp.atleast_2d(states), np.array(fit.states, int)
    if states.ndim != 2:
        raise InputError(f"states is {states.shape}; it must be (paths, frames) or (frames,).")
    order, (origin, unit) = np.argsort(names), fit._clock
    places = jnp.searchsorted(names[order], states).clip(0, len(names) - 1)
    seen, frames = jnp.asarray(names[order])[places] == states, np.arange(states.shape[1]) * fit.dt
    fit._check_times(0.0, frames[-1])
    now = np.broadcast_to(frames / unit - origin, states.shape)
    steps = fields.step_totals(jnp.asarray(order)[places], now)
    return cumulated(jnp.where(seen[:, 1:] & seen[:, :-1], steps, 0))


def _require_plain(fit: "JumpFit", times: Any) -> None:
    if fit.memory:
        raise untraceable("hidden states are filtered on the host", "fit with hidden=0")
    if fit._smoother or fit._levels:
        raise untraceable(
            "this fit finds the true states behind its instrument on the host",
            "fit states with instrument=False",
        )
    if fit.dt is None or times is not None:
        raise untraceable("only states on the fit's own frames are traced", "fit sampled states")
    if len(fit.states) > _MOST_STATES or not all(name.isdecimal() for name in fit.states):
        raise untraceable(f"traced states must be whole numbers, and at most {_MOST_STATES:,}")
