"""Rows of a table or array as points, each with its track, its time and its values."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Bool, Float, Real

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats, RowInts
from jaxthermo.data._inputs import encode_states, is_trace, natural_order
from jaxthermo.data.trajectories import coordinate_names
from jaxthermo.io.readers.clocks import read_clocks
from jaxthermo.io.readers.columns import assign, describe, edges
from jaxthermo.io.readers.coordinates import TRUTHS
from jaxthermo.io.readers.memory import PER_POINT, require_memory
from jaxthermo.io.readers.particles import companions
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.roles import Roles
from jaxthermo.io.readers.scrutiny import require_smoothest, without_reuse
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.tracks import Tracks, folded, labelled, settled


@dataclass(eq=False)
class Points:
    """Rows in the file's order. A missing value is NaN.

    Attributes:
        tracks: Indices into `ids`.
        values: Coordinates, then velocities or a particle's `Companions`; or indices into `labels`.
        clocks: Any of "time", "frame", "dwell", "start" and "end"; and a log's "edge", which is 1
            where a bout starts and −1 where it stops.
        guessed: The name of the clock's column, if neither the user nor the format gave it.
        order: The rows by track and time, if that is known already.
        dt, periods, calibrated: As for `Table`.
    """

    tracks: RowInts
    values: Real[np.ndarray, "rows columns"]
    clocks: dict[str, RowFloats]
    ids: list[str]
    coordinates: tuple[str, ...] = ()
    labels: tuple[str, ...] | None = None
    order: RowInts | slice | None = None
    units: dict[str, str] = field(default_factory=dict)
    dt: float | None = None
    periods: dict[str, float] = field(default_factory=dict)
    calibrated: bool | None = None
    guessed: str = ""
    kinds: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def keep(self, rows: RowInts | slice) -> None:
        """Keep only these rows, in this order. Each old array is let go in turn."""
        self.order, self.tracks = None, self.tracks[rows]
        self.values = self.values[rows] if isinstance(rows, slice) else self.values.take(rows, 0)
        for name in self.clocks:
            self.clocks[name] = self.clocks[name][rows]

    def present(self) -> Bool[np.ndarray, " rows"]:
        """Which rows have all their values."""
        lost = np.zeros(len(self.values), bool)
        for column in self.values.T:
            lost |= np.isnan(column)
        return ~lost


def from_table(table: Table, request: Request) -> Points:
    """The table's rows, once for each path that stands side by side in it."""
    if request.only:
        codes, groups = table.labels(column := table.find(request.only[0]))
        table.set_aside(column)
        table.body = table.body[codes == [*groups, request.only[1]].index(request.only[1])]
    controls = {column: table.numbers(column) for column in map(table.find, request.control)}
    for column in controls:
        table.set_aside(column)
    beside = companions(table, request) if request.particles else None
    roles = assign(table, request)
    sets, rows, said = list(roles.paths.values()), len(table.body), len(table.notes)
    require_memory(rows * len(sets) * (PER_POINT / 3 + 8 * len(sets[0])))
    codes, ids = labelled(table, roles.track)
    clocks, units = read_clocks(table, roles.single, codes, request)
    request.advance(0.1)
    if "edge" in roles.single:
        clocks["edge"] = edges(table, roles.single["edge"]).astype(float)
    discrete = request.jumps and (
        {"dwell", "start", "edge"} & {*clocks} or not _is_trace(table, sets)
    )
    values, labels = _states(table, sets) if discrete else _positions(table, roles, request)
    request.advance(0.1)
    units["length"] = units.get("length") or _length_unit(table, roles, sets[0])
    empty = _empty(table, timed=bool(clocks) or bool(roles.track))
    if empty.any():
        codes = np.where(empty, -1, codes)
    key = next((clocks[role] for role in ("frame", "start", "time") if role in clocks), None)
    key = np.arange(rows, dtype=float) if key is None else key
    by_row = values if len(sets) == 1 else _across(values, rows)
    tracks = settled(Tracks(codes, ids, key, by_row), table, roles, request)
    if not discrete and len(sets) == 1 and not table.simulated:
        if roles.track and clocks:
            tracks = without_reuse(tracks, table, roles, request)
        require_smoothest(tracks, table, roles, request)
    table.notes[said:said] = describe(table, roles, request)
    orphans = ~empty & (tracks.codes < 0)
    if orphans.any():
        notes = table.warnings if orphans.mean() > 0.5 else table.notes
        notes.append(f"Left out {orphans.sum():,} rows that belong to no track.")
    names = tuple(table.names[column] for column in sets[0])
    points = Points(
        tracks.codes, values, clocks, [name or "0" for name in tracks.ids], names, labels
    )
    points = replace(points, units=units, dt=table.dt, calibrated=table.calibrated)
    points.periods, points.notes, points.warnings = table.periods, table.notes, table.warnings
    clock = roles.clock
    if clock is not None and request.time is None and not {"time", "frame"} & {*table.known}:
        points.guessed = table.names[clock]
    if len(sets) > 1:
        shift = np.repeat(np.arange(len(sets)) * len(tracks.ids), rows)
        codes = np.tile(tracks.codes, len(sets))
        points.tracks = np.where(codes < 0, -1, codes + shift)
        points.coordinates = coordinate_names(len(names))
        points.ids = [f"{path}:{n}" if n else path for path in roles.paths for n in tracks.ids]
        points.clocks = {role: np.tile(clock, len(sets)) for role, clock in clocks.items()}
    else:
        points.order = tracks.order
    if controls:
        points.values = np.c_[values, np.tile(np.transpose([*controls.values()]), (len(sets), 1))]
        points.coordinates += tuple(table.names[column] for column in controls)
        points.notes.append(f"Took {listed(points.coordinates[len(names) :])} as the control.")
    if beside:
        points.values, points.kinds = (
            np.c_[values, np.tile(beside.values, (len(sets), 1))],
            beside.kinds,
        )
    if points.tracks.min() < 0:
        points.keep(np.flatnonzero(points.tracks >= 0))
    if not len(points.tracks):
        raise InputError("No row belongs to a track; check --track.")
    return points


