"""Axon's binary files, through pyABF."""

from pathlib import Path

import numpy as np

from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.variables import extra


def read(path: Path, request: Request) -> Table:
    """Each sweep is a track. The first channel is the signal; others tend to be its commands."""
    require_memory(24 * path.stat().st_size)
    content = extra("pyabf", "abf", "An ABF file").ABF(str(path))
    lengths = []
    for sweep in content.sweepList:
        content.setSweep(sweep)
        lengths.append(len(content.sweepY))
    columns = {}
    for index, (name, unit) in enumerate(zip(content.adcNames, content.adcUnits, strict=True)):
        name = name.strip("\0 ?") or f"IN {index}"
        columns[f"{name} ({unit})"] = content.data[index, : sum(lengths)]
    columns["sweep"] = np.repeat(np.arange(len(lengths)) + 1, lengths)
    table = Table.from_columns(columns, dt=content.dataSecPerPoint, units={"time": "s"})
    return table.declare("an ABF file", track=["sweep"], time=[], frame=[], coords=[0], state=[0])
