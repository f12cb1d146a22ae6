"""Say which track each row of a table belongs to."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from unicodedata import normalize

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats, RowInts
from jaxthermo.io.readers.clocks import ROLES
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.roles import Roles
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.vocabulary import names_detection, names_recording

_UNTRACKED = re.compile(r"ø|ã¸|∅|un(tracked|assigned|linked|matched|defined)|no.?track", re.I)
_LIMITS = (2**31 - 1, -(2**31), 2**32 - 1, 2**63 - 1, -(2**63), 2**64 - 1)
_SENTINELS = {"-1", *("-" + "9" * digits for digits in range(2, 11)), *map(str, _LIMITS)}
# These mark untracked spots only if they behave so, with many spots in one frame.
_SUSPECTS = re.compile(r"0|9{3,}|255|65535|-\d+|\D*")
_SLIPS = re.compile(r"[\s\u200b-\u200f]|\.$")
_PARTS = "(body)?parts?|node|keypoint|landmark|joint|marker|channel|axis|coords?|variable"


@dataclass(eq=False)
class Tracks:
    """Each row's index into `ids` (−1 for none), its time or else its place, and its values."""

    codes: RowInts
    ids: list[str]
    clock: RowFloats
    values: Float[np.ndarray, "rows dim"]

    @cached_property
    def order(self) -> RowInts | slice:
        """The rows by track, then by time."""
        return in_order(self.codes, self.clock)

    @cached_property
    def steps(self) -> RowFloats:
        """The time from each row, in order, to the next; NaN between tracks."""
        codes, steps = self.codes[self.order], np.diff(self.clock[self.order])
        steps[(codes[1:] != codes[:-1]) | (codes[1:] < 0)] = np.nan
        return steps

    @cached_property
    def clashes(self) -> RowInts:
        """For each row that has another point at the same time in its track, that track."""
        return self.clashes_within(0.0)

    @cached_property
    def spread(self) -> RowFloats:
        """The usual distance between two points at random, along each coordinate."""
        first, second = np.random.default_rng(0).integers(len(self.values), size=(2, 2000))
        gaps = np.abs(self.values[first] - self.values[second])
        sizes = np.nansum(gaps, axis=0) / np.isfinite(gaps).sum(axis=0).clip(1)
        return np.where(sizes > 0, sizes, np.inf)

    def distance(self, first: RowInts, second: RowInts) -> float:
        """The median between these rows, in units of the `spread`; NaN if none are whole."""
        sizes = np.linalg.norm((self.values[first] - self.values[second]) / self.spread, axis=1)
        return float(np.median(sizes)) if len(sizes := sizes[np.isfinite(sizes)]) else np.nan

    @cached_property
    def roughness(self) -> float:
        """A step along a track, over one between points at random."""
        rows, places = np.arange(len(self.codes))[self.order], np.flatnonzero(self.steps > 0)
        places = places[:: len(places) // 20_000 + 1]
        chance = self.distance(*np.random.default_rng(0).integers(len(rows), size=(2, 20_000)))
        return self.distance(rows[places], rows[places + 1]) / chance if chance else np.nan

    def clashes_within(self, slack: float) -> RowInts:
        """The same, for times that may differ by so much."""
        twice = self.steps <= slack
        if not twice.any():
            return self.codes[:0]
        differ = np.zeros(len(twice), bool)
        for column in (column[self.order] for column in self.values.T):
            differ |= column[1:] != column[:-1]
            twice &= ~np.isnan(column[1:]) & ~np.isnan(column[:-1])
        return self.codes[self.order][1:][twice & differ]

    def within(self, codes: RowInts, names: list[str]) -> "Tracks":
        """The tracks told apart by these groups too, and named group:track."""
        codes, ids = _paired((codes, names), (self.codes, self.ids))
        return replace(self, codes=codes, ids=[name.removesuffix(":") for name in ids])


def in_order(tracks: RowInts, clock: RowFloats) -> RowInts | slice:
    """The rows by track, then by time; a slice, which copies nothing, if they are so already."""

    def timely(rows: RowInts | slice) -> bool:
        codes, times = tracks[rows], clock[rows]
        return not ((codes[1:] == codes[:-1]) & ~(times[1:] >= times[:-1])).any()

    # NumPy sorts short integers by counting.
    keys = tracks.astype(np.int16) if tracks.max(initial=0) < 2**15 else tracks
    rows = slice(None) if (keys[1:] >= keys[:-1]).all() else np.argsort(keys, kind="stable")
    if timely(rows):
        return rows
    rows = np.argsort(clock)
    return rows[np.argsort(keys[rows], kind="stable")]


def labelled(table: Table, columns: list[int]) -> tuple[RowInts, list[str]]:
    """Each row's track by these columns, which may be none; −1 for a spot that is in no track."""
    if not columns:
        return np.zeros(len(table.body), np.int32), [""]
    codes, ids = table.labels(columns[-1])
    odd = [name for name in ids if not name.isdecimal() or name in _SENTINELS]
    marks = odd if {*odd} <= _SENTINELS else list(filter(_UNTRACKED.fullmatch, odd))
    if marks and len(ids) > 1:
        codes = np.where(np.isin(codes, [ids.index(mark) for mark in marks]), -1, codes)
        table.notes.append(f"The track {listed(marks)} was taken to mark spots that are in none.")
    for column in reversed(columns[:-1]):
        codes, ids = _paired(table.labels(column), (codes, ids))
    return codes, ids


def settled(tracks: Tracks, table: Table, roles: Roles, request: Request) -> Tracks:
    """Part the tracks that share a name, and join those whose names were typed differently."""
    if not request.wide:
        tracks = _without_placeholder(tracks, table)
        tracks = _by_recording(tracks, table, roles, request)
    if not roles.track:
        timed = {*ROLES} & {*roles.single}
        tracks = _by_restarts(tracks, table) if timed else _by_headers(tracks, table)
    return _without_twins(tracks, table)


def folded(name: str) -> str:
    """What is left of a name, however it is typed."""
    return _SLIPS.sub("", normalize("NFKC", name).casefold())


def _paired(
    outer: tuple[RowInts, list[str]], inner: tuple[RowInts, list[str]]
) -> tuple[RowInts, list[str]]:
    (first, groups), (second, ids) = outer, inner
    pairs = first.astype(np.int64)
    pairs += 1
    pairs *= len(ids)
    pairs += second
    pairs[second < 0] = -1
    seen = np.sort(pd.unique(pairs))
    seen, groups = seen[seen >= 0], ["", *groups]
    names = [f"{groups[pair // len(ids)]}:{ids[pair % len(ids)]}" for pair in seen.tolist()]
    codes = np.searchsorted(seen, pairs, side="right").astype(np.int32)
    return codes - 1, names


def _without_placeholder(tracks: Tracks, table: Table) -> Tracks:
    """One odd name with several spots in its frames, among tracks that have one, is no track."""
    if len(tracks.ids) < 3 or "track" in table.known or len(np.unique(tracks.clashes)) != 1:
        return tracks
    clashing = tracks.clashes
    name, rows = tracks.ids[clashing[0]], tracks.codes == clashing[0]
    numbered = sum(not other.isdecimal() for other in tracks.ids) <= 1
    if not (numbered and _SUSPECTS.fullmatch(name)) or len(clashing) < max(0.3 * rows.sum(), 2):
        return tracks
    table.warnings.append(
        f"Track {name} has several spots in a frame, and was taken to mark spots that are in none."
    )
    return replace(tracks, codes=np.where(rows, -1, tracks.codes))


def _by_recording(tracks: Tracks, table: Table, roles: Roles, request: Request) -> Tracks:
    """Where names start again in each movie, a track is a movie and a name."""
    movies = [column for column in roles.unused(table) if names_recording(table.names[column])]
    found = tracks
    columns: list[int] = []
    for column in movies:
        parted = found.within(*table.labels(column))
        fewer = len(parted.clashes) < len(found.clashes)
        if count_of(found) < count_of(parted) <= len(found.codes) / 3 and (
            fewer or _in_turn(found, parted)
        ):
            found, columns = parted, [column, *columns]
    if len(found.clashes) > 2:
        others = [i for i in roles.unused(table) if i not in movies and table.header]
        tried = ((i, found.within(*table.labels(i))) for i in others if could_name_tracks(table, i))
        sound = [(i, own) for i, own in tried if not len(own.clashes) and is_dense(own)]
        if sound:
            column, found = _only_one(sound, table, [*columns, *roles.track])
            columns = [column, *columns]
    if not columns:
        return tracks
    names = [table.names[column] for column in (*columns, *roles.track)]
    cause = f"Each value of {listed(names[: len(columns)])} has tracks of its own"
    if not request.track and not {*columns} & {*table.matching(_PARTS)}:
        if roles.track or columns[0] in movies or not table.is_numeric(columns[0]):
            table.notes.append(f"{cause}, so a track is named by {':'.join(names)}.")
        else:
            table.warnings.append(
                f"{names[0]!r} was taken to name tracks, which is wrong if it only counts the "
                "spots of each frame; say which column does with --track."
            )
        roles.track = [*columns, *roles.track]
        return found
    if len(tracks.clashes):
        raise InputError(
            f"{cause}, with points at the same times. If they are separate paths, give --track "
            f"{','.join(names)!r}; if they are parts of one system, give each its own columns."
        )
    table.warnings.append(
        f"{cause}, which were joined; to part them give --track {','.join(names)}."
    )
    return tracks


def _only_one(
    sound: list[tuple[int, Tracks]], table: Table, known: list[int]
) -> tuple[int, Tracks]:
    """Of the columns that could tell tracks apart, the one along which steps are clearly least."""
    roughness = [own.roughness for _, own in sound] if len(sound) > 1 else [0.0]
    (first, chosen), *rivals = [
        own for own, size in zip(sound, roughness, strict=True) if not size > 2 * min(roughness)
    ]
    for other, tracks in rivals:
        if count_of(chosen.within(tracks.codes, tracks.ids)) > max(
            count_of(chosen), count_of(tracks)
        ):
            flags = (",".join(table.names[i] for i in (own, *known)) for own in (first, other))
            raise InputError(
                f"Both {table.names[first]} and {table.names[other]} could name the tracks; give "
                f"{' or '.join(f'--track {flag!r}' for flag in flags)}."
            )
    return first, chosen


def could_name_tracks(table: Table, column: int) -> bool:
    if names_detection(table.names[column]):
        return False
    seen = table.sample(column)
    repeats = len(set(seen)) <= len(seen) / 2
    return repeats or table.holds_integers(column) or not table.is_numeric(column)


def count_of(tracks: Tracks) -> int:
    return int(np.count_nonzero(np.bincount(tracks.codes + 1)[1:]))


def _in_turn(whole: Tracks, parted: Tracks) -> bool:
    """Whether the parts of each track follow one another, and do not flicker like a label."""
    codes = parted.codes[whole.order]
    return bool(np.count_nonzero(np.diff(codes[codes >= 0])) < count_of(parted))


def is_dense(tracks: Tracks) -> bool:
    """Whether most rows are followed, a frame later, by another of their track."""
    steps = tracks.steps[tracks.steps > 0]
    near = np.count_nonzero(steps < 1.5 * np.quantile(steps, 0.1)) if len(steps) else 0
    return bool(near > 0.6 * np.count_nonzero(tracks.codes >= 0))


def _by_restarts(tracks: Tracks, table: Table) -> Tracks:
    """A clock that runs back over times that it has shown starts a new track."""
    if isinstance(tracks.order, slice):
        return tracks
    steps = np.diff(pd.Series(tracks.clock).ffill().to_numpy())
    back = steps < 0
    if not (steps > 0).any() or not 0 < back.mean() <= 0.34:
        return tracks
    if len(tracks.clashes_within(0.4 * np.median(steps[steps > 0]))) < 2 * back.sum():
        return tracks
    table.notes.append(
        f"The clock starts again {back.sum():,} times, first in line "
        f"{table.body.index[back.argmax() + 1]}; each start opens a track."
    )
    return tracks.within(np.r_[0, np.cumsum(back)], [str(run) for run in range(back.sum() + 1)])


def _by_headers(tracks: Tracks, table: Table) -> Tracks:
    """With no clock to show where files were joined, the header that comes again does."""
    if not (len(table.headers_again) or len(table.remarks)):
        return tracks
    lines = table.body.index[tracks.codes >= 0]
    again, remarks = (
        [line for line in found if lines[0] < line < lines[-1]]
        for found in (table.headers_again, table.remarks)
    )
    if remarks and not again:
        table.warnings.append(
            f"The rows on both sides of the text in line {remarks[0]} were joined; if a new run "
            "begins there, add a column of times or tracks."
        )
    if not again:
        return tracks
    opens = np.unique(np.searchsorted(table.body.index, again))
    table.notes.append(f"The header comes again {len(opens):,} times; each opens a track.")
    runs = np.searchsorted(opens, np.arange(len(table.body)), side="right")
    return tracks.within(runs, [str(run) for run in range(len(opens) + 1)])


def _without_twins(tracks: Tracks, table: Table) -> Tracks:
    spellings = defaultdict(list)
    for code, name in enumerate(tracks.ids):
        if not name.isdecimal():
            spellings[folded(name)].append(code)
    groups = [codes for codes in spellings.values() if len(codes) > 1]
    if not groups:
        return tracks
    order = np.arange(len(tracks.codes))[tracks.order]
    edges = np.searchsorted(tracks.codes[order], np.arange(len(tracks.ids) + 1))
    codes, ids, joined, apart = tracks.codes.copy(), list(tracks.ids), [], []
    for group in groups:
        main, *others = sorted(group, key=lambda code: edges[code] - edges[code + 1])
        rows = order[edges[main] : edges[main + 1]]
        for other in others:
            own, pair = order[edges[other] : edges[other + 1]], f"{ids[other]!r} and {ids[main]!r}"
            both = np.r_[rows, own]
            twin = np.arange(len(both)) >= len(rows)
            if _is_one_track(tracks.clock[both], tracks.values[both], twin):
                codes[own], rows = main, both
                joined.append(pair)
            else:
                apart.append(pair)
    if joined:
        table.notes.append(f"Joined the tracks {listed(joined)}, which fill each other's gaps.")
    if apart:
        table.notes.append(f"Kept apart the tracks {listed(apart)}, though they are named alike.")
    kept = np.flatnonzero(np.bincount(codes + 1, minlength=len(ids) + 1)[1:])
    codes = np.where(codes < 0, -1, np.searchsorted(kept, codes))
    return replace(tracks, codes=codes, ids=[ids[code] for code in kept])


def _is_one_track(times: RowFloats, values: np.ndarray, twin: Bool[np.ndarray, " rows"]) -> bool:
    """Whether the twin's rows lie in the other's gaps or touch its ends, near its positions."""
    order = np.argsort(times)
    seams, steps = np.diff(twin[order]), np.diff(times[order])
    if not seams.any() or seams.all():
        return False
    usual = np.median(steps[~seams])
    if twin.sum() <= 2 and seams.sum() == 2:
        return bool((steps[seams] > 0.4 * usual).all())
    if not (steps[seams] > 0.4 * usual).all() or steps[seams].min() > 1.5 * usual:
        return False
    moves = np.nan_to_num(np.abs(np.diff(values[order], axis=0))).sum(axis=1)
    return bool(twin.sum() <= 2 or np.median(moves[seams]) <= 2 * moves[~seams].max())
