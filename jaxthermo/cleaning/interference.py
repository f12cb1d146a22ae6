"""An instrument's lines and drift, and how they are taken out of paths."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.cleaning import lines, wander
from jaxthermo.cleaning.lines import Line
from jaxthermo.data.chart import Chart
from jaxthermo.data.sharing import mapped
from jaxthermo.data.sources import Block, Source
from jaxthermo.data.stretches import Values, ensemble_mean, places, standardised

Matrix = Float[np.ndarray, "columns columns"]


class Interference(NamedTuple):
    """What is taken out: `lines`, and the drift that splines with knots so far apart follow.

    Attributes:
        shared: Whether drift that all tracks share is left in, as a protocol.
        drives: So many of the first lines are the trap's own motion.
        dragged: Whether the drift is.
    """

    lines: tuple[Line, ...] = ()
    knots: tuple[float, ...] = ()
    shared: bool = False
    drives: int = 0
    dragged: bool = False

    def of(self, block: Block) -> tuple[Values, Values]:
        """What the lines add to a block in standard units, and what the drift does."""
        hum, drift = lines.hum(block, self.lines), np.zeros_like(block.values)
        if self.knots:
            left = block._replace(values=block.values - hum)
            drift = wander.wander(less_shared(left) if self.shared else left, np.array(self.knots))
        return hum, drift

    def work(self, block: Block, friction: Matrix) -> Float[np.ndarray, " rows"]:
        """Of the trap's own motion against the `friction`, in the step that ends at each row."""
        trap = lines.hum(block, self.lines[: self.drives]) + self.dragged * self.of(block)[1]
        moved, steps = (
            np.diff(own[:, : len(friction)], axis=0, prepend=np.nan) for own in (trap, block.values)
        )
        steps[block.offsets[:-1]] = np.nan
        return np.nan_to_num((moved @ friction * steps).sum(axis=1))

    def per_row(self, rows: int) -> "Interference":
        """With time in these parts of a frame."""
        found = tuple(Line(frequency / rows, spacing * rows) for frequency, spacing in self.lines)
        return self._replace(lines=found, knots=tuple(rows * apart for apart in self.knots))

    def removed(self, source: Source, chart: Chart) -> Source:
        """Cleaned anew whenever it is read."""

        def cleaned(block: Block) -> Block:
            values = block.values[: block.offsets[-1]].astype(float)
            values[:, chart.columns] -= sum(self.of(standardised(block, chart))) * chart.scale
            return block._replace(values=values)

        return mapped(source, cleaned) if self.lines or self.knots else source


class Removed(NamedTuple):
    """What the interference was, in standard units and frames.

    Attributes:
        drift: Its root mean square in each coordinate.
        line_speeds: The mean product of each line's velocities; `drift_speeds` is the drift's.
        doubtful: For each line, whether it may as well be a drive.
        kept: Frequencies of lines that all repeats share, and that were taken for their protocol.
    """

    interference: Interference = Interference()
    drift: Float[np.ndarray, " _columns"] = np.zeros(0)
    line_speeds: tuple[Matrix, ...] = ()
    drift_speeds: Matrix = np.zeros((0, 0))
    doubtful: tuple[bool, ...] = ()
    kept: tuple[float, ...] = ()
    kept_speeds: Matrix = np.zeros((0, 0))


def less_shared(block: Block) -> Block:
    """Less what the tracks share."""
    mean = ensemble_mean(block, np.zeros(block.values.shape[1], bool))[0]
    return block._replace(
        values=block.values - mean.take(places(block)[1] - block.firsts.min(), axis=0)
    )
