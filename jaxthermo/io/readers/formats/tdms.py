"""LabVIEW's TDMS files, through npTDMS."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.variables import extra
from jaxthermo.io.readers.vocabulary import role_of, unit_of

# LabVIEW counts time from 1904, and writes 0 for none.
_UNSET = np.datetime64("1905")


def read(path: Path, request: Request) -> Table:
    """A group's channels are columns. Groups with the same channels are repeats."""
    nptdms = extra("nptdms", "tdms", "A TDMS file")
    with _hushed(), path.open("rb") as file, nptdms.TdmsFile.open(file) as content:
        groups = {g.name: [c for c in g.channels() if len(c) > 1] for g in content.groups()}
        groups = {name: _chosen(found, request) for name, found in groups.items() if found}
        groups = _asked(groups, request)
        first = next(iter(groups.values()))
        require_memory(24 * sum(len(channel) for found in groups.values() for channel in found))
        parts = [_together(found) for found in groups.values()]
        lengths = [len(own[0]) for own in parts]
        columns = {_name(c): np.concatenate(own) for c, *own in zip(first, *parts, strict=True)}
        cut = content.file_status.incomplete_final_segment
    table = Table.from_columns(columns)
    steps = {_step(channel) for found in groups.values() for channel in found} - {None}
    if len(steps) > 1:
        raise InputError(
            f"The groups {listed(groups, 20)} differ in sampling rate; choose one with --variable."
        )
    if steps and not any(role_of(name) == "time" for name in columns):
        table.dt = steps.pop()
        table.units["time"] = str(first[0].properties.get("wf_xunit_string", "s"))
    if sum(lengths) < sum(max(map(len, found)) for found in groups.values()):
        table.notes.append("Only the time that all channels cover was read.")
    table.notes += ["The file is cut off, and was read as far as it goes."] * cut
    table.declare(
        f"a TDMS file, and read the group{'s' * (len(groups) > 1)} {listed(groups)}", unit=[]
    )
    if len(groups) > 1:
        table.known["track"] = [
            table.add("group", np.repeat(np.array(list(groups), object), lengths))
        ]
    return table


@contextmanager
def _hushed() -> Iterator[None]:
    """The library's remarks would come beside ours, or beside the one line of an error."""

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    names = [name for name in logging.root.manager.loggerDict if name.startswith("nptdms")]
    with ExitStack() as stack:
        for logger in map(logging.getLogger, names):
            logger.addFilter(is_error)
            stack.callback(logger.removeFilter, is_error)
        yield


def _together(channels: list[Any]) -> list[np.ndarray]:
    """The samples of the time that all cover; each channel starts and stops by itself."""
    starts = np.array([float(c.properties.get("wf_start_offset", 0)) for c in channels])
    stamps = [c.properties.get("wf_start_time") for c in channels]
    if all(isinstance(stamp, np.datetime64) and stamp > _UNSET for stamp in stamps):
        starts += (np.array(stamps) - stamps[0]) / np.timedelta64(1, "s")
    step = next(filter(None, map(_step, channels)), np.inf)
    skipped = np.round((starts.max() - starts) / step).astype(int)
    if (length := min(np.subtract([*map(len, channels)], skipped))) < 2:
        _mixed(channels)
    return [c[skip : skip + length] for c, skip in zip(channels, skipped, strict=True)]


def _name(channel: Any) -> str:
    unit = channel.properties.get("unit_string")
    return f"{channel.name} ({unit})" if unit and not unit_of(channel.name) else channel.name


def _step(channel: Any) -> float | None:
    """LabVIEW writes an increment of 1 for an array that has no timing."""
    step = channel.properties.get("wf_increment")
    return float(step) if step and (step != 1 or "wf_xunit_string" in channel.properties) else None


def _chosen(channels: list[Any], request: Request) -> list[Any]:
    """The channels that were sampled with the first that was asked for, or with the longest."""
    asked = {str(name).strip().casefold() for name in request.coords}
    named = [c for c in channels if {c.name.casefold(), _name(c).casefold()} & asked]
    lead = named[0] if named else max(channels, key=len)
    alike = [c for c in channels if _step(c) in (None, _step(lead)) or _step(lead) is None]
    # Waveforms say when they start, so one may be well shorter than another.
    alike = [c for c in alike if abs(np.log(len(c) / len(lead))) < (0.7 if _step(c) else 0.1)]
    if len({_step(c) for c in alike} - {None}) > 1 or (len(alike) < len(channels) and not named):
        return channels if not named and len(alike) == len(channels) else _mixed(channels)
    return alike


def _mixed(channels: list[Any]) -> list[Any]:
    shapes = listed(f"{channel.name} ({len(channel):,} samples)" for channel in channels)
    raise InputError(f"The channels {shapes} were not sampled together; choose with --coords.")


def _asked(groups: dict[str, list[Any]], request: Request) -> dict[str, list[Any]]:
    if not groups:
        raise InputError("The file holds no channel with data.")
    if request.variable:
        chosen = {
            n: found for n, found in groups.items() if n.casefold() == request.variable.casefold()
        }
    else:
        chosen = groups
    if len({tuple(map(_name, found)) for found in chosen.values()}) != 1:
        raise InputError(f"Choose one of the groups {listed(groups, 20)} with --variable.")
    return chosen
