"""Cut paths into the windows that the losses take."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike
from jaxthermo.currents.stencils import Stencil


class Windows(NamedTuple):
    """The `frames` of each window, the time `t` of its anchor, and a `mask` of those with no NaN.

    >>> jt.currents.cut_windows(np.zeros((5, 4, 2)), jt.currents.forward(1)).pooled().mask.shape
    (15,)
    """

    frames: Float[Array, "..."]
    t: Float[Array, "*samples"]
    mask: Bool[Array, "*samples"]

    def pooled(self) -> "Windows":
        """With all slices in one batch: for a steady state, or a w that takes the time."""
        return Windows(*(own.reshape(-1, *own.shape[self.t.ndim :]) for own in self))


def cut_windows(
    paths: Float[ArrayLike, "paths frames *state"], stencil: Stencil, dt: float = 1.0
) -> Windows:
    """Every run of `stencil.width` frames, as `(slices, paths, ...)`, ready for `vmap` over time.

    >>> windows = cut_windows(np.zeros((5, 4, 2)), jt.currents.centred(2), 0.5)
    >>> print(windows.frames.shape, windows.t[:, 0])
    (2, 5, 3, 2) [0.5 1. ]
    """
    x = jnp.asarray(paths)
    if x.ndim < 2 or x.shape[1] < stencil.width:
        raise InputError(f"paths is {x.shape}; it must be (paths, {stencil.width} or more, ...).")
    starts = np.arange(x.shape[1] - stencil.width + 1)
    frames = x[:, starts[:, None] + np.arange(stencil.width)].swapaxes(0, 1)
    mask = ~jnp.isnan(frames.reshape(*frames.shape[:2], -1)).any(axis=2)
    return Windows(
        frames, jnp.broadcast_to((starts[:, None] + stencil.anchor) * dt, mask.shape), mask
    )
