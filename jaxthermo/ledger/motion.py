"""Fitted continuous motion as the ledger reads it: in standard units, with time in steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo._tracing import is_traced
from jaxthermo.solvers.fields import Fields, Points, Replica, Time, Values
from jaxthermo.solvers.jackknife import Folds

_CHUNK = 512
TOO_OLD = "An earlier release saved this fit without what that needs; repeat the fit."

Quantity = Callable[[Fields, Points, Time, Replica], Values]
States = Float[np.ndarray, "_points state"]
Times = Float[np.ndarray, "*#points"] | float


class Replicas(NamedTuple):
    """The fits that each leave out a fold, from which every later error comes.

    Attributes:
        fields: The exact solver's drift and velocity. Networks borrow their scatter.
        shift: How far D moves with the stencil or the instrument's model. The drift is taken to be
            off by the same share.
        watched: The number of steps that were seen.
    """

    folds: Folds
    fields: Fields
    diffusions: Float[np.ndarray, "replica noisy noisy"]
    shift: Float[np.ndarray, "noisy noisy"]
    watched: float
    borrowed: bool

    @property
    def bias(self) -> float:
        """The systematic error of a field, as a share of it."""
        return float((np.diag(self.shift) / np.diag(self.diffusions[0])).max())


class Motion(NamedTuple):
    """The fields with some typical `states`, seen at `times`.

    A state holds any controls first, and ends with the `noisy` entries that noise drives.
    """

    fields: Fields
    kept: Replicas | None
    states: States
    times: Float[np.ndarray, " points"]
    frequencies: Float[np.ndarray, " state"]
    noisy: int
    controls: int
    steady: bool

    @property
    def inertial(self) -> bool:
        return self.fields.damping is not None

    @property
    def positions(self) -> slice:
        return slice(self.controls, self.controls + self.noisy)

    @property
    def replicas(self) -> Replicas:
        if self.kept is None:
            raise InputError(TOO_OLD)
        return self.kept

    def near(self, t: float, count: int) -> States:
        """The states seen closest to a time."""
        order = slice(count) if self.steady else np.argsort(abs(self.times - t), kind="stable")
        return self.states[order][:count].astype(float)

    def values(self, quantity: Quantity, z: States, t: Times) -> Float[np.ndarray, "points _"]:
        return _evaluated(quantity, self.fields, z, t, np.zeros(1, int))[0]

    def scattered(
        self, quantity: Quantity, z: States, t: Times
    ) -> Float[np.ndarray, "replica points _"]:
        """The values, and then those without each fold."""
        kept = self.replicas
        found = _evaluated(quantity, kept.fields, z, t, kept.folds.replicas)
        return found - found[:1] + self.values(quantity, z, t)[None] if kept.borrowed else found


@progress("Evaluating the fields")
def _evaluated(
    quantity: Quantity, fields: Fields, z: States, t: Times, replicas: Int[np.ndarray, " replica"]
) -> Float[np.ndarray, "replica points _"]:
    """Time by time, in chunks of one shape."""
    if is_traced(z, t):
        return _traced(quantity, fields, z, t, replicas)
    times = np.broadcast_to(t, len(z))
    order, parts = np.argsort(times, kind="stable"), []
    with jax.core.eval_context():
        fields = jax.device_put(fields)
        for rows in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
            for some in np.split(rows, range(_CHUNK, len(rows), _CHUNK)):
                columns, now = z[np.resize(some, _CHUNK)].T.astype("f4"), np.float32(times[some[0]])
                found = np.asarray(_of_chunk(quantity, fields, columns, now, replicas), float)
                parts.append(found[..., : len(some)].mT)
    return np.concatenate(parts, axis=1)[:, np.argsort(order)]


def _traced(quantity: Quantity, fields: Fields, z: Any, t: Any, replicas: np.ndarray) -> Any:
    if not np.ndim(t):
        return _of_chunk(quantity, fields, z.T, t, replicas).mT

    def at(point: Array, now: Array) -> Array:
        return _of_chunk(quantity, fields, point[:, None], now, replicas)[..., 0]

    return jax.lax.map(lambda own: at(*own), (z, t), batch_size=256).swapaxes(0, 1)


@partial(jax.jit, static_argnums=0)
def _of_chunk(
    quantity: Quantity, fields: Fields, z: Points, t: Time, replicas: Int[Array, " replica"]
) -> Float[Array, "replica outputs points"]:
    with jax.default_matmul_precision("highest"):
        return jax.vmap(partial(quantity, fields, z, t))(replicas)
