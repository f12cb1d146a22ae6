"""What the lengths of dwells tell of the instrument that recorded them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxthermo.data._inputs import ramps
from jaxthermo.data.events import Events
from jaxthermo.data.trajectories import Trajectories

_FEWEST_DWELLS, _MOST_PARTS, _MOST_FRAMES = 30, 12, 300
# So many dwells must be missing below a dead time, and are looked for just above it.
_MISSING, _AT_THE_EDGE = 12, 40
_SURE = 4.0


class Dwells(NamedTuple):
    """Those that begin and end with a jump."""

    states: Int[np.ndarray, " dwells"]
    lengths: Float[np.ndarray, " dwells"]

    @classmethod
    def of(cls, events: Events) -> "Dwells":
        ended = events._jumps()
        whole = ended[1:][np.diff(ended) == 1]
        return cls(events.states[whole], (events.ends - events.starts)[whole])

    def frame(self) -> float:
        """The interval of which all are whole multiples, as far as print keeps that; or 0."""
        lengths = np.sort(self.lengths[self.lengths > 0])
        if len(lengths) < _FEWEST_DWELLS:
            return 0.0
        short = lengths[: max(len(lengths) // 2, _FEWEST_DWELLS)]
        for parts in range(1, _MOST_PARTS + 1):
            step = lengths[0] / parts
            # Each doubling of the range is counted with the interval that the last one gave.
            for reach in lengths[0] * 2.0 ** np.arange(1, 12):
                some = short[short <= reach]
                step = some.sum() / np.round(some / step).sum()
            counts = np.round(short / step)
            fits = np.mean(np.abs(short / step - counts) < 0.1) >= 0.98
            if fits and np.ptp(np.round(lengths / step)) > 1:
                return float(step) * (lengths.mean() < _MOST_FRAMES * step)
        return 0.0

    def dead_time(self, frame: float) -> float:
        """Where dwells begin at a sharp edge, far above what chance allows; or 0."""
        if len(self.lengths) < _FEWEST_DWELLS:
            return 0.0
        strays = len(self.lengths) // 1000
        edge = np.partition(self.lengths, strays)[strays] - frame / 2
        counts, beyond = (np.bincount(self.states, (self.lengths - edge) ** n) for n in (0, 1))
        rates = counts / np.maximum(beyond, 1e-300)
        width = max(min(_AT_THE_EDGE / (counts @ rates), edge), frame)
        expected = -counts @ np.expm1(-rates * width)
        sharp = np.count_nonzero(self.lengths < edge + width) - strays > 0.4 * expected
        missing = counts @ rates * (edge - frame / 2)
        edge -= 0 if frame else (strays + 1) / (counts @ rates)
        # Dwells that hardly outlast the edge are regular, as a clock's are.
        return float(edge) * bool(sharp and _MISSING + 3 * strays < missing < 2 * len(self.lengths))

    def flicker(self) -> bool:
        """Whether dwells, in frames, end after their first surely more often than just later."""
        cells = self.states * 5 + np.round(self.lengths).clip(1, 5).astype(int) - 1
        ended = np.bincount(cells, minlength=5 * (self.states.max(initial=0) + 1)).reshape(-1, 5)
        begun = ended[:, ::-1].cumsum(axis=1)[:, ::-1]
        first, later = begun[:, 0], begun[:, 1:4].sum(axis=1)
        both = (first + later).clip(1)
        chance = ended[:, :4].sum(axis=1) / both
        excess = ended[:, 0] - chance * first
        variance = chance * (1 - chance) * first * later / both
        return bool(excess.sum() > _SURE * np.sqrt(variance.sum() + 1))


def frames_of(events: Events) -> tuple[Int[np.ndarray, " dwells"], Int[np.ndarray, " dwells"]]:
    """Each dwell's first whole time and their number, where jumps lie half-way between."""
    firsts = np.ceil(events.starts - 0.25).astype(np.int64)
    return firsts, (np.floor(events.ends + 0.25).astype(np.int64) - firsts + 1).clip(0)


def sampled(events: Events) -> Trajectories:
    """The state at each whole time."""
    firsts, counts = frames_of(events)
    return Trajectories(
        values=np.repeat(events.states, counts)[:, None],
        frames=np.repeat(firsts, counts) + ramps(counts),
        offsets=np.r_[0, np.cumsum(counts)][events.offsets],
        ids=events.ids,
        labels=events.labels,
        time_unit=events.time_unit,
        clock=events.clock,
    )


def snapped(events: Events) -> Events:
    """Dwells of about whole lengths, moved to begin and end half-way between whole times."""
    lengths = np.round(events.ends - events.starts).clip(1)
    gaps = np.r_[0, events.starts[1:] - events.ends[:-1]]
    gaps, firsts = np.where(gaps > 0, np.round(gaps).clip(1), 0), events.offsets[:-1]
    gaps[firsts] = 0
    ends = np.cumsum(lengths + gaps)
    opening = np.round(events.starts[firsts] + 0.5) - 0.5 - (ends - lengths)[firsts]
    ends += np.repeat(opening, np.diff(events.offsets))
    return replace(events, starts=ends - lengths, ends=ends)
