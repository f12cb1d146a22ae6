"""The named arrays in NumPy, MATLAB and HDF5 files. Nothing is ever unpickled.

Fields of structs and members of groups get joined names. A cell array or an array of structs
becomes a list.
"""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxthermo._errors import InputError
from jaxthermo.data.limits import MAX_FILE_BYTES

AnyArray = Shaped[np.ndarray, "..."]
Variables = dict[str, Any]

_PICKLED = "It holds pickled objects, which could run code; save plain arrays, padded with NaN."


def of_npy(path: Path) -> AnyArray:
    """Mapped, so that a large array is not copied."""
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        if "object" in str(error).lower():
            raise InputError(_PICKLED) from None
        raise


def of_npz(path: Path) -> Variables:
    """Every array of the archive that is not pickled."""
    found, pickled = {}, False
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                found[name] = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                pickled = True
    found = {name: value for name, value in found.items() if isinstance(value, np.ndarray)}
    if pickled and not any(value.size > 1 for value in found.values()):
        raise InputError(_PICKLED)
    return found


def of_mat(path: Path) -> Variables:
    """A MATLAB file up to version 7.2."""
    from scipy.io import loadmat

    def plain(value: object) -> object:
        if not isinstance(value, np.ndarray):
            return None
        if names := value.dtype.names:
            items = [{name: plain(item[name]) for name in names} for item in value.ravel()]
            return items[0] if len(items) == 1 else items
        return [plain(item) for item in value.ravel()] if value.dtype == object else value

    with path.open("rb") as file:
        content = loadmat(file)
    return _flattened({n: plain(v) for n, v in content.items() if not n.startswith("__")}, ".")


def of_hdf5(path: Path) -> Variables:
    """An HDF5 file. MATLAB's, from version 7.3, are turned back to MATLAB's order of axes."""
    import h5py

    budget = MAX_FILE_BYTES

    def plain(node: h5py.HLObject, depth: int) -> Any:
        nonlocal budget
        if depth > 16:
            return None
        if isinstance(node, h5py.Group):
            if "pandas_type" in node.attrs:
                raise InputError("pandas pickles the columns of its HDF5 files; export a CSV file.")
            # Links may lead to other files, or round in circles.
            links = {name: node.get(name, getlink=True) for name in node if name[0] != "#"}
            names = [name for name, link in links.items() if isinstance(link, h5py.HardLink)]
            members = {name: plain(node[name], depth + 1) for name in names}
            lists = [m for m in members.values() if isinstance(m, list)]
            if node.attrs.get("MATLAB_class") == b"struct" and len(lists) == len(members) > 0:
                return [dict(zip(members, item, strict=True)) for item in zip(*lists, strict=True)]
            return members | ({"dt": np.asarray(node.attrs["dt"])} if "dt" in node.attrs else {})
        if not isinstance(node, h5py.Dataset) or node.shape is None or "MATLAB_empty" in node.attrs:
            return None
        budget -= node.nbytes
        if budget < 0:
            raise InputError(
                "The file is too large to read whole; pass its dataset to fit instead."
            )
        if h5py.check_ref_dtype(node.dtype):
            return [plain(node.file[reference], depth + 1) for reference in node[()].ravel()]
        if "dt" in node.attrs:
            stated.setdefault("dt", np.asarray(node.attrs["dt"]))
        kind = node.attrs.get("MATLAB_class")
        return None if kind == b"char" else np.asarray(node[()]).T if kind else np.asarray(node[()])

    stated: Variables = {}
    with h5py.File(path, "r") as file:
        found = _flattened(plain(file, 0), "/")
    return stated | found


def _flattened(tree: Variables, joint: str) -> Variables:
    found: Variables = {}
    for name, value in tree.items():
        if isinstance(value, dict):
            found |= {f"{name}{joint}{n}": v for n, v in _flattened(value, joint).items()}
        elif value is not None:
            found[name] = value
    return found
