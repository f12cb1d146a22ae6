"""The quadratic and cosine losses of any current, for any function `w(params, point)`."""

from collections.abc import Callable
from functools import partial

import jax
from jaxtyping import Array, Float, PyTree

from jaxthermo._errors import InputError
from jaxthermo.currents.base import CurrentFunction, State, Weight
from jaxthermo.currents.stencils import Stencil
from jaxthermo.currents.terms import Batched, Terms, window_terms

Trial = Callable[[PyTree, State], Weight]
Frames = Float[Array, "samples width dim"]

_compiled = partial(jax.jit, static_argnames=("w", "current", "stencil"))


@_compiled
def quadratic_loss(
    params: PyTree,
    windows: Frames,
    dt: float,
    *,
    w: Trial,
    current: CurrentFunction,
    stencil: Stencil,
) -> Float[Array, " samples"]:
    """½|w|² − j[w] for each window. Its mean is least where w is the current's field.

    Args:
        params: Any pytree, passed on to `w`.
        windows: Runs of `stencil.width` consecutive frames.
        dt: Time between frames.
        w: `w(params, point)` for one point.
        current: Says which field is learned.
        stencil: Says how lags are combined.

    >>> drift = dict(current=jt.currents.drift_current, stencil=jt.currents.forward(1))
    >>> print(quadratic_loss(-1.0, np.array([[[2.0], [1.0]]]), 0.5, w=lambda k, x: k * x, **drift))
    [-2.]
    """
    return _terms(windows, dt, current, stencil).quadratic_loss(_batched(w, params))


@_compiled
def correlation(
    params: PyTree,
    windows: Frames,
    dt: float,
    *,
    w: Trial,
    current: CurrentFunction,
    stencil: Stencil,
) -> Float[Array, " samples"]:
    """j[w] for each window; its mean is ⟨w·F⟩. Arguments as for `quadratic_loss`.

    >>> drift = dict(current=jt.currents.drift_current, stencil=jt.currents.forward(1))
    >>> print(correlation(-1.0, np.array([[[2.0], [1.0]]]), 0.5, w=lambda k, x: k * x, **drift))
    [4.]
    """
    return _terms(windows, dt, current, stencil).currents(_batched(w, params))[1]


@_compiled
def cosine_loss(
    params: PyTree,
    windows: Frames,
    dt: float,
    *,
    w: Trial,
    current: CurrentFunction,
    stencil: Stencil,
) -> Float[Array, ""]:
    """⟨|w|²⟩ / ⟨j[w]⟩², the uncertainty-relation loss; least at any multiple of the field.

    >>> drift = dict(current=jt.currents.drift_current, stencil=jt.currents.forward(1))
    >>> print(cosine_loss(-8.0, np.array([[[2.0], [1.0]]]), 0.5, w=lambda k, x: k * x, **drift))
    0.25
    """
    fluctuation, overlap = _terms(windows, dt, current, stencil).currents(_batched(w, params))
    return fluctuation.mean() / overlap.mean() ** 2


@_compiled
def cosine_scale(
    params: PyTree,
    windows: Frames,
    dt: float,
    *,
    w: Trial,
    current: CurrentFunction,
    stencil: Stencil,
) -> Float[Array, ""]:
    """⟨j[w]⟩ / ⟨|w|²⟩, the factor that turns a minimiser of `cosine_loss` into the field.

    >>> drift = dict(current=jt.currents.drift_current, stencil=jt.currents.forward(1))
    >>> print(cosine_scale(-8.0, np.array([[[2.0], [1.0]]]), 0.5, w=lambda k, x: k * x, **drift))
    0.125
    """
    fluctuation, overlap = _terms(windows, dt, current, stencil).currents(_batched(w, params))
    return overlap.mean() / fluctuation.mean()


def _batched(w: Trial, params: PyTree) -> Batched:
    return jax.vmap(partial(w, params))


def _terms(windows: Frames, dt: float, current: CurrentFunction, stencil: Stencil) -> Terms:
    if windows.ndim != 3 or windows.shape[1] != stencil.width:
        raise InputError(
            f"windows is {windows.shape}; this stencil needs (samples, {stencil.width}, dim)."
        )
    return jax.vmap(lambda window: window_terms(window, dt, current, stencil))(windows)
