"""LabVIEW's TDMS files, through npTDMS."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.variables import extra
from jaxthermo.io.readers.vocabulary import role_of, unit_of


def read(path: Path, request: Request) -> Table:
    """A group's channels are columns. Groups with the same channels are repeats."""
    nptdms = extra("nptdms", "tdms", "A TDMS file")
    # Its remarks would come beside ours, or beside the one line of an error.
    nptdms.log.log_manager.set_level(logging.ERROR)
    with path.open("rb") as file, nptdms.TdmsFile.open(file) as content:
        groups = {g.name: [c for c in g.channels() if len(c) > 1] for g in content.groups()}
        groups = {name: _chosen(found, request) for name, found in groups.items() if found}
        groups = _asked(groups, request)
        first = next(iter(groups.values()))
        require_memory(24 * sum(len(channel) for found in groups.values() for channel in found))
        # A recording that is stopped leaves some channels a little longer than others.
        lengths = [min(map(len, found)) for found in groups.values()]
        columns = {
            _name(channel): np.concatenate(
                [
                    found[index][:length]
                    for found, length in zip(groups.values(), lengths, strict=True)
                ]
            )
            for index, channel in enumerate(first)
        }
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
    table.notes += ["The file is cut off, and was read as far as it goes."] * cut
    table.declare(
        f"a TDMS file, and read the group{'s' * (len(groups) > 1)} {listed(groups)}", unit=[]
    )
    if len(groups) > 1:
        table.known["track"] = [
            table.add("group", np.repeat(np.array(list(groups), object), lengths))
        ]
    return table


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
    alike = [c for c in alike if 0.9 < len(c) / len(lead) < 1.1]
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
