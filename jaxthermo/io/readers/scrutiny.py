"""Test the tracks that were guessed: steps along them should be small, and they should not leap."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowInts
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.roles import Roles
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.tracks import Tracks, could_name_tracks, count_of, is_dense, labelled
from jaxthermo.io.readers.vocabulary import role_of

# Of a step between random points: frames 15 times quicker than the relaxation give less.
_ROUGH = 0.25
# A reading that is so many times smoother is a rival. Of two random readings of the fewest rows,
# that happens to 0.3% in one coordinate, and to 10⁻⁵ in two.
_SMOOTHER, _FEWEST_ROWS = 3, 20
# Frames as slow as the relaxation give 0.8, and 200 steps tell that from chance's 1.
_RANDOM, _ENOUGH = 0.9, 200
# Each pair of these spare columns costs a sort of the table.
_MOST_COLUMNS = 6
_OF_THE_LAYOUT = "the header is repeated", "the rows start again"


def require_smoothest(tracks: Tracks, table: Table, roles: Roles, request: Request) -> None:
    """Refuse a guess at the track or the clock, if another one gives far smaller steps."""
    clock = roles.clock
    open_track = not (request.track or "track" in table.known)
    open_clock = request.time is None and not {"time", "frame"} & {*table.known}
    if clock is None or not (open_track or open_clock) or len(tracks.clashes):
        return
    if not tracks.roughness > _ROUGH or len(tracks.codes) < _FEWEST_ROWS:
        return
    spare = [i for i in roles.unused(table) if could_name_tracks(table, i)][:_MOST_COLUMNS]
    columns = [*roles.track[-1:], clock, *spare]
    # Repeats of a strong protocol differ less than their frames do, so a plain name stands.
    called = {column: role_of(table.names[column]) for column in columns}
    owners = [[*roles.track[:-1], i] for i in columns if called[i] not in ("time", "frame")]
    clocks = [i for i in columns if open_clock and called[i] != "track" and table.holds_integers(i)]
    for own, time in product(owners if open_track else [roles.track], {*clocks, clock}):
        if time in own or (own, time) == (roles.track, clock):
            continue
        times = tracks.clock if time == clock else table.numbers(time)
        rival = Tracks(*labelled(replace(table, notes=[]), own), times, tracks.values)
        sound = not len(rival.clashes) and is_dense(rival)
        if sound and _SMOOTHER * rival.roughness < tracks.roughness:
            raise InputError(
                f"The table suggests {_flags(table, roles.track, clock)}, but steps are "
                f"{tracks.roughness / max(rival.roughness, 1e-6):,.0f} times smaller with "
                f"{_flags(table, own, time)}; give the one that is right."
            )
    chosen = (open_track and roles.track) or (open_clock and not isinstance(tracks.order, slice))
    if chosen and tracks.roughness > _RANDOM and len(tracks.codes) > _ENOUGH:
        table.warnings.append(
            "Steps along the tracks are as large as those between random points. Either "
            f"{_flags(table, roles.track, clock)} is the wrong reading, or the frames are too slow."
        )


def _flags(table: Table, track: list[int], clock: int) -> str:
    names = ",".join(table.names[column] for column in track)
    return f"--track {names!r} " * bool(track) + f"--time {table.names[clock]!r}"


def without_reuse(tracks: Tracks, table: Table, roles: Roles, request: Request) -> Tracks:
    """Part the names that come again in another movie, whatever marks that movie."""
    for cause, (codes, names) in _movies(tracks, table, roles):
        parted = tracks.within(codes, names)
        if count_of(parted) == count_of(tracks) or len(parted.clashes):
            continue
        rows = np.arange(len(codes))[tracks.order]
        seams = np.flatnonzero((np.diff(codes[rows]) != 0) & ~np.isnan(tracks.steps))
        leap = tracks.distance(rows[seams], rows[seams + 1])
        in_turn = len(seams) == count_of(parted) - count_of(tracks)
        if len(tracks.clashes):
            several = len(np.unique(tracks.clashes)) > 1 and len(tracks.clashes) > 3
            apart = cause in _OF_THE_LAYOUT and several and is_dense(parted) and not request.track
        else:
            apart = in_turn and leap > max(_ROUGH, 2 * _SMOOTHER * parted.roughness)
        if apart and request.track:
            table.warnings.append(
                f"Tracks leap where {cause}, as if their names were used again; they were joined."
            )
            return tracks
        if apart:
            table.warnings.append(f"Names of tracks come again where {cause}, and were kept apart.")
            return parted
    return tracks


def _movies(
    tracks: Tracks, table: Table, roles: Roles
) -> Iterator[tuple[str, tuple[RowInts, list[str]]]]:
    """What may mark a new movie, and the movie of each row."""

    def numbered(movies: RowInts) -> tuple[RowInts, list[str]]:
        return movies, [str(movie) for movie in range(movies[-1] + 1)]

    for column in roles.unused(table):
        if len(seen := table.sample(column)) >= 4 * len(set(seen)) > 4:
            yield f"{table.names[column]!r} changes", table.labels(column)
    if len(table.headers_again):
        yield _OF_THE_LAYOUT[0], numbered(np.searchsorted(table.headers_again, table.body.index))
    # A file is in the order of its tracks or of its frames, and each movie begins that afresh.
    for key in tracks.codes, tracks.clock:
        falls = key[1:] < key[:-1]
        if 0 < 4 * np.count_nonzero(falls) <= np.count_nonzero(key[1:] > key[:-1]) + 2:
            # In such an order, two rows to a frame repeat it half of the time, and tracks of
            # three rows repeat their name two thirds of it; in the other order neither does.
            by_frame = key is tracks.clock and np.mean(key[1:] == key[:-1]) > 0.3
            by_track = key is tracks.codes and np.mean(key[1:] == key[:-1]) > 0.6
            if by_frame or by_track:
                yield _OF_THE_LAYOUT[1], numbered(np.r_[0, np.cumsum(falls)])
