"""Checks and conversions of what users pass in."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike, RowInts
from jaxthermo._tracing import require_untraced
from jaxthermo.data.limits import MAX_STATES

_Row = Shaped[ArrayLike, " _"] | Sequence[float | str | bytes | None]
# Integers or labels: one sequence, a matrix with a row for each path, or a list of sequences.
StatesLike = _Row | Shaped[ArrayLike, "paths frames"] | Sequence[_Row]
Sequences = list[Shaped[np.ndarray, " _"]]
Offsets = Int[np.ndarray, " tracks_and_end"]

_GLIMPSE = 100_000


def positive(value: Any, name: str) -> float:
    """`value` as a finite number above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a finite number above zero, not {value!r}.")
    return number


def whole(value: object, name: str, least: int = 1) -> int:
    """`value` as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def square_matrix(value: object, dim: int, name: str) -> Float[np.ndarray, "dim dim"]:
    """A number, a diagonal or a full matrix, as a finite matrix."""
    matrix = real_array(value, name).astype(float)
    if matrix.shape not in ((), (dim,), (dim, dim)) or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be one finite number, {dim} of them, or {dim} × {dim}.")
    return matrix if matrix.ndim == 2 else np.diag(np.broadcast_to(matrix, dim))


def real_array(x: Any, name: str) -> Float[np.ndarray, "..."]:
    """`x` as float32 if it is so already, else float64; masked entries become NaN."""
    require_untraced(x, name)
    try:
        array = np.asarray(x)
        if array.dtype.kind in "cmMV":
            raise TypeError
        single = array.dtype.kind == "f" and array.dtype.itemsize == 4
        array = array.astype(np.float32 if single else np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be an array of real numbers, or a list of them.") from None
    return np.where(np.ma.getmaskarray(x), np.nan, array) if np.ma.isMaskedArray(x) else array


def is_nested(x: Any) -> bool:
    """Whether `x` is a list or object array of sequences, as opposed to one sequence."""
    boxed = isinstance(x, np.ndarray) and x.dtype == object and x.ndim == 1
    return (boxed or isinstance(x, list | tuple)) and len(x) > 0 and all(map(_is_sequence, x))


def is_list_of_paths(x: Any) -> bool:
    """Nested lists of one length spell an array; a list of arrays is always a list of paths."""
    return is_nested(x) and not all(
        isinstance(row, list | tuple) and len(row) == len(x[0]) for row in x
    )


def _is_sequence(x: object) -> bool:
    return isinstance(x, list | tuple | range) or getattr(x, "ndim", 0) > 0


def sequences(x: Any, name: str) -> Sequences:
    """One sequence, a matrix or a list of sequences, as a list of one-dimensional arrays."""
    if not _is_sequence(x):
        raise InputError(f"{name} must be a sequence, or a list with one sequence per path.")
    several = is_nested(x) or getattr(x, "ndim", 1) > 1
    paths = _plain(x) if several and hasattr(x, "columns") else x
    rows = [_plain(row) for row in paths] if several else [_plain(x)]
    if not rows or any(row.ndim != 1 for row in rows):
        raise InputError(f"{name} must have shape (paths, frames) or (frames,), or be a list.")
    return rows


def _plain(row: Any) -> Shaped[np.ndarray, "..."]:
    if np.ma.isMaskedArray(row):
        row = row.tolist()
    try:
        array = np.asarray(row)
    except ValueError:
        raise InputError("Each path must be a flat sequence; this one holds sequences.") from None
    # NumPy would spell a NaN among labels as the text "nan".
    return np.array(row, object) if array.dtype.kind == "U" and isinstance(row, list) else array


def is_trace(values: np.ndarray) -> bool:
    """Whether numbers are a raw signal rather than states: fractions, or a converter's counts."""
    if values.dtype.kind not in "iuf":
        return False
    some = values.ravel()[:_GLIMPSE].astype(float)
    if len(some := some[np.isfinite(some)]) < 3 or (some % 1).any():
        return bool((some % 1).any())
    noisy = len(np.unique(some)) > 30 and np.median(np.abs(np.diff(some))) >= 2
    return bool(noisy and np.corrcoef(some[1:], some[:-1])[0, 1] > 0.3)


