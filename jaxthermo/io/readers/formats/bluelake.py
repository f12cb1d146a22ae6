"""The HDF5 exports of Lumicks's Bluelake."""

import re
from typing import TYPE_CHECKING

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.variables import loaded

if TYPE_CHECKING:
    import h5py

_RATE, _START = "Sample rate (Hz)", "Start time (ns)"
# What is read unless the user chooses: the first of these that the file has.
_USUAL = (
    r"Force HF/Force \d[xy]",
    r"Bead position/Bead \d [XY]",
    r"Force LF/Force \d[xy]",
    r"Distance/.*",
)
_UNITS = {"Force": "pN", "Bead position": "µm", "Distance": "µm", "Trap position": "µm"}


def read(file: "h5py.File", request: Request) -> Table | None:
    """Fast channels state their rate; slow ones stamp each value in nanoseconds."""
    if "Bluelake version" not in file.attrs and "Force HF" not in file:
        return None
    channels = {
        f"{group}/{name}": node
        for group in sorted(file)
        if hasattr(file[group], "items")
        for name, node in file[group].items()
        if getattr(node, "ndim", 0) == 1 and len(node) > 1
        if _RATE in node.attrs or {"Timestamp", "Value"} <= {*(node.dtype.names or ())}
    }
    if not channels:
        return None
    names = _chosen(list(channels), request)
    chosen = [channels[name] for name in names]
    if len({node.attrs.get(_RATE) for node in chosen}) > 1:
        raise InputError(f"{listed(names)} were not sampled together; choose with --coords.")
    rate = chosen[0].attrs.get(_RATE)
    values, times = _stamped(chosen) if rate is None else (_continuous(chosen, rate), None)
    # Where the camera loses a bead, it reports 0.
    values = [
        np.where(own == 0, np.nan, own) if name.startswith(("Distance", "Bead position")) else own
        for name, own in zip(names, values, strict=True)
    ]
    leaves = [name.partition("/")[2] for name in names]
    columns = dict(zip(leaves, values, strict=True))
    table = Table.from_columns(columns | ({} if times is None else {"time": times}))
    table.header.append([*names, "time"][: table.body.shape[1]])
    table.names, table.dt = table.header[0], None if rate is None else 1 / float(rate)
    units = {next((u for g, u in _UNITS.items() if name.startswith(g)), "") for name in names}
    table.units = {"time": "s", "length": units.pop() if len(units) == 1 else ""}
    if left := [name for name in channels if name not in names]:
        table.notes.append(f"Channels left out, which --coords can name: {listed(left, 30)}.")
    clock = ["time"] * (times is not None)
    return table.declare("Bluelake's export", time=clock, frame=[], track=[], coords=leaves)


def _chosen(names: list[str], request: Request) -> list[str]:
    """A bare name means the fast channel. `variable` names a channel or a group of them."""
    asked = (request.variable or "").strip("/").casefold()
    offered = [n for n in names if not asked or asked in (n.casefold(), *n.casefold().split("/"))]
    if request.coords:
        wanted = (str(name).strip(" /").casefold() for name in request.coords)
        found = [
            next((n for n in offered if name in (n.casefold(), n.casefold().split("/")[1])), "")
            for name in wanted
        ]
    else:
        usual = ([name for name in offered if re.fullmatch(p, name)] for p in _USUAL)
        found = next(filter(None, usual), offered if asked or len(offered) == 1 else [])
    if not found or not all(found):
        raise InputError(f"Choose among the channels {listed(names, 30)} with --coords.")
    return found


def _continuous(channels: list["h5py.Dataset"], rate: float) -> list[np.ndarray]:
    """The samples of the time that all channels cover."""
    starts = [int(channel.attrs.get(_START, 0)) for channel in channels]
    skipped = [round((max(starts) - start) * 1e-9 * rate) for start in starts]
    values = [loaded(channel)[skip:] for channel, skip in zip(channels, skipped, strict=True)]
    return [column[: min(map(len, values))] for column in values]


def _stamped(channels: list["h5py.Dataset"]) -> tuple[list[np.ndarray], np.ndarray]:
    """The values at the stamps that all channels have, and those in seconds."""
    series = [loaded(channel) for channel in channels]
    stamps = series[0]["Timestamp"]
    for other in series[1:]:
        stamps = np.intersect1d(stamps, other["Timestamp"])
    if len(stamps) < 2:
        raise InputError("The channels share no times; choose others with --coords.")
    values = [one["Value"][np.isin(one["Timestamp"], stamps)] for one in series]
    return values, (stamps - stamps[0]) / 1e9
