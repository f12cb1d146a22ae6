"""The HDF5 files of pandas, in its fixed and table formats, as DeepLabCut and trackpy save them.

pandas' own reader unpickles the names of columns, which would let a file run code.
"""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import natural_order
from jaxthermo.io.readers import cells
from jaxthermo.io.readers.formats.literals import literal
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, listed
from jaxthermo.io.readers.variables import loaded

if TYPE_CHECKING:
    import h5py


def read(file: "h5py.File", request: Request) -> Table | None:
    """The one table, or the one that was asked for; trackpy's table for each frame are joined."""
    keys = sorted(_keys(file, 4), key=natural_order)
    asked = (request.variable or "").strip("/")
    if not keys or (asked and asked not in keys and asked in file):
        return None
    by_frame = [key for key in keys if re.fullmatch(r"Frame_\d+", key)]
    chosen = [key for key in keys if key == asked] if asked else by_frame or keys
    if not chosen or (len(chosen) > 1 and not by_frame):
        raise InputError(f"Choose one of the tables {listed(keys, 20)} with --variable.")
    frames = []
    for key in chosen:
        group = file[key]
        frames.append(_appendable(group) if "table" in group else _fixed(group))
        request.advance(0.6 / len(chosen))
    table = Table.from_frame(pd.concat(frames) if len(frames) > 1 else frames[0])
    table.notes.append(f"Read {listed(chosen, 3)} from an HDF5 file of pandas.")
    return table


def _keys(group: "h5py.Group", depth: int) -> list[str]:
    if "pandas_type" in group.attrs:
        return [group.name.strip("/")]
    names = [name for name in group if name[0] != "#"] if depth else []
    inner = (
        group.get(name) for name in names if not hasattr(group.get(name, getlink=True), "path")
    )
    return [key for node in inner if hasattr(node, "keys") for key in _keys(node, depth - 1)]


def _attribute(node: "h5py.HLObject", name: str) -> Any:
    """PyTables pickles whatever is not a number or a string."""
    value = node.attrs.get(name)
    if not isinstance(value, bytes):
        return value if isinstance(value, str | np.number) else None
    return (
        literal(bytes(value))
        if re.fullmatch(rb"N\.|[(Ic].*\n.*\.", value, re.S)
        else value.decode()
    )


def _typed(values: np.ndarray, kind: object, group: "h5py.Group") -> np.ndarray:
    """Dates are stored as integers, and text as bytes."""
    if found := re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", str(kind)):
        return values.astype(f"{found[1]}[{found[2] or 'ns'}]")
    if values.dtype.kind == "S":
        encoding = _attribute(group, "encoding") or "utf-8"
        return np.char.decode(values, encoding, "replace").astype(object)
    return values


def _stored(group: "h5py.Group", name: str) -> np.ndarray:
    node = group[name]
    if shape := _attribute(node, "shape"):  # HDF5 once had no empty arrays.
        return np.empty(shape[::-1])
    values = loaded(node)
    if values.dtype == object:
        return np.fromiter(literal(values[0].tobytes()), object)
    return _typed(values, _attribute(node, "value_type") or _attribute(node, "kind"), group)


def _index(group: "h5py.Group", name: str) -> pd.Index:
    if _attribute(group, f"{name}_variety") != "multi":
        return pd.Index(_stored(group, name), name=_attribute(group[name], "name"))
    count = range(_attribute(group, f"{name}_nlevels"))
    return pd.MultiIndex(
        [_stored(group, f"{name}_level{i}") for i in count],
        [_stored(group, f"{name}_label{i}") for i in count],
        names=[_attribute(group[f"{name}_level{i}"], "name") for i in count],
    )


def _fixed(group: "h5py.Group") -> pd.DataFrame:
    """Columns of one type are stored together, in a block."""
    if _attribute(group, "pandas_type") == "series":
        name = _attribute(group, "name") or "x"
        return pd.DataFrame({name: _stored(group, "values")}, _index(group, "index"))
    rows, blocks = _index(group, "axis1"), []
    for number in range(_attribute(group, "nblocks")):
        names = _index(group, f"block{number}_items")
        values = _stored(group, f"block{number}_values").reshape(len(rows), len(names))
        blocks.append(pd.DataFrame(values, columns=names))
    whole = pd.concat(blocks, axis=1)
    return (whole[_index(group, "axis0")] if whole.columns.is_unique else whole).set_axis(rows)


def _appendable(group: "h5py.Group") -> pd.DataFrame:
    """One record for each row, with a field for each block."""
    node = group["table"]
    columns: dict[Any, np.ndarray] = {}
    records = loaded(node)
    for block in _attribute(group, "values_cols"):
        values = records[block].reshape(len(records), -1)
        if _attribute(node, f"{block}_meta") == "category":
            categories = _appendable(group[f"meta/{block}/meta"]).iloc[:, 0].to_numpy(object)
            values = np.append(categories, [None])[values]
        values = _typed(values, _attribute(node, f"{block}_dtype"), group)
        columns |= dict(zip(_attribute(node, f"{block}_kind"), values.T, strict=True))
    info = _attribute(group, "info") or {}
    order = _attribute(group, "non_index_axes")[0][1]
    frame = pd.DataFrame(dict(enumerate(columns[name] for name in order)))
    if isinstance(order[0], tuple):
        frame.columns = pd.MultiIndex.from_tuples(order, names=info.get(1, {}).get("names"))
    else:
        frame.columns = pd.Index(map(cells.spell, order))
    rows = _typed(records["index"], _attribute(node, "index_kind"), group)
    return frame.set_axis(pd.Index(rows, name=info.get("index", {}).get("index_name")))
