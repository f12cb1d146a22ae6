"""The same questions of a jump process: its tracks, periodic time, and joins."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxthermo.cleaning.breaks import regular
from jaxthermo.data.sources import Block
from jaxthermo.misfits.periodic import PERIODIC, fundamental
from jaxthermo.misfits.scores import CHANCE, MATTERS
from jaxthermo.misfits.steps import JOINS
from jaxthermo.misfits.tracks import UNLIKE
from jaxthermo.records.base import Misfit
from jaxthermo.records.jumps import JumpPaths
from jaxthermo.solvers.jump_fields import Graph

# Jumps, bins of time and edges that are tested, which bound only the time taken.
_JUMPS, _BINS, _EDGES, _PHASES = 2**18, 2**16, 8, 6
# A track's own choice of jumps starts from so many of the pooled ones.
_PRIOR = 4.0
# In log likelihood for each jump. Less is gained where even odds differ by under a fifth.
_LEAST_GAIN = 0.02

ByJump = Int[np.ndarray, " jumps"]
ByEdge = Float[np.ndarray, " directed"]


class _Jumps:
    """The first so many: each one's directed edge, track and time, and its half of the track."""

    def __init__(self, paths: JumpPaths, most: int | None = _JUMPS) -> None:
        assert paths.events is not None
        events, self.graph = paths.events, paths.graph
        rows, states = events._jumps()[:most], events.states.astype(np.int64)
        self.edges, self.times = self.graph.find(states[rows], states[rows + 1]), events.ends[rows]
        self.tracks = events._track_of_rows()[rows]
        first, stop = (
            np.searchsorted(self.tracks, self.tracks, side) for side in ("left", "right")
        )
        self.halves = 1 * (2 * np.arange(len(rows)) >= first + stop)
        self.counts = np.bincount(self.edges, minlength=len(self.graph.origins))
        ends = slice(rows[-1] + 2)
        self.occupancy = np.bincount(
            states[ends], (events.ends - events.starts)[ends], self.graph.states
        )

    def elsewhere(self, groups: ByJump, halves: ByJump, items: ByJump, wanted: ByJump) -> ByJump:
        """How many jumps of each one's group, in the other half, have the `wanted` item."""
        size = len(self.graph.origins) + self.graph.states
        keys, sought = (
            np.sort((2 * groups + halves) * size + items),
            (2 * groups + 1 - halves) * size + wanted,
        )
        return np.searchsorted(keys, sought, "right") - np.searchsorted(keys, sought)

    def forces(self, groups: ByJump, halves: ByJump) -> Float[np.ndarray, " jumps"]:
        """Of each jump, as the other half of its group shows them."""
        back = (self.edges + len(self.graph.low)) % len(self.graph.origins)
        along, against = (
            self.elsewhere(groups, halves, self.edges, own) + 0.5 for own in (self.edges, back)
        )
        return np.log(along / against)


def two_in_a_frame(
    graph: Graph, jumps: ByEdge, occupancy: Float[np.ndarray, " states"]
) -> Bool[np.ndarray, " directed"]:
    """The edges whose count two jumps within a frame explain, to five standard deviations."""
    counts = sparse.csr_array((jumps, (graph.origins, graph.targets)), (graph.states,) * 2)
    if np.sum(np.diff(counts.indptr).astype(float) ** 2) > 100 * _JUMPS:
        return np.zeros(len(jumps), bool)
    expected = (counts @ sparse.diags_array(0.5 / occupancy.clip(1)) @ counts)[
        graph.origins, graph.targets
    ]
    few = jumps < 1.3 * expected + 5 * np.sqrt(expected) + (expected > 0)
    return (few | (jumps == 0)) & np.roll(few | (jumps == 0), len(graph.low))


