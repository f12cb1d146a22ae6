"""Grace's text files, as GROMACS writes them."""

import re

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.data.units import seconds_in
from jaxthermo.io.readers import delimited
from jaxthermo.io.readers.formats import simulations
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table
from jaxthermo.io.readers.vocabulary import plain_name, unit_of

_DIRECTIVE = re.compile(rb'^@ *(TYPE xy|(title|[xy]axis +label|s\d+ legend) +")', re.M | re.I)
_GREEK = str.maketrans("abcdfglmnpqrstwxyDFQW", "αβχδφγλµνπθρστωξψΔΦΘΩ")


def read(content: bytes, name: str, request: Request) -> Table | None:
    """The first column is the time, the legends name the others, and & closes a set."""
    if not (_DIRECTIVE.search(content[: 2**16]) or re.search(r"\.xvg(\.\w+)?$", name, re.I)):
        return None
    directives = _plain(b"\n".join(re.findall(rb"^ *@.*", content, re.M)).decode())

    def label(axis: str) -> str:
        return "".join(re.findall(rf'{axis}axis +label +"(.*)"', directives)[-1:])

    clock = label("x") or "time"
    timed = seconds_in(unit_of(clock)) or re.search("time|frame|step", plain_name(clock))
    if not timed and request.time is None:
        raise InputError(f"The first column is {clock!r}, and no time; this is not a trajectory.")
    sets = _sets(content, request)
    times = sets[0][0].reset_index(drop=True)
    alike = len(sets) > 1 and all(one[0].reset_index(drop=True).equals(times) for one in sets)
    if alike:
        others = [one.iloc[:, 1:].set_axis(sets[0].index) for one in sets[1:]]
        body = pd.concat([sets[0], *others], axis=1, ignore_index=True)
    elif len({one.shape[1] for one in sets}) > 1:
        raise InputError("The file's sets differ in times and columns; save each in its own file.")
    else:
        body = pd.concat(sets)
    legends = dict(re.findall(r'@ *s(\d+) +legend +"(.*)"', directives))
    legends |= dict(re.findall(r'@ *legend +string +(\d+) +"(.*)"', directives))
    # With errors, or several of them, each set takes more columns than its values'.
    kind = "".join(re.findall(r"@ *type +xy((?:d[xy])+)", directives, re.I)[:1])
    names = [legends.get(str(index), "") for index in range(body.shape[1] - 1)]
    if len(names) > 1 and not legends and re.search(r'title +"Average ', directives):
        # So gmx angle -all writes the mean, and then each angle.
        names = ["average", *(f"angle {index}" for index in range(1, len(names)))]
    axes = [1] if kind else [i for i, name in enumerate(names, 1) if not _is_derived(name, names)]
    units = {"length": unit_of(label("y")), "time": unit_of(clock)}
    table = Table(body, [[clock, *names]], units=units)
    if units["length"].casefold() in ("deg", "degree", "degrees"):
        table.periods = {table.names[column]: 360.0 for column in axes}
    if alike:
        table.notes.append(f"Its {len(sets)} sets were read as coordinates; for paths give --wide.")
    if len(sets) > 1 and not alike:
        runs = np.repeat(np.arange(len(sets)), [len(one) for one in sets])
    else:
        values = np.column_stack([table.numbers(column) for column in axes])
        rows, runs = simulations.runs(table.numbers(0), values, table.notes)
        table.body = body.iloc[rows] if len(rows) < len(body) else body
    return simulations.declared(
        table, "an .xvg file", runs, request, time=[0], frame=[], coords=axes
    )


def _plain(text: str) -> str:
    """Without the codes that change the font. Those of Symbol make a letter Greek."""
    text = re.sub(r"\\(?:[x8]|f\{Symbol\})([A-Za-z]+)", lambda to: to[1].translate(_GREEK), text)
    return re.sub(r"\\(?:f\{[^}]*\}|[sSN\d])", "", text)


def _is_derived(name: str, names: list[str]) -> bool:
    """A pull coordinate's reference, components and groups, a vector's length, or an average."""
    if name.casefold() == "average":
        return len(names) > 1
    pulled = re.fullmatch(r"(\d+) (ref|d[XYZ]|g \d+ [XYZ]|c [XYZ]).*", name)
    return pulled[1] in names if pulled else f"{name} X" in names


def _sets(content: bytes, request: Request) -> list[pd.DataFrame]:
    sets, line = [], 1
    for text in re.split(rb"(?m)^ *&", content):
        numbers = re.sub(rb"[#@].*", b"", text)
        if first := re.search(rb"\S.*", numbers):
            width = len(first[0].split())
            delimited.require_room(len(numbers), numbers.count(b"\n"), width)
            body = delimited.cells_of(delimited.blocks(numbers), delimited.SPACES, width, line)
            body = body[body[0].notna()]
            short = body[width - 1].isna().to_numpy()
            if width < 2:
                raise InputError("The file has one column; it needs a time and a value.")
            if short[:-1].any():
                raise InputError(
                    f"Line {body.index[short.argmax()]} has too few cells; correct it."
                )
            sets.append(body[~short])
        line += text.count(b"\n")
        request.advance(0.6 * len(text) / max(len(content), 1))
    if not sets:
        raise InputError("The file has no rows of data below its header.")
    return sets