def _across(values: Float[np.ndarray, "points dim"], rows: int) -> Float[np.ndarray, "rows 1"]:
    """One number for each row of a wide table, which differs where two rows do."""
    return np.nansum(values.reshape(-1, rows, values.shape[1]), axis=(0, 2))[:, None]


def _empty(table: Table, timed: bool) -> Bool[np.ndarray, " rows"]:
    """The empty rows that are layout. In a table with no clock, others are missing samples."""
    empty = np.ones(len(table.body), bool)
    for column in table.body:
        empty &= ~table.filled(column)
        if not empty.any():
            return empty
    if timed:
        return empty
    blank = table.body.index.isin(table.blank)
    inside = np.maximum.accumulate(~empty) & np.maximum.accumulate(~empty[::-1])[::-1]
    between = blank & inside
    # In a single column a blank line is how a spreadsheet saves an empty cell.
    gaps = table.body.shape[1] == 1 and between.sum() < 0.45 * inside.sum()
    if between.any() and between.sum() < 0.45 * inside.sum():
        table.warnings.append(
            f"{between.sum():,} blank lines, from line {table.body.index[between][0]}, were "
            f"{'read as missing samples' if gaps else 'skipped'}; a time column would settle it."
        )
    return empty & blank & ~(inside & gaps)


def _is_trace(table: Table, sets: list[list[int]]) -> bool:
    try:
        return any(table.is_numeric(own) and is_trace(table.numbers(own)) for own, *_ in sets[:8])
    except InputError:
        return False


def _states(
    table: Table, sets: list[list[int]]
) -> tuple[Float[np.ndarray, "rows 1"], tuple[str, ...]]:
    found = [_states_in(table, columns[0]) for columns in sets]
    labels = sorted({name for _, names in found for name in names}, key=natural_order)
    index = {name: float(i) for i, name in enumerate(labels)}
    codes = np.concatenate([np.array([*map(index.get, n), np.nan])[own] for own, n in found])
    if np.isnan(codes).all():
        raise InputError("Every state is missing; states are labels or integers from 0.")
    return _without_slips(table, codes, labels)


