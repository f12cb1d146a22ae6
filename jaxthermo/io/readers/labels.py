"""Number the names of tracks or states, of which there may be a million, in natural order."""

import re
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxthermo._shapes import RowInts
from jaxthermo.io.readers import cells

_DIGITS = 24


def numbered(column: pd.Series) -> tuple[RowInts, list[str]]:
    """Indices, −1 where missing, into the column's distinct texts."""
    codes, distinct = cells.factorized(column)
    seen = _in_one_spelling(cells.texts(pd.Series(distinct)).cast(pa.string()).combine_chunks())
    encoded = seen.dictionary_encode()
    names = encoded.dictionary
    keys = pa.table({"key": _natural_keys(names), "name": names})
    order = pc.sort_indices(keys, [("key", "ascending"), ("name", "ascending")]).to_numpy()
    places = np.full(len(names) + 1, -1, np.int32)
    places[order] = np.arange(len(names))
    places = places[np.append(encoded.indices.fill_null(-1).to_numpy(), -1)]
    return places[codes], names.take(order).to_pylist()


def _in_one_spelling(names: pa.Array) -> pa.Array:
    """For names that look the same, or that are the same whole number."""
    if pc.all(pc.ascii_is_decimal(names), min_count=0).as_py():
        return names
    if not pc.all(pc.string_is_ascii(names)).as_py():
        names = pa.array([name and _normalised(name) for name in names.to_pylist()], pa.string())
    return pc.replace_substring_regex(names, r"^(-?\d+)[.,]0$", r"\1")


def _normalised(name: str) -> str:
    number = re.fullmatch(r"-?\d+([.,]0)?", name)
    return normalize("NFKC" if number else "NFC", name).replace("\xa0", " ")


def _natural_keys(names: pa.Array) -> pa.Array:
    """Numbers padded to one length, so that they compare by value; a comment's sign is ignored."""
    if pc.all(pc.ascii_is_decimal(names), min_count=0).as_py():
        return pc.ascii_lpad(names, _DIGITS, "0")
    padded = pc.replace_substring_regex(
        pc.ascii_ltrim(names, "#%@/"), r"(\d+)", "\x01" + "0" * _DIGITS + r"\1"
    )
    return pc.replace_substring_regex(padded, rf"\x010*(\d{{{_DIGITS}}})", "\x01\\1")
