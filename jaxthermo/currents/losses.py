"""The quadratic and cosine losses of any current, for any function `w(params, point)`."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxthermo._errors import InputError
from jaxthermo.currents.base import CurrentFunction, Weight
from jaxthermo.currents.stencils import Stencil
from jaxthermo.currents.terms import BySample, window_terms

Trial = Callable[..., Weight]
Frames = Float[Array, "samples width *state"]
Numbers = Float[Array, "*#samples"] | float
Mask = Bool[Array, " samples"]

_compiled = partial(jax.jit, static_argnames=("w", "current", "stencil"))


@_compiled
def quadratic_loss(
    params: PyTree,
    windows: Frames,
    dt: Numbers,
    *,
    w: Trial,
    current: CurrentFunction,
    stencil: Stencil,
    t: Numbers | None = None,
    mask: Mask | None = None,
) -> Float[Array, " samples"]:
    """½|w|² − j[w] for each window. Its mean is least where w is the current's field.

    Args:
        params: Any pytree, passed on to `w`.
        windows: Runs of `stencil.width` consecutive frames, each a state of any shape.
        dt: Time between frames, for all windows or for each.
        w: `w(params, point)` for one point, or `w(params, point, t)` if `t` is given.
        current: Says which field is learned.
        stencil: Says how lags are combined.
        t: The time of the stencil's anchor. All points of a window get it, so that a current
            sees the state change, and not w.
        mask: The windows that count. Others may hold NaN; they give 0, and no gradient.

    >>> drift = dict(current=jt.currents.drift_current, stencil=jt.currents.forward(1))
    >>> print(quadratic_loss(-1.0, np.array([[[2.0], [1.0]]]), 0.5, w=lambda k, x: k * x, **drift))
    [-2.]
    """
    fluctuation, overlap = _currents(params, windows, dt, w, current, stencil, t, mask)
    return fluctuation / 2 - overlap


@_compiled
def correlation(
    params: PyTree,
    windows: Frames,
    dt: Numbers,
    *,
    w: Trial,
    current: CurrentFunction,
    stencil: Stencil,
    t: Numbers | None = None,
    mask: Mask | None = None,
) -> Float[Array, " samples"]:
    """j[w] for each window; its mean is ⟨w·F⟩. Arguments as for `quadratic_loss`.

    >>> drift = dict(current=jt.currents.drift_current, stencil=jt.currents.forward(1))
    >>> print(correlation(-1.0, np.array([[[2.0], [1.0]]]), 0.5, w=lambda k, x: k * x, **drift))
    [4.]
    """
    return _currents(params, windows, dt, w, current, stencil, t, mask)[1]


@_compiled
def cosine_loss(
    params: PyTree,
    windows: Frames,
    dt: Numbers,
    *,
    w: Trial,
    current: CurrentFunction,
    stencil: Stencil,
    t: Numbers | None = None,
    mask: Mask | None = None,
) -> Float[Array, ""]:
    """⟨|w|²⟩ / ⟨j[w]⟩², the uncertainty-relation loss; least at any multiple of the field.

    A ratio of means is biased in a small batch, and wild where ⟨j[w]⟩ is within its noise of 0.

    >>> drift = dict(current=jt.currents.drift_current, stencil=jt.currents.forward(1))
    >>> print(cosine_loss(-8.0, np.array([[[2.0], [1.0]]]), 0.5, w=lambda k, x: k * x, **drift))
    0.25
    """
    fluctuation, overlap = _currents(params, windows, dt, w, current, stencil, t, mask)
    return fluctuation.mean(where=mask) / overlap.mean(where=mask) ** 2


@_compiled
def cosine_scale(
    params: PyTree,
    windows: Frames,
    dt: Numbers,
    *,
    w: Trial,
    current: CurrentFunction,
    stencil: Stencil,
    t: Numbers | None = None,
    mask: Mask | None = None,
) -> Float[Array, ""]:
    """⟨j[w]⟩ / ⟨|w|²⟩, the factor that turns a minimiser of `cosine_loss` into the field.

    >>> drift = dict(current=jt.currents.drift_current, stencil=jt.currents.forward(1))
    >>> print(cosine_scale(-8.0, np.array([[[2.0], [1.0]]]), 0.5, w=lambda k, x: k * x, **drift))
    0.125
    """
    fluctuation, overlap = _currents(params, windows, dt, w, current, stencil, t, mask)
    return overlap.mean() / fluctuation.mean()


def _currents(
    params: PyTree,
    windows: Frames,
    dt: Numbers,
    w: Trial,
    current: CurrentFunction,
    stencil: Stencil,
    t: Numbers | None,
    mask: Mask | None,
) -> tuple[BySample, BySample]:
    """|w|² and j[w]. The currents see flat states, and w sees them in their own shape."""
    if windows.ndim < 2 or windows.shape[1] != stencil.width:
        raise InputError(
            f"windows is {windows.shape}; this stencil needs (samples, {stencil.width}, dim)."
        )
    count, _, *shape = windows.shape
    for name, own in {"dt": dt, "t": t, "mask": mask}.items():
        if own is not None and jnp.shape(own) not in ((), (count,)):
            raise InputError(f"{name} is {jnp.shape(own)}, but there are {count} windows.")
    each: tuple = windows.reshape(count, stencil.width, -1), dt, *([] if t is None else [t])
    if mask is not None:
        # A sound window stands in, since w may be singular anywhere else.
        rows = jnp.where(mask, jnp.arange(count), jnp.argmax(mask))
        each = tuple(jnp.nan_to_num(own[rows] if jnp.ndim(own) else own) for own in each)
    if stencil.positions_only:
        shape = [2 * shape[0]] if len(shape) == 1 else [2, *shape]
    axes = [0 if jnp.ndim(own) else None for own in each]
    terms = jax.vmap(partial(window_terms, current=current, stencil=stencil), axes[:2])(*each[:2])
    at = jax.vmap(lambda point, *now: w(params, point.reshape(shape), *now), [0, *axes[2:]])
    fluctuation, overlap = terms.currents(lambda points: at(points, *each[2:]))
    if mask is None:
        return fluctuation, overlap
    return jnp.where(mask, fluctuation, 0), jnp.where(mask, overlap, 0)
