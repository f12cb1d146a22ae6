"""Run a compiled function over every tile of the data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxthermo._progress import progress
from jaxthermo._threads import in_order
from jaxthermo.currents.states import FrameStates
from jaxthermo.data.chart import Chart
from jaxthermo.data.layout import FOLDS, WINDOW, Layout
from jaxthermo.data.sharing import own_work
from jaxthermo.data.sources import Source
from jaxthermo.data.tiles import Thinning, Tiles, cuts
from jaxthermo.solvers.devices import map_items

_BATCH_ROWS = 8192
_LONG = 256


class Batch(NamedTuple):
    """Tiles in standard units, with their frames' times and their folds."""

    values: Float[Array | np.ndarray, "*tiles rows frames columns"]
    times: Float[Array | np.ndarray, "*tiles frames"]
    folds: Int[Array | np.ndarray, "*tiles"]


@dataclass(frozen=True, eq=False)
class Stream:
    """Data, the units of their states, how they are dealt out, and how states are read."""

    source: Source
    chart: Chart
    layout: Layout
    points: int
    states: FrameStates

    def halo(self, lags: int) -> int:
        """How many frames past a window its pairs read."""
        return lags * (1 + self.states.lookahead)

    def run(
        self,
        kernel: Callable[[Batch], PyTree],
        label: str,
        *,
        lags: int,
        width: int,
        share: float = 1.0,
        everywhere: bool = False,
    ) -> Iterator[tuple[Tiles, PyTree]]:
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
        rows = 16 if self._is_thin(share) else rows
        count = max(_BATCH_ROWS // max(rows, 128) // (1 + width // 32), 1)
        count = -(-count // jax.local_device_count()) * jax.local_device_count()
        halo, thinning = self.halo(lags), Thinning(share)
        of_block = partial(
            cuts, layout=self.layout, halo=halo, rows=rows, count=count, thinning=thinning
        )
        if everywhere:
            batches: Iterator = chain.from_iterable(map(of_block, self.source.blocks()))
        else:
            batches = own_work(self.source, of_block)

        def computed(cut: Callable[[], Tiles]) -> tuple[Tiles, PyTree]:
            batch = cut()
            values = self.states.standardise(self.chart, batch.values)
            # As within a fit, so that what was compiled there serves later calls too.
            with jax.default_matmul_precision("highest"):
                output = kernel(Batch(values, self._times(batch), batch.folds))
            return batch, jax.tree.map(np.asarray, output)

        with progress(label, share * self.points) as advance:
            for batch, output in in_order(computed, batches):
                advance(WINDOW * int((batch.tracks >= 0).sum()))
                yield batch, output

    def _is_thin(self, share: float) -> bool:
        """Whether a few long tracks are followed in time, so that tall tiles would be padding."""
        layout, span = self.layout, int(self.layout.edges[-1] - self.layout.edges[0])
        moments = span / WINDOW if layout.by_frame else layout.bins
        return (
            layout.bins > 1 and span > _LONG and share * self.points < 48 * FOLDS * WINDOW * moments
        )

    def _times(self, batch: Tiles) -> Float[np.ndarray, "tiles frames"]:
        """Time in frames from the record's start: exact, or the middle of the tile's bin."""
        edges, starts = self.layout.edges, batch.starts[:, :1]
        offsets = np.arange(batch.values.shape[2])[None, :]
        if self.layout.by_frame:
            return (starts - edges[0] + offsets).astype(np.float32)
        return (self.layout.times[self.layout.bin_of(starts)] + 0 * offsets).astype(np.float32)


def map_tiles(function: Callable[[PyTree, Batch], PyTree], shared: PyTree, batch: Batch) -> PyTree:
    """`function(shared, tile)`, with the tile's rows last.

    Inside the loop, XLA would fuse that transposition into every reader, and vectorise none.
    """
    return map_items(function, shared, batch._replace(values=batch.values.transpose(0, 2, 3, 1)))
