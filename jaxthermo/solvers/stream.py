"""Run a compiled function over every tile of the data."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxthermo._progress import progress
from jaxthermo.data.chart import Chart
from jaxthermo.data.layout import WINDOW, Layout
from jaxthermo.data.sources import Source
from jaxthermo.data.tiles import Thinning, Tiles, tiles
from jaxthermo.solvers.devices import host_share

_BATCH_ROWS = 8192
_IN_FLIGHT = 2


class Batch(NamedTuple):
    """Tiles in standard units `(rows, frames, columns)`, with their frames' times and folds."""

    values: Any
    times: Any
    folds: Any


@dataclass(frozen=True, eq=False)
class Stream:
    """Data, the units they are worked in, and how they are dealt out.

    With `positions_only`, each point carries its next step as further columns. The step is taken
    in float64, since differences of differences would drown in the rounding of float32.
    """

    source: Source
    chart: Chart
    layout: Layout
    points: int
    positions_only: bool

    def standardise(self, rows: np.ndarray) -> np.ndarray:
        """`(..., frames, columns)` as the kernels take them."""
        if not self.positions_only:
            return self.chart.standardise(rows)
        z = self.chart.standardise(rows, np.float64)
        steps = np.diff(z, axis=-2, append=np.nan)
        return np.concatenate([z, steps], axis=-1, dtype=np.float32, casting="same_kind")

    def run(
        self,
        kernel: Callable[[Batch], Any],
        label: str,
        *,
        lags: int,
        width: int,
        share: float = 1.0,
        everywhere: bool = False,
    ) -> Iterator[tuple[Tiles, Any]]:
        """Each batch of tiles with the kernel's output, in NumPy.

        Args:
            kernel: Compiled function of a batch.
            label: Shown on the progress bar.
            lags: The longest lag that the kernel reads.
            width: Roughly how many numbers the kernel forms for each point.
            share: The share of the data to visit.
            everywhere: Whether this host takes all the work rather than its part.
        """
        rows = 128 if self.layout.by_frame or width > 64 else 512
        count = max(_BATCH_ROWS // rows // (1 + width // 64), 1)
        batches = tiles(
            self.source,
            self.layout,
            halo=lags * (1 + self.positions_only),
            rows=rows,
            count=-(-count // jax.local_device_count()) * jax.local_device_count(),
            thinning=Thinning(share),
            part=(0, 1) if everywhere else host_share(),
        )
        # The device works on one batch while the next is being cut.
        pending: deque[tuple[Tiles, Any]] = deque()
        with progress(label, share * self.points) as advance:
            for batch in batches:
                values = self.standardise(batch.values)
                pending.append((batch, kernel(Batch(values, self._times(batch), batch.folds))))
                advance(WINDOW * int((batch.tracks >= 0).sum()))
                if len(pending) > _IN_FLIGHT:
                    yield _fetched(*pending.popleft())
            while pending:
                yield _fetched(*pending.popleft())

    def _times(self, batch: Tiles) -> np.ndarray:
        """Time in frames from the record's start: exact, or the middle of the tile's bin."""
        edges, starts = self.layout.edges, batch.starts[:, :1]
        offsets = np.arange(batch.values.shape[2])[None, :]
        if self.layout.by_frame:
            return (starts - edges[0] + offsets).astype(np.float32)
        return (self.layout.times[self.layout.bin_of(starts)] + 0 * offsets).astype(np.float32)


def _fetched(batch: Tiles, output: Any) -> tuple[Tiles, Any]:
    return batch, jax.tree.map(np.asarray, output)


def states(tile: Array, lag: int, positions_only: bool) -> tuple[Array, Array]:
    """A tile's states `(frames, dim, rows)`, zero where missing, and which are present.

    From positions only, a state is the midpoint and the mean velocity of a step of `lag` frames.
    """
    z = tile.transpose(1, 2, 0)
    if positions_only:
        x, steps = jnp.split(z, 2, axis=1)
        frames = len(z) - lag
        leap = sum((steps[i : i + frames] for i in range(1, lag)), steps[:frames])
        z = jnp.concatenate([x[:frames] + leap / 2, leap / lag], axis=1)
    present = ~jnp.isnan(z).any(axis=1, keepdims=True)
    return jnp.where(present, z, 0), present.astype(z.dtype)
