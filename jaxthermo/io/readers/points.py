"""Rows of a table or array as points, each with its track, its time and its values."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Real, Shaped

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats, RowInts
from jaxthermo.data._inputs import encode_states
from jaxthermo.data.trajectories import coordinate_names
from jaxthermo.io.readers.columns import Roles
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table


@dataclass(eq=False)
class Points:
    """Unsorted rows. A missing value is NaN.

    Attributes:
        tracks: Indices into `ids`.
        values: Coordinates then velocities, or indices into `labels`.
        clocks: Any of "time", "frame", "dwell", "start" and "end".
    """

    tracks: RowInts
    values: Real[np.ndarray, "rows columns"]
    clocks: dict[str, RowFloats]
    ids: list[str]
    coordinates: tuple[str, ...]
    labels: tuple[str, ...] | None = None
    units: dict[str, str] = field(default_factory=dict)
    dt: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def take(self, rows: RowInts) -> "Points":
        """These rows, in this order."""
        clocks = {name: clock[rows] for name, clock in self.clocks.items()}
        return replace(self, tracks=self.tracks[rows], values=self.values[rows], clocks=clocks)


def from_table(table: Table, roles: Roles, request: Request) -> Points:
    """The table's rows, once for each path that stands side by side in it."""
    clocks, units = {}, {}
    for role in {"time", "frame", "dwell", "start", "end"} & {*roles.single}:
        clocks[role], units[role] = table.times(roles.single[role])
    sets = list(roles.paths.values())
    labels = None
    if request.jumps:
        codes, labels = encode_states([_states(table, columns[0]) for columns in sets])
        values = np.where(codes < 0, np.nan, codes)[:, None]
        _warn_of_spellings(table, labels)
    else:
        values = np.concatenate([_coordinates(table, columns, roles, request) for columns in sets])
    units["length"] = _length_unit(table, roles, sets[0])
    rows, ids = len(table.body), list(roles.paths) if len(sets) > 1 else ["0"]
    tracks = np.repeat(np.arange(len(sets)), rows)
    if "track" in roles.single and len(sets) == 1:
        tracks, ids = table.labels(roles.single["track"])
    names = tuple(table.names[column] for column in sets[0])
    if len(sets) > 1:
        names = coordinate_names(len(names))
    clocks = {role: np.tile(clock, len(sets)) for role, clock in clocks.items()}
    points = Points(
        tracks, values, clocks, ids, names, labels, units, table.dt, table.notes, table.warnings
    )
    empty = np.tile(table.body.isna().all(axis=1).to_numpy(), len(sets))
    if not clocks:
        empty &= np.tile(_spacers(table), len(sets)) | ("track" in roles.single)
    orphans = ~empty & (tracks < 0)
    if orphans.any():
        said = points.warnings if orphans.mean() > 0.5 else points.notes
        said.append(f"Left out {orphans.sum():,} rows that belong to no track.")
    return points.take(np.flatnonzero(~empty & ~orphans))


def _spacers(table: Table) -> Bool[np.ndarray, " rows"]:
    """In a table with no clock, the empty rows that are layout, and not missing samples."""
    empty = table.body.isna().all(axis=1).to_numpy()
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
    return blank & ~(inside & gaps)


def _states(table: Table, column: int) -> Shaped[np.ndarray, " rows"]:
    if table.is_numeric(column):
        try:
            return table.numbers(column)
        except InputError:
            # Labels may mix digits and words, but one stray word among numbers is a mistake.
            codes, names = table.labels(column)
            words = np.array([not name.lstrip("-").isdecimal() for name in names] + [False])
            if words[codes].sum() < 3:
                raise
    codes, names = table.labels(column)
    return np.array([*names, None], object)[codes]


def _warn_of_spellings(table: Table, labels: tuple[str, ...]) -> None:
    folded = pd.Series(labels).str.normalize("NFKC").str.casefold().str.rstrip(".")
    twins = [labels[i] for i in np.flatnonzero(folded.duplicated(keep=False))]
    if twins:
        table.warnings.append(
            f"The states {', '.join(twins[:6])} differ only in spelling and were kept apart; "
            "spell them alike if they are one."
        )


def _coordinates(
    table: Table, columns: list[int], roles: Roles, request: Request
) -> Float[np.ndarray, "rows columns"]:
    values = np.column_stack([table.numbers(column) for column in columns + roles.velocities])
    lost = np.zeros(len(values), bool)
    for column in {roles.confidences[column] for column in columns if column in roles.confidences}:
        lost |= table.numbers(column) < request.min_likelihood
    if lost.any():
        values[lost] = np.nan
        table.notes.append(
            f"{lost.sum():,} points with a likelihood below {request.min_likelihood:g} are gaps "
            "(--min-likelihood)."
        )
    return values


def _length_unit(table: Table, roles: Roles, columns: list[int]) -> str:
    units = {table.unit(column) for column in columns}
    if units == {""} and "unit" in roles.single:
        units = set(table.labels(roles.single["unit"])[1])
    return units.pop() if len(units) == 1 else ""
