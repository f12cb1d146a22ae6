"""The files that PLUMED's PRINT writes, such as COLVAR."""

import re

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.io.readers import delimited
from jaxthermo.io.readers.formats import simulations
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, listed

# What biasing actions report about themselves.
_BIAS = re.compile(r"(.*[._])?r?bias")
_OF_A_BIAS = re.compile(
    r".*\.(\w*bias|rct|work|force2|zed|neff|nker|acc|pace|nlker|nlsteps|deltaF.*|"
    r".*_(cntr|work|kappa|min|v?fict|bias|coupling))"
)
_FIELDS = re.compile(rb"#! FIELDS(.*)\n")


def read(content: bytes, name: str, request: Request) -> Table | None:
    """Each restart names the columns again, and replaces the rows that it goes back over."""
    if not re.match(rb"(\s*#.*\n)*?\s*#! FIELDS ", content[:4096]):
        return None
    heads = list(_FIELDS.finditer(content))
    delimited.require_room(2 * len(content), content.count(b"\n"), len(heads[0][1].split()))
    parts, line, cut = [], content.count(b"\n", 0, heads[0].start()) + 1, 0
    for head, end in zip(heads, [*(h.start() for h in heads[1:]), len(content)], strict=True):
        text, names = content[head.end() : end], head[1].decode().split()
        lines = delimited.blocks(re.sub(rb"#.*", b"", text))
        part = delimited.cells_of(lines, delimited.SPACES, len(names), line + 1)
        part, line = part[part[0].notna()], line + 1 + text.count(b"\n")
        # A run that is stopped leaves its last line unfinished.
        short = part[len(names) - 1].isna().to_numpy().copy()
        if short[:-1].any():
            raise InputError(f"Line {part.index[short.argmax()]} has too few cells; correct it.")
        short[-1:] |= end < len(content) and not text.rstrip(b" ").endswith(b"\n")
        parts.append(part[~short].set_axis(names, axis=1).loc[:, ~pd.Index(names).duplicated()])
        cut += short.sum()
        request.advance(0.6 * len(text) / len(content))
    names = [name for name in parts[0] if all(name in part for part in parts)]
    if "time" not in names or "height" in names:
        raise InputError("This PLUMED file is no time series of variables; give one from PRINT.")
    body = pd.concat([part[names] for part in parts]).set_axis(range(len(names)), axis=1)
    if body.empty:
        raise InputError("The file has no rows of data below its header.")
    table = Table(body, [names], periods=_periods(content))
    table.notes += [f"Left out {cut} lines that are cut off."] * bool(cut)
    biases = [name for name in names if _BIAS.fullmatch(name)]
    # Whatever else such an action puts out is no coordinate either.
    actions = tuple(name.partition(".")[0] + "." for name in names if _OF_A_BIAS.fullmatch(name))
    axes = [n for n in names if n not in ("time", *biases) and not n.startswith(actions)]
    values = np.column_stack([table.numbers(names.index(name)) for name in axes or ["time"]])
    rows, runs = simulations.runs(table.numbers(names.index("time")), values, table.notes)
    table.body = body.iloc[rows] if len(rows) < len(body) else body
    if acting := [name for name in biases if np.nanmax(np.abs(table.numbers(names.index(name))))]:
        table.warnings.append(
            f"The run was biased ({listed(acting)}), so its forces and entropy are those of the "
            "biased motion; a bias that grows also makes it unsteady."
        )
    return simulations.declared(
        table, "PLUMED's output", runs, request, time=["time"], frame=[], coords=axes
    )


def _periods(content: bytes) -> dict[str, float]:
    """A periodic variable's ends are numbers, or multiples of pi."""
    ends: dict[str, dict[str, float]] = {}
    pattern = rb"#! SET (min|max)_(\S+) +([-+]?)([\d.]*(?:e[-+]?\d+)?)\*?(pi)?(?:/([\d.]+))? *\n"
    for side, name, sign, factor, pi, divisor in re.findall(pattern, content):
        size = float(sign + (factor or b"1")) * (np.pi if pi else 1) / float(divisor or 1)
        ends.setdefault(name.decode(), {})[side.decode()] = size
    return {name: end["max"] - end["min"] for name, end in ends.items() if len(end) == 2}