def _states_in(table: Table, column: int) -> tuple[RowInts, list[str]]:
    if table.is_numeric(column):
        try:
            values = table.numbers(column)
        except InputError:
            # Labels may mix digits and words, but one stray word among numbers is a mistake.
            codes, names = table.labels(column)
            words = np.array([not name.lstrip("-").isdecimal() for name in names] + [False])
            if words[codes].sum() < 3:
                raise
        else:
            if not (values >= 0).any():
                return np.full(len(values), -1), []
            codes, labels = encode_states([values])
            return codes, list(labels)
    return table.labels(column)


def _without_slips(
    table: Table, codes: RowFloats, labels: list[str]
) -> tuple[Float[np.ndarray, "rows 1"], tuple[str, ...]]:
    """A rare spelling of a common state is that state. Two common spellings are two states."""
    counts = np.bincount(codes[codes >= 0].astype(int), minlength=len(labels))
    usual: dict[str, int] = {}
    slips: list[str] = []
    twins: list[str] = []
    targets = np.arange(len(labels))
    for code in np.argsort(-counts, kind="stable"):
        main = usual.setdefault(folded(labels[code]), code)
        if main != code:
            rare = 3 * counts[code] <= counts[main] and counts[code] <= 2 + 0.01 * counts[main]
            targets[code] = main if rare else code
            (slips if rare else twins).append(f"{labels[code]!r} and {labels[main]!r}")
    if twins:
        table.warnings.append(
            f"The states {listed(twins)} differ only in spelling and were kept apart; "
            "spell them alike if they are one."
        )
    if not slips:
        return codes[:, None], tuple(labels)
    table.notes.append(f"Joined the states {listed(slips)}, the first being a rare spelling.")
    kept, targets = np.unique(targets, return_inverse=True)
    codes = np.r_[targets, np.nan][np.nan_to_num(codes, nan=-1).astype(int)]
    return codes[:, None], tuple(labels[code] for code in kept)


def _positions(
    table: Table, roles: Roles, request: Request
) -> tuple[Float[np.ndarray, "rows columns"], None]:
    sets, rows = list(roles.paths.values()), len(table.body)
    values = np.empty((len(sets), rows, len(sets[0]) + len(roles.velocities)))
    doubtful = partial = whole = 0
    for path, columns in zip(values, sets, strict=True):
        absent = np.zeros(rows, np.int16)
        for axis, column in enumerate(columns + roles.velocities):
            path[:, axis] = numbers = table.numbers(column)
            absent += np.isnan(numbers)
        lost = np.zeros(rows, bool)
        for column in {roles.confidences[c] for c in columns if c in roles.confidences}:
            lost |= table.numbers(column) < request.min_likelihood
        path[lost], doubtful = np.nan, doubtful + lost.sum()
        partial += int(np.count_nonzero((absent > 0) & (absent < path.shape[1]) & ~lost))
        whole += int(np.count_nonzero((absent == 0) & ~lost))
    if partial:
        table.notes.append(f"{partial:,} points lack some of their coordinates, and are gaps.")
    if doubtful + partial > whole:
        table.warnings.append(
            f"Only {whole:,} of {whole + doubtful + partial:,} points have every coordinate with "
            "confidence; choose the ones that were tracked well with --coords."
        )
    if doubtful:
        table.notes.append(
            f"{doubtful:,} points with a likelihood below {request.min_likelihood:g} are gaps "
            "(--min-likelihood)."
        )
    if "dummy" in roles.single:
        codes, names = table.labels(column := roles.single["dummy"])
        made_up = np.array([TRUTHS.get(name.casefold(), False) for name in [*names, ""]])[codes]
        values[:, made_up] = np.nan
        note = f"{made_up.sum():,} rows marked {table.names[column]!r} were not seen, and are gaps."
        table.notes += [note] * bool(made_up.any())
    return values.reshape(-1, values.shape[2]), None


def _length_unit(table: Table, roles: Roles, columns: list[int]) -> str:
    units = {table.unit(column) for column in columns}
    if units == {""} and "unit" in roles.single:
        units = set(table.labels(roles.single["unit"])[1])
    return units.pop() if len(units) == 1 else ""
