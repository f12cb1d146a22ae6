"""The modes of a record, and the way between them and its own coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxthermo.data.sharing import mapped
from jaxthermo.data.sources import Block, Source
from jaxthermo.reduction.lasting import Lasting, Sample

Modes = Float[np.ndarray, "modes dim"]


@dataclass(frozen=True, eq=False)
class Reduction:
    """The amplitudes are a = `filters` (x − `centre`), and x ≈ `centre` + a `patterns`.

    Each pattern has a mean square of 1, and the amplitudes' noises are independent.
    """

    centre: Float[np.ndarray, " dim"]
    filters: Modes
    patterns: Modes
    noise: Float[np.ndarray, " dim"]

    @classmethod
    def of(
        cls, sample: Sample, centre: np.ndarray, found: Lasting, kept: np.ndarray
    ) -> "Reduction":
        """With the span of the `kept` sums of the lasting components, the largest mode first."""
        noise = np.maximum(found.noise, 1e-3 * found.noise.mean() + 1e-300)
        filters = np.linalg.qr((kept @ found.filters * noise).T)[0].T / noise
        filters /= abs(filters).max()
        a = (sample.values @ filters.T.astype("f4")).astype(float)
        levels, axes = (own[..., ::-1] for own in np.linalg.eigh(a.T @ a))
        patterns = axes.T @ (a.T.astype("f4") @ sample.values) / levels[:, None]
        filters = axes.T @ filters
        patterns = np.linalg.solve(patterns @ filters.T, patterns)
        largest = np.take_along_axis(patterns, abs(patterns).argmax(axis=1)[:, None], axis=1)
        sizes = np.sign(largest) * np.sqrt(np.mean(patterns**2, axis=1, keepdims=True))
        return cls(centre, filters * sizes, patterns / sizes, found.noise)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"mode {n + 1}" for n in range(len(self.filters)))

    def amplitudes(self, x: Any, velocities: bool = False) -> Any:
        """Of rows that open with the coordinates, and then any `velocities`. The rest is kept."""
        xp, dim = np if isinstance(x, np.ndarray) else jnp, len(self.centre)
        parts = [x[..., :dim] - self.centre.reshape((1,) * (x.ndim - 1) + (-1,))]
        parts += [x[..., dim : 2 * dim]] * velocities
        exactly = {} if xp is np else {"precision": "highest"}
        found = [xp.matmul(part, self.filters.T, **exactly) for part in parts]
        return xp.concatenate([*found, x[..., dim * len(parts) :]], axis=-1)

    def projected(self, source: Source) -> Source:
        def of_block(block: Block) -> Block:
            values = self.amplitudes(block.values, source.has_velocities)
            return block._replace(values=values.astype(np.result_type(block.values, "f4")))

        return replace(mapped(source, of_block), dim=len(self.filters), names=self.names)