def encode_states(rows: Sequences) -> tuple[RowInts, tuple[str, ...]]:
    """The rows joined, as indices into the sorted names of the states seen; -1 where missing."""
    rows = [row for row in rows if row.size]
    if not rows:
        raise InputError("There are no states; give at least one sequence that is not empty.")
    if all(row.dtype.kind in "biuf" for row in rows):
        return _encode_numbers(np.concatenate(rows))
    seen: dict[object, int] = {}
    try:
        first = np.array([seen.setdefault(s, len(seen)) for row in rows for s in row.tolist()])
    except TypeError:
        raise InputError("Each state must be one integer or one label.") from None
    names = [_state_name(state) for state in seen]
    labels = sorted({name for name in names if name is not None}, key=natural_order)
    _check_count(len(labels))
    index: dict[str | None, int] = {label: i for i, label in enumerate(labels)}
    return np.array([index.get(name, -1) for name in names])[first], tuple(labels)


def _encode_numbers(states: Shaped[np.ndarray, " rows"]) -> tuple[RowInts, tuple[str, ...]]:
    present = ~(states < 0) & ~np.isnan(states)
    seen = np.unique(states[present])
    _check_count(len(seen))
    labels = tuple(str(_state_name(state)) for state in seen.tolist())
    return np.where(present, np.searchsorted(seen, states), -1), labels


def _state_name(state: object) -> str | None:
    if isinstance(state, bytes):
        return state.decode(errors="replace") or None
    if state is None or type(state).__name__ == "NAType":
        return None
    if not isinstance(state, int | float | np.integer | np.floating):
        return str(state) or None
    if state < 0 or state != state:
        return None
    if not float(state).is_integer():
        raise InputError(
            f"States must be whole numbers or labels, but one is {state}; "
            "classify a continuous signal into states first."
        )
    return str(int(state))


def natural_order(label: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key under which numbers in a name compare by value."""
    parts = re.split(r"([0-9]+)", label)
    bare = [part.lstrip("0") if index % 2 else part for index, part in enumerate(parts)]
    return [(len(part) * (index % 2), part) for index, part in enumerate(bare)], label


def _check_count(count: int) -> None:
    if count == 0:
        raise InputError("Every state is missing; states are labels or integers from 0.")
    if count > MAX_STATES:
        raise InputError(
            f"There are {count:,} states, over the limit of {MAX_STATES:,}; merge some."
        )


def track_names(ids: Sequence[str] | None, count: int) -> Sequence[object]:
    """The given names, or each path's index."""
    if ids is not None and len(ids) != count:
        raise InputError(f"There are {len(ids)} ids for {count} paths; give one for each path.")
    return range(count) if ids is None else list(ids)


def nonempty_tracks(
    counts: Int[np.ndarray, " tracks"], names: Sequence[object]
) -> tuple[Offsets, tuple[str, ...]]:
    """Offsets and ids of the tracks that own at least one row."""
    kept = np.flatnonzero(counts)
    offsets = np.concatenate([[0], np.cumsum(counts[kept])])
    return offsets, tuple(str(names[i]) for i in kept.tolist())


def ramps(counts: Int[np.ndarray, " runs"]) -> RowInts:
    """0, 1, ..., count - 1 for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def group_cycles(
    tracks: RowInts, cycles: RowInts, ids: Sequence[str]
) -> tuple[Offsets, tuple[str, ...]]:
    """Offsets and ids of the runs of rows that share a track and a cycle."""
    first = np.flatnonzero(np.r_[True, (np.diff(tracks) != 0) | (np.diff(cycles) != 0)])
    names = tuple(f"{ids[i]}:{k}" for i, k in zip(tracks[first], cycles[first], strict=True))
    return np.r_[first, len(tracks)], names
