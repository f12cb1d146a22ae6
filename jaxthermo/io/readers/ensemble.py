"""Read each file in turn, and join them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxthermo._errors import InputError
from jaxthermo._files import printable
from jaxthermo._progress import progress
from jaxthermo.data._inputs import natural_order
from jaxthermo.data.events import Events
from jaxthermo.data.reading import Reading
from jaxthermo.data.sparse import regridded, spacing_of
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.io.readers import parcels
from jaxthermo.io.readers.assemble import assemble
from jaxthermo.io.readers.files import open_source
from jaxthermo.io.readers.finish import Data, finished, without_zero_padding
from jaxthermo.io.readers.memory import CURE, require_memory
from jaxthermo.io.readers.particles import in_its_box, with_companions
from jaxthermo.io.readers.points import Points, from_table
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.sources import Readable, gathered
from jaxthermo.io.readers.table import Table, listed

_MOST_GROUPS = 24


def read_all(source: Readable | Sequence[Readable], request: Request) -> Reading:
    """See `jaxthermo.read`."""
    sources = gathered(source)
    if request.particles and len(sources.named) > 1:
        raise InputError("Particles in different files have no common clock; fit each file apart.")
    with progress("Reading", len(sources.named)) as advance, np.errstate(all="ignore"):

        def read(index: int, name: str) -> tuple[Data, dict[str, float]]:
            advance(index - advance(0))
            with _blamed(name):
                return _read_one(sources.named[name], replace(request, advance=advance))

        reads = [partial(read, *numbered) for numbered in enumerate(sources.named)]
        found = parcels.shared(reads) if request.distributed else [one() for one in reads]
        parts = [part for part, _ in found]
        periods = {k: v for _, own in found for k, v in own.items()}
        with _blamed(""):
            data = parts[0] if len(parts) == 1 else _merged(parts, list(sources.named))
            notes, warnings = (*sources.notes, *data.notes), (*sources.warnings, *data.warnings)
            data = finished(replace(data, notes=notes, warnings=warnings), request)
    files = [one for one in sources.named.values() if isinstance(one, Path)]
    if request.particles and isinstance(data, Trajectories):
        return Reading(in_its_box(data, periods), files, None)
    names = getattr(data, "coordinates", ())
    if data.labels or not periods.keys() & names:
        return Reading(data, files, None)
    period = ",".join(f"{periods[name]:.12g}" if name in periods else "none" for name in names)
    note = f"The file states periodic coordinates, so a fit needs --period {period}."
    return Reading(replace(data, notes=(*data.notes[:-1], note, data.notes[-1])), files, period)


@progress("Reading")
def read_groups(
    source: Readable | Sequence[Readable], column: str, request: Request
) -> dict[str, Reading]:
    """The rows of each label in a column, from whichever files have it."""
    holders: dict[str, list[Readable]] = {}
    for name, one in gathered(source).named.items():
        if not isinstance(table := open_source(one, request), Table):
            raise InputError(printable(f"--group names a column, and {name} is no table."))
        codes, labels = table.labels(table.find(column))
        if (lost := (codes < 0) & table.body.notna().any(axis=1).to_numpy()).any():
            raise table.complaint(table.find(column), int(lost.argmax()), "is no group")
        for label in labels:
            holders.setdefault(label, []).append(one)
    if not 2 <= len(holders) <= _MOST_GROUPS:
        raise InputError(
            f"The column {column!r} has {len(holders):,} different values, and conditions are "
            f"2 to {_MOST_GROUPS}; check --group."
        )
    return {n: read_all(own, replace(request, only=(column, n))) for n, own in holders.items()}


@contextmanager
def _blamed(name: str) -> Iterator[None]:
    """Errors name the file, if there is one."""
    try:
        yield
    except InputError as error:
        error.args = (printable(f"{name}: {error}" if name else str(error)),)
        raise error.with_traceback(None) from None
    except MemoryError:
        raise InputError(f"{name or 'The ensemble'} does not fit in memory; {CURE}.") from None


def _read_one(source: Path | pd.DataFrame, request: Request) -> tuple[Data, dict[str, float]]:
    content: Any = open_source(source, request)
    simulated = isinstance(content, Table) and content.simulated
    if isinstance(content, Table):
        # The cells are the largest thing held, and are let go before the points are sorted.
        content = from_table(content, _for_columns(request, content))
        pa.default_memory_pool().release_unused()
    elif request.control or request.kind or request.heading:
        flag = "control" if request.control else "kind" if request.kind else "heading"
        raise InputError(f"--{flag} names a column, and this file is no table.")
    data = assemble(content, request)
    if request.particles and isinstance(data, Trajectories) and isinstance(content, Points):
        data = with_companions(data, content.kinds)
    if isinstance(data, Trajectories) and not simulated:
        data = without_zero_padding(data)
    return data, getattr(content, "periods", {})


def _for_columns(request: Request, table: Table) -> Request:
    """Columns that `axes` calls paths make a wide table."""
    axes = (request.axes or "").replace(" ", "").casefold()
    wide = axes == "frames,paths" and not (request.track or table.known.get("track"))
    return replace(request, wide=True) if wide else request


def _merged(parts: list[Data], names: list[str]) -> Data:
    """Several files as one ensemble, with tracks named `file:track`."""
    if all(isinstance(part, Trajectories) and spacing_of(part).uneven for part in parts):
        finest = min(getattr(part, "dt", 1) for part in parts)
        parts = [regridded(p, finest / (p.dt or 1)) for p in parts if isinstance(p, Trajectories)]
    first = parts[0]
    require_memory(sum(getattr(part, "values", np.empty(0)).nbytes for part in parts) * 2)
    for part, name in zip(parts, names, strict=True):
        for what, value in _traits(part).items():
            if value != (expected := _traits(first)[what]):
                raise InputError(
                    f"{name} and {names[0]} differ in {what} ({value} and {expected}), "
                    "so they are no ensemble; fit them apart."
                )
        dt, usual = getattr(part, "dt", 1), getattr(first, "dt", 1)  # Events have none.
        if abs(dt / usual - 1) > 1e-3:
            raise InputError(
                f"{name} has a dt of {dt:g}, but {names[0]} of {usual:g}; fit them apart."
            )
    events = isinstance(first, Events)
    arrays = ("states", "starts", "ends") if events else ("values", "frames", "velocities")
    held = [name for name in arrays if getattr(first, name) is not None]
    joined: dict[str, Any] = {n: np.concatenate([getattr(p, n) for p in parts]) for n in held}
    if first.labels is not None:
        labels = sorted({n for p in parts for n in p.labels or ()}, key=natural_order)
        index = {label: i for i, label in enumerate(labels)}
        codes = [np.array([index[n] for n in p.labels or ()])[getattr(p, arrays[0])] for p in parts]
        joined |= {"labels": tuple(labels), arrays[0]: np.concatenate(codes)}
    return replace(
        first,
        offsets=np.r_[0, np.cumsum(np.concatenate([np.diff(part.offsets) for part in parts]))],
        ids=tuple(f"{n}:{track}" for p, n in zip(parts, names, strict=True) for track in p.ids),
        notes=(f"Joined {len(parts)} files: {listed(names)}.", *_said(parts, names, "notes")),
        warnings=tuple(_said(parts, names, "warnings")),
        **joined,
    )


def _traits(part: Data) -> dict[str, object]:
    """What the files of an ensemble must agree in."""
    coordinates = getattr(part, "coordinates", ()) if part.labels is None else ()
    return {
        "kind": type(part).__name__,
        "coordinates": ", ".join(coordinates).casefold(),
        "having velocities": getattr(part, "velocities", None) is not None,
        "units": (part.time_unit, getattr(part, "length_unit", "")),
    }


def _said(parts: list[Data], names: list[str], field: str) -> Iterator[str]:
    """What the files have to say, once for each kind of remark, with the files that it is about."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for part, name in zip(parts, names, strict=True):
        for text in getattr(part, field):
            kinds.setdefault(re.sub(r"\d[\d,.]*", "", text), []).append((name, text))
    for found in kinds.values():
        (name, text), others = found[0], len({name for name, _ in found}) - 1
        if others == len(parts) - 1 and len({text for _, text in found}) == 1:
            yield text
        else:
            yield f"{name}{f', and likewise {others} more' * bool(others)}: {text}"
