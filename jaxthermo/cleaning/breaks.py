"""Break tracks at their leaps, and tell which leaps are swaps of identity."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special
from scipy.spatial import KDTree

from jaxthermo.cleaning.leaps import Leaps
from jaxthermo.data.excerpt import ByCoordinate, largest, shortest
from jaxthermo.data.sharing import mapped
from jaxthermo.data.sources import Block, Source
from jaxthermo.data.survey import Survey

# How many standard deviations of an increment two positions may differ by, and still match.
_MATCH = 6.0
# That odd steps seem regular by accident, and the frames of a run, at least.
_CHANCE, _SHORTEST_RUN = 1e-4, 8

ByPoint = Int[np.ndarray, " points"]
Offsets = Float[np.ndarray, "leaps dim"]


def latest(leaps: Leaps, found: Survey, tracks: ByPoint, frames: ByPoint) -> ByPoint:
    """The last leap of each point's own track that came before it; −1 if there is none."""
    spans = found.lasts - found.firsts + 2
    places = np.cumsum(spans) - spans - found.firsts
    known = tracks.clip(max=len(places) - 1)
    index = np.searchsorted(places[leaps.tracks] + leaps.befores, places[known] + frames) - 1
    return np.where(leaps.tracks[index] == tracks, index, -1)


def broken(source: Source, found: Survey, leaps: Leaps, offsets: Offsets) -> Source:
    """With no step across a leap, no stray frames, and each later stretch less its offset."""
    return mapped(source, lambda block: _broken(block, found, leaps, offsets))


def _broken(block: Block, found: Survey, leaps: Leaps, offsets: Offsets) -> Block:
    starts = block.offsets[:-1]
    run = np.repeat(np.arange(len(starts)), np.diff(block.offsets))
    frames = np.arange(len(run)) + (block.firsts - starts)[run]
    leap = latest(leaps, found, block.tracks[run], frames)
    values = block.values[: len(run)].copy()
    if offsets.any():
        values[:, : offsets.shape[1]] -= np.pad(offsets, ((0, 1), (0, 0)))[leap]
    values[(leap >= 0) & (frames < leaps.afters[leap])] = np.nan
    heads = np.flatnonzero((np.diff(run, prepend=-1) != 0) | (np.diff(leap, prepend=-1) != 0))
    edges = np.r_[heads, len(run)]
    owned = np.minimum(edges[1:], (starts + block.owned)[run[heads]]) - heads
    heads, owned = heads[owned > 0], owned[owned > 0]
    edges = edges[: len(heads) + 1]
    return Block(values[: edges[-1]], edges, frames[heads], block.tracks[run[heads]], owned)


def swapped_tracks(
    leaps: Leaps, scale: ByCoordinate, period: ByCoordinate
) -> Bool[np.ndarray, " leaps"]:
    """Where two tracks leap in one frame, each to where the other was."""
    lasting, swapped = np.flatnonzero(leaps.jumps.any(axis=1)), np.zeros(len(leaps.jumps), bool)
    if len(lasting) > 1:
        jumps, origins = leaps.jumps[lasting] / scale, leaps.origins[lasting]
        when = 2 * _MATCH * (leaps.befores[lasting] - leaps.befores.min())
        distance, other = KDTree(np.c_[when, jumps]).query(np.c_[when, -jumps], p=np.inf)
        miss = largest(shortest(origins + leaps.jumps[lasting] - origins[other], period) / scale)
        swapped[lasting] = (distance < _MATCH) & (miss < np.maximum(largest(jumps) / 2, _MATCH))
    return swapped


def swapped_columns(leaps: Leaps, scale: ByCoordinate) -> Bool[np.ndarray, " leaps"]:
    """Where coordinates of one track take each other's values."""
    miss = largest(np.sort(leaps.origins + leaps.jumps) - np.sort(leaps.origins))
    return (miss < _MATCH * scale.max()) & (miss < largest(leaps.jumps) / 4)


def regular(ends: ByPoint, steps: float, lengths: ByPoint | None = None) -> int:
    """The length of runs that were saved end to end, if many of these odd steps are their joins.

    `ends` are the frames that follow them in their tracks, found among so many `steps`. 0 if they
    are not regular. The `lengths` to try are by default those that they suggest.
    """
    distinct = np.unique(ends)
    if lengths is None:
        lengths = np.unique(np.r_[distinct[:64], np.diff(distinct)[:256]])
    if not len(lengths := lengths[lengths >= _SHORTEST_RUN]):
        return 0
    hits, apart = (
        np.array([np.count_nonzero(own % n == 0) for n in lengths]) for own in (ends, distinct)
    )
    # Two of the hits may be those that suggested the length.
    chance = special.gammainc((hits - 2).clip(1), len(ends) / lengths) * len(lengths)
    sure = (chance < _CHANCE) & (apart >= 3) & (hits > steps / lengths / 5)
    return int(lengths[np.argmax(sure * hits / np.sqrt(len(ends) / lengths + 1))]) * bool(
        sure.any()
    )


def restarts(leaps: Leaps, found: Survey) -> bool:
    """Whether the lasting leaps are joins: they come at even intervals, or lead to one place."""
    lasting = leaps.jumps.any(axis=1)
    if regular((leaps.afters - found.firsts[leaps.tracks])[lasting], found.steps):
        return True
    before, after = leaps.origins[lasting], (leaps.origins + leaps.jumps)[lasting]
    return len(before) >= 5 and bool((after.std(axis=0) <= before.std(axis=0) / 3).all())
