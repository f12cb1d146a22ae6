"""The named arrays in NumPy and HDF5 files. Nothing is ever unpickled.

Fields of structs and members of groups get joined names. A cell array or an array of structs
becomes a list.
"""

import errno
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
from jaxtyping import Shaped

from jaxthermo._errors import InputError
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request

if TYPE_CHECKING:
    import h5py

AnyArray = Shaped[np.ndarray, "..."]
Variables = dict[str, Any]

# Deflate packs one repeated byte so many times over.
_MOST_PACKED = 1032
_PICKLED = "It holds pickled objects, which could run code; save plain arrays, padded with NaN."


def is_numeric(value: object) -> TypeGuard[AnyArray]:
    """Whether a variable is an array of real numbers."""
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def is_vector(value: object) -> bool:
    """Whether a variable is a plain array with at most one long axis."""
    return isinstance(value, np.ndarray) and not value.dtype.names and value.squeeze().ndim <= 1


def native(array: AnyArray) -> AnyArray:
    """An array in a type that pandas takes."""
    kind = object if array.dtype.kind in "SUO" else array.dtype.newbyteorder("=")
    return array.astype(kind, copy=False)


def of_npy(path: Path, name: str | None) -> Variables:
    """Mapped, so that a large array is not copied. Its name is the same for every file."""
    try:
        return {name or "data": np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))}
    except OSError as error:
        raise MemoryError if error.errno == errno.ENOMEM else error from None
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


def loaded(dataset: "h5py.Dataset") -> AnyArray:
    """A dataset's values, if they fit in memory and their compression is known."""
    require_stored(dataset.nbytes, dataset)
    require_memory(2 * dataset.nbytes)
    require_filters(dataset)
    return np.asarray(dataset[()])


def require_stored(declared: int, dataset: "h5py.Dataset") -> None:
    """Refuse a file that declares far more bytes than any compression of data puts in it."""
    size = dataset.file.id.get_filesize()
    if declared > 2**24 + _MOST_PACKED * size and not dataset.is_virtual:
        raise InputError(
            f"The file has {size / 1e3:,.0f} kB but declares {declared / 1e6:,.0f} MB, so "
            f"{dataset.name} was never filled; save it again."
        )


def require_filters(dataset: "h5py.Dataset") -> None:
    import h5py

    pipeline = dataset.id.get_create_plist()
    filters = [pipeline.get_filter(index)[0] for index in range(pipeline.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        extra("hdf5plugin", "blosc", "Its compression")


def extra(module: str, name: str, purpose: str) -> Any:
    """The library of a rare format, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the package {module.split('.')[0]}; install it, or jaxthermo with "
            f"the extra [{name}]."
        ) from None


def of_hdf5(file: "h5py.File", request: Request) -> Variables:
    """An HDF5 file. MATLAB's, from version 7.3, are turned back to MATLAB's order of axes."""
    import h5py

    def plain(node: h5py.HLObject, parents: tuple[h5py.HLObject, ...]) -> Any:
        # Links and references may lead to other files, or round in circles.
        if len(parents) > 16 or node in parents:
            return None
        if isinstance(node, h5py.Group):
            links = {name: node.get(name, getlink=True) for name in node if name[0] != "#"}
            names = [name for name, link in links.items() if isinstance(link, h5py.HardLink)]
            members = {name: plain(node[name], (*parents, node)) for name in names}
            lists = [m for m in members.values() if isinstance(m, list)]
            if node.attrs.get("MATLAB_class") == b"struct" and len(lists) == len(members) > 0:
                return [dict(zip(members, item, strict=True)) for item in zip(*lists, strict=True)]
            return members | ({"dt": np.asarray(node.attrs["dt"])} if "dt" in node.attrs else {})
        if not isinstance(node, h5py.Dataset) or node.shape is None or "MATLAB_empty" in node.attrs:
            return None
        if h5py.check_ref_dtype(node.dtype):
            return [plain(file[target], (*parents, node)) for target in loaded(node).ravel()]
        if "dt" in node.attrs:
            stated.setdefault("dt", np.asarray(node.attrs["dt"]))
        kind = node.attrs.get("MATLAB_class")
        if kind == b"char" or "MATLAB_object_decode" in node.attrs or _passed_over(node, request):
            return None
        sizes.append(node.nbytes)
        if node.nbytes > 2**16:
            require_stored(sum(sizes), node)
        return loaded(node).T if kind else loaded(node)

    stated: Variables = {}
    sizes: list[int] = []
    found = flattened(plain(file, ()), "/")
    return stated | found


def _passed_over(dataset: "h5py.Dataset", request: Request) -> bool:
    """Whether this is a large array, such as the movie, beside the variable that was asked for."""
    if not request.variable or dataset.ndim < 3 or dataset.name.startswith("/#"):
        return False
    asked = (str(name).casefold().strip("/") for name in (request.variable, *request.named))
    return dataset.nbytes > 2**24 and not any(name in dataset.name.casefold() for name in asked)


def flattened(tree: Variables, joint: str) -> Variables:
    """The leaves, each under its whole path."""
    found: Variables = {}
    for name, value in tree.items():
        if isinstance(value, dict):
            found |= {f"{name}{joint}{n}": v for n, v in flattened(value, joint).items()}
        elif value is not None:
            found[name] = value
    return found
