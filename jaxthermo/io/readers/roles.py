"""The roles that a table's columns have, and which column's name suits one best."""

import re
from dataclasses import dataclass, field

from jaxthermo._errors import InputError
from jaxthermo.io.readers import coordinates
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.vocabulary import (
    calibration,
    rank,
)

_FLAGS = {"frame": "time", "start": "time", "end": "time", "date": "time", "state": "coords"}
EVENT_ROLES = ("dwell", "start", "end")


@dataclass(eq=False)
class Roles:
    """Columns by meaning.

    Attributes:
        single: The column of each kind of clock, of "date", of "unit", of the flag "dummy",
            and of a log's "edge".
        track: The columns that together name a row's track.
        paths: Columns of coordinates: one set, or, if tracks stand side by side, one for each.
        confidences: For a coordinate, the column that says how sure the tracker was of it.
    """

    single: dict[str, int] = field(default_factory=dict)
    track: list[int] = field(default_factory=list)
    paths: dict[str, list[int]] = field(default_factory=dict)
    velocities: list[int] = field(default_factory=list)
    confidences: dict[int, int] = field(default_factory=dict)

    @property
    def clock(self) -> int | None:
        """The column that orders the rows of a track."""
        return self.single.get("frame", self.single.get("time"))

    @property
    def used(self) -> set[int]:
        """Every column that has a meaning."""
        values = (column for columns in self.paths.values() for column in columns)
        others = (*self.single.values(), *self.velocities, *self.confidences.values())
        return {*self.track, *values, *others}

    def unused(self, table: Table) -> list[int]:
        """The table's other columns."""
        return sorted(set(range(len(table.names))) - self.used)


def is_called(table: Table, column: int, role: str) -> bool:
    if role == "frame" and rank(table.names[column], "time") is not None:
        return calibration(table.unit(column)) < 0
    return rank(table.names[column], role) is not None


def best_named(table: Table, role: str, used: set[int]) -> list[int]:
    """The column with the most telling name for a role, if any; a calibrated clock comes first."""
    ranked = sorted(
        (-calibration(table.unit(column)) * (role == "time"), place, column)
        for column in set(range(len(table.names))) - used
        for place in {rank(alias, role) for alias in table.aliases(column)}
        if place is not None and _can_be(table, column, role)
    )
    rivals = [column for *order, column in ranked if order == [*ranked[0][:2]]]
    for other in rivals[1:2] if role not in ("unit", "dummy") else ():
        first = rivals[0]
        if table.unit(first) == table.unit(other) and not table.body[first].equals(
            table.body[other]
        ):
            raise InputError(
                f"Columns {first + 1} and {other + 1} both look like the {role}; choose by number "
                f"with --{_FLAGS.get(role, role)}."
            )
    return rivals[:1]


def _can_be(table: Table, column: int, role: str) -> bool:
    if role == "track":
        return not _is_unique(table, column)
    if role == "dummy":
        return {cell.casefold() for cell in table.sample(column)} <= {*coordinates.TRUTHS}
    if role == "dwell":  # Durations that cannot be read must not leave a series of states.
        return any(re.search(r"\d", cell) for cell in table.sample(column))
    return table.has_digits(column) if role not in ("unit", "state") else bool(table.sample(column))


def _is_unique(table: Table, column: int) -> bool:
    series = table.body[column]
    return series.iloc[:2000].dropna().is_unique and series.dropna().is_unique


def counts_rows(table: Table, column: int) -> bool:
    """Whether a column is the index that pandas, R and ImageJ write."""
    anonymous = table.header and not any(row[column] for row in table.header) and column == 0
    if not anonymous and rank(table.names[column], "index") is None:
        return False
    return table.holds_integers(column) and _is_unique(table, column)
