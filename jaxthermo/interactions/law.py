"""A fitted law, and the heat that it gives each particle's steps."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxthermo.data.configurations import Configurations
from jaxthermo.data.neighbours import Places
from jaxthermo.interactions.basis import Basis
from jaxthermo.interactions.slabs import Cells, Cutter, Slab, Span
from jaxthermo.interactions.survey import Units
from jaxthermo.models.pairs import Knots


class Law(NamedTuple):
    """In standard units and frames: the whole fit, and then the replica without each fold.

    Attributes:
        coefficients: By channel, as is the `diffusion`.
        damping: Only with inertia, where a state is a step of `stride` frames.
    """

    coefficients: tuple[Float[np.ndarray, "replica kind features"], ...]
    diffusion: tuple[Float[np.ndarray, "replica kind"], ...]
    damping: Float[np.ndarray, "replica kind"] | None
    knots: Knots
    stride: int


class Heats(NamedTuple):
    """Parts of the heat of the steps that lead to these `frames`, and where they were released."""

    particles: Int[np.ndarray, " parts"]
    frames: Int[np.ndarray, " parts"]
    heat: Float[np.ndarray, " parts"]
    positions: Places
    span: Span


def heats(
    data: Configurations,
    basis: Basis,
    units: Units,
    law: Law,
    spans: Sequence[Span],
    cells: Cells | None,
    shared: bool = False,
) -> Iterator[Heats]:
    """By the trapezoid rule. Given the fit's `cells`, a fold gets the law that did not see it."""
    cutter = Cutter(data, basis, units, law.knots.cutoff * units.length, 1, law.stride)

    def kernel(slab: Slab, span: Span) -> Array:
        replica = 1 + span.cell // cells.each if cells else 0
        own = jax.tree.map(lambda part: part[replica].astype("f4"), law[:3])
        return _of_slab(basis, law.knots, float(law.stride), *own, slab)

    for span, rows, found in cutter.run(kernel, spans, "Heats", shared):
        row, later = np.nonzero(~np.isnan(found))
        frames = rows.frames[row] + later + law.stride // 2
        yield Heats(rows.particles[row], frames, found[row, later], rows.positions[row], span)


@partial(jax.jit, static_argnums=0)
def _of_slab(
    basis: Basis,
    knots: Knots,
    stride: float,
    coefficients: tuple[Array, ...],
    diffusions: tuple[Array, ...],
    damping: Array | None,
    slab: Slab,
) -> Float[Array, "rows 2"]:
    """Each row's part in the step before it and in the step after; NaN where there is none."""
    parts, each = [], len(slab.scene.places) // basis.kinds
    for channel, law, diffusion, window in zip(
        basis.motion, coefficients, diffusions, slab.windows, strict=True
    ):
        drift, noise = basis.drift(channel, knots, law, slab.scene), diffusion.repeat(each)[:, None]
        if damping is None:
            parts.append((drift[:, None] * jnp.diff(window, axis=1)).sum(axis=2) / 2 / noise)
            continue
        # The work of all but friction, less what goes into kinetic energy, over the temperature.
        friction, v = damping.repeat(each)[:, None], window[:, 1]
        work = ((drift + friction * v) * v).sum(axis=1, keepdims=True)
        gains = jnp.diff((window**2).sum(axis=2), axis=1) / 4 / stride
        heat = (work - jnp.nansum(gains, axis=1, keepdims=True)) * friction / noise
        parts.append(jnp.c_[heat * jnp.nan, heat])
    return sum(parts[1:], parts[0])
