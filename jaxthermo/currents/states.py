"""How the states that currents act on are read off the recorded frames."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo.data.chart import Chart, Rows

Tile = Float[Array, "_frames _columns rows"]


@dataclass(frozen=True)
class FrameStates:
    """Each frame is a state.

    Attributes:
        lookahead: How many lags past its own frame a state reads.
        diffusion_share: The share of the increments' mean square per unit time that is D.
        increment_correlation: Between successive increments, if the noise is white.
    """

    lookahead: ClassVar[int] = 0
    diffusion_share: ClassVar[float] = 0.5
    increment_correlation: ClassVar[float] = 0.0

    def standardise(self, chart: Chart, rows: Rows) -> Rows:
        """Recorded rows as compiled code takes them."""
        return chart.standardise(rows)

    def of_rows(self, chart: Chart, rows: Rows) -> Rows:
        """Their states at lag 1, in NumPy; NaN where missing."""
        return self.standardise(chart, rows)

    def __call__(self, tile: Tile, lag: int) -> tuple[Tile, Tile]:
        """The states of pairs at this lag, zero where missing, and 1 where they are present."""
        z = self._states(tile, lag)
        present = ~jnp.isnan(z).any(axis=1, keepdims=True)
        return jnp.where(present, z, 0), present.astype(z.dtype)

    def reached(self, start: Float[Array, "state ..."], end: Float[Array, "state ..."]) -> Array:
        """The state to which the system's own motion leads."""
        return end

    def _states(self, frames: Tile, lag: int) -> Tile:
        return frames


@dataclass(frozen=True)
class ControlledStates(FrameStates):
    """A state opens with so many `controls`. They move after the system, which may steer them."""

    controls: int

    def reached(self, start: Float[Array, "state ..."], end: Float[Array, "state ..."]) -> Array:
        return jnp.concatenate([start[: self.controls], end[self.controls :]])


class StepStates(FrameStates):
    """From positions alone: a state is the midpoint and the mean velocity of a step of one lag."""

    lookahead, diffusion_share, increment_correlation = 1, 0.75, 0.25

    def standardise(self, chart: Chart, rows: Rows) -> Rows:
        """Each point with its next step, taken in float64 since float32 would drown its change."""
        z = chart.positions().standardise(rows, np.float64)
        steps = np.diff(z, axis=-2, append=np.nan)
        return np.concatenate([z, steps], axis=-1, dtype=np.float32, casting="same_kind")

    def of_rows(self, chart: Chart, rows: Rows) -> Rows:
        x, steps = np.split(self.standardise(chart, rows), 2, axis=-1)
        return np.concatenate([x + steps / 2, steps], axis=-1)

    def _states(self, frames: Tile, lag: int) -> Tile:
        (x, steps), count = jnp.split(frames, 2, axis=1), len(frames) - lag
        leap = sum((steps[i : i + count] for i in range(1, lag)), steps[:count])
        return jnp.concatenate([x[:count] + leap / 2, leap / lag], axis=1)
