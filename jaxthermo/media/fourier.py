"""The Fourier modes of a grid, which is mirrored along the axes that do not wrap."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

ByMode = Float[np.ndarray, "*modes"]


class Lattice(NamedTuple):
    """The grid, whether each axis wraps, and its spacing over the finest."""

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    spacing: tuple[float, ...]

    @property
    def axes(self) -> list[int]:
        """Those that are long enough for a derivative."""
        return [axis for axis, size in enumerate(self.shape) if size > 2]

    @property
    def mirrored(self) -> list[int]:
        return [size * (2 - wraps) for size, wraps in zip(self.shape, self.periodic, strict=True)]

    def modes(self, fields: Array) -> Array:
        """Of the last axes."""
        axes = range(-len(self.shape), 0)
        for axis in (axis for axis in axes if not self.periodic[axis]):
            fields = jnp.concatenate([fields, jnp.flip(fields, axis)], axis)
        return jnp.fft.rfftn(fields, axes=tuple(axes))

    def filtered(self, fields: Array, gains: Array | ByMode) -> Array:
        waves = self.modes(fields)
        waves *= gains.reshape((1,) * (waves.ndim - gains.ndim) + gains.shape)
        found = jnp.fft.irfftn(waves, self.mirrored, range(-len(self.shape), 0))
        return found[(..., *map(slice, self.shape))]

    def squared_wavenumbers(self) -> ByMode:
        """The Laplacian's eigenvalues."""
        *first, last = self.mirrored
        cycles = [*map(np.fft.fftfreq, first), np.fft.rfftfreq(last)]
        waves = (2 * np.sin(np.pi * own) / h for own, h in zip(cycles, self.spacing, strict=True))
        return sum((own**2 for own in np.ix_(*waves)), np.zeros(()))

    def mean(self, values: ByMode) -> float:
        """Over all modes. Of a real field's, those inside the last axis stand for two."""
        twice = np.arange(values.shape[-1]) % (self.mirrored[-1] / 2) > 0
        return float(np.average(values.reshape(-1, len(twice)).mean(axis=0), weights=1 + twice))