def joins(paths: JumpPaths) -> Misfit | None:
    """Odd jumps at even intervals, or one-way jumps from many states back to the first."""
    jumps, graph = _Jumps(paths), paths.graph
    assert paths.events is not None
    exits, length = np.bincount(graph.origins, jumps.counts)[graph.origins], 0
    odd = (
        np.roll(jumps.counts == 0, len(graph.low))
        & (jumps.counts > 0)
        & (jumps.counts < exits / 10)
    )
    if paths.sampled:
        odd &= ~two_in_a_frame(graph, jumps.counts, jumps.occupancy)
        ends = np.ceil(jumps.times - paths.firsts[jumps.tracks]).astype(np.int64)
        whole, steps = round(paths.lasts[0] - paths.firsts[0]) + 1, jumps.occupancy.sum()
        rare, runs = (jumps.counts < exits / 20)[jumps.edges], np.arange(2, 2000)
        length = regular(ends[rare], steps) or regular(
            ends, steps, whole // runs[whole % runs == 0]
        )
    if length:
        count = np.count_nonzero(ends % length == 0)
    else:
        back = odd & (graph.targets == paths.events.states[0])
        count = jumps.counts[back].sum() * (back.sum() >= max(3, 0.7 * odd.sum()))
    if not 0 < count < len(jumps.edges) / 4:
        return None
    # Each passes for a jump with half a reverse one.
    return Misfit(
        JOINS, {"length": length}, missed=count * np.log(2 * count) / 2 / jumps.occupancy.sum()
    )


def unlike_tracks(paths: JumpPaths) -> Misfit | None:
    """Half of each track predicts where its other jumps go. Chance gains x once in exp(x)."""
    if paths.count < 2:
        return None
    jumps = _Jumps(paths)
    origins, each = jumps.graph.origins[jumps.edges], (jumps.tracks, jumps.halves)
    pooled = jumps.counts[jumps.edges] / np.bincount(origins)[origins]
    own = jumps.elsewhere(*each, jumps.edges, jumps.edges) + _PRIOR * pooled
    gains = np.log(own / (jumps.elsewhere(*each, origins, origins) + _PRIOR) / pooled)
    if gains.sum() / 2 < -np.log(CHANCE) or gains.mean() < _LEAST_GAIN:
        return None
    jumps, events = _Jumps(paths, None), paths.events
    assert events is not None
    watched = np.add.reduceat(events.ends - events.starts, events.offsets[:-1])
    own = np.bincount(jumps.tracks, jumps.forces(jumps.tracks, jumps.halves), paths.count)
    shared = jumps.forces(0 * jumps.tracks, jumps.halves).sum() / watched.sum()
    excess = own / np.where(watched > 0, watched, np.nan) - shared
    return Misfit(
        UNLIKE,
        {"excess": excess, "shared": shared},
        missed=max(own.sum() / watched.sum() - shared, 0),
    )


def periodic_protocol(paths: JumpPaths) -> Misfit | None:
    """A narrow line in the traffic of the busiest edges, in bins of a quarter of a mean dwell."""
    jumps = _Jumps(paths, _BINS // 4)
    step = max(jumps.occupancy.sum() / len(jumps.edges) / 4, 1e-300)
    step = np.ceil(step) if paths.sampled else step
    sizes = ((paths.lasts - paths.firsts)[: jumps.tracks[-1] + 1] // step).astype(np.int64) + 1
    places = ((jumps.times - paths.firsts[jumps.tracks]) // step).astype(np.int64)
    sizes[-1] = places[-1] + 1
    if len(jumps.edges) < 200 or sizes.sum() > 4 * _BINS:
        return None
    offsets, busiest = np.r_[0, sizes.cumsum()], np.argsort(-jumps.counts)[:_EDGES]
    kinds = [jumps.edges == edge for edge in busiest if jumps.counts[edge] >= 50]
    kinds += [jumps.edges >= 0, np.sign(len(jumps.graph.low) - 0.5 - jumps.edges)]
    series = np.array(
        [np.bincount(offsets[jumps.tracks] + places, own, offsets[-1]) for own in kinds]
    ).T
    block = Block(series, offsets, 0 * sizes, np.arange(len(sizes)), sizes)
    if not (frequency := fundamental(block, series) / step):
        return None
    cycles, phases = np.divmod((jumps.times * frequency * _PHASES).astype(np.int64), _PHASES)
    timed, pooled = (jumps.forces(jumps.tracks * _PHASES + own, cycles % 2) for own in (phases, 0))
    if (missed := (timed - pooled).sum()) < max(
        MATTERS * pooled.sum(), 2 * np.linalg.norm(timed - pooled)
    ):
        return None
    return Misfit(PERIODIC, {"period": 1 / frequency}, missed=missed / jumps.occupancy.sum())
