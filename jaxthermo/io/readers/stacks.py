"""Stacks of images, opened through their libraries and left on disk."""

import logging
import re
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.data.movies import require_alike
from jaxthermo.io.readers.files import damage
from jaxthermo.io.readers.formats import hdf5_heaps, matlab
from jaxthermo.io.readers.memory import require_memory
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import listed
from jaxthermo.io.readers.variables import extra, is_numeric, of_npy, of_npz, require_filters

IMAGES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".pgm")
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Time stamps that scatter by more than this share of the interval earn a warning.
_UNEVEN = 0.25


@dataclass
class Stack:
    """An array, and what its file says of it.

    Attributes:
        read: Takes a slice for each axis.
        axes: A letter for each: T, Z, Y, X, C, S for a colour, or ? where the file does not say.
        sizes: Of a pixel, by letter.
    """

    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]
    axes: str
    dt: float | None = None
    sizes: dict[str, float] = field(default_factory=dict)
    time_unit: str = ""
    length_unit: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def opened(path: Path, request: Request) -> Stack:
    with damage("file"), path.open("rb") as file:
        opening = file.read(1024)
    with damage("TIFF file" if opening[:4] in _TIFF else "file"):
        if opening[:4] in _TIFF:
            return _tiff(path, request)
        if opening.startswith(b"\x93NUMPY"):
            return _among(of_npy(path, request.variable), request)
        if opening.startswith(b"PK\x03\x04"):
            return _among(of_npz(path), request)
        if b"\x89HDF\r\n" in (opening[:6], opening[512:518]):
            return _hdf5(path, request)
        if matlab.is_binary(opening):
            return _among(matlab.of_binary(path), request)
    if path.suffix.casefold() not in IMAGES:
        raise InputError(
            "A movie is read from a TIFF stack, a folder of images, or an array in a .npy, .npz, "
            ".mat or HDF5 file; export it as one of those."
        )
    image = _image(path)
    return Stack(image.shape, image.__getitem__, "YXS"[: image.ndim])


def of_images(paths: list[Path]) -> Stack:
    """One frame in each."""
    first = _image(paths[0])

    def frame(path: Path) -> np.ndarray:
        require_alike((image := _image(path)).shape, first.shape, path.name)
        return image

    def read(cut: tuple[slice, ...]) -> np.ndarray:
        return np.stack([frame(path)[cut[1:]] for path in paths[cut[0]]])

    coloured = first.ndim == 3 and first.shape[2] <= 4
    axes = "TYXS" if coloured else "T" + "?" * (first.ndim - 2) + "YX"
    found = Stack((len(paths), *first.shape), read, axes)
    found.notes.append(
        f"Took {len(paths):,} images for the frames, from {paths[0].name} to {paths[-1].name}."
    )
    numbers = [[int(own) for own in re.findall(r"\d+", path.stem)] for path in paths]
    counters = [own for own in zip(*numbers, strict=False) if len(set(own)) > 1]
    if len({re.sub(r"\d+", "", path.stem) for path in paths}) > 1 or len(counters) > 1:
        raise InputError(
            f"The order of {listed(path.name for path in paths)} is ambiguous: more than one part "
            "of the names changes, as with several channels. Give a pattern that picks one."
        )
    if counters and len(set(np.diff(counters[0]))) > 1:
        found.warnings.append(
            "The images' numbers have gaps, and the frames were taken as evenly spaced."
        )
    if paths[0].suffix.casefold() in (".jpg", ".jpeg"):
        found.notes.append("JPEG's losses count as pixel noise.")
    return found


def _image(path: Path) -> np.ndarray:
    with damage(f"image {path.name}"), _quiet():
        if path.suffix.casefold() in IMAGES[:2]:
            return extra("tifffile", "movies", "A TIFF file").imread(path)
        return extra("imageio.v3", "movies", "An image").imread(path, plugin="pillow")


@contextmanager
def _quiet() -> Iterator[list[str]]:
    """Keep tifffile's complaints from the terminal, and list its errors."""
    errors: list[str] = []

    def kept(record: logging.LogRecord) -> bool:
        errors.extend([record.getMessage()] * (record.levelno >= logging.ERROR))
        return False

    (logger := logging.getLogger("tifffile")).addFilter(kept)
    try:
        yield errors
    finally:
        logger.removeFilter(kept)


def _tiff(path: Path, request: Request) -> Stack:
    tifffile = extra("tifffile", "movies", "A TIFF file")
    with _quiet(), tifffile.TiffFile(path) as file:
        # A program that appends frame by frame leaves a series for each.
        appended = file.is_shaped and len(file.series) > 1 and len(file.series[0].pages) == 1
        options = {"is_shaped": False} if appended else {}
    with _quiet() as errors, tifffile.TiffFile(path, **options) as file:
        names = {str(n + 1): own for n, own in enumerate(file.series)}
        series = names[chosen := _one(names, request, "series")]
        if errors:
            raise ValueError(errors[0].split("> ")[-1])
        shape, index, offset = series.shape, int(chosen) - 1, series.dataoffset
        axes = re.sub("[^TZYXCS]", "?", series.axes)
        found = Stack(shape, lambda cut: np.empty(0), axes)
        if file.is_ome:
            _from_ome(found, tifffile.xml2dict(file.ome_metadata)["OME"]["Image"], index)
        elif file.is_imagej:
            _from_imagej(found, file.imagej_metadata, series.keyframe.resolution)
        each, kind = len(series.pages) // shape[0], series.dtype.newbyteorder(file.byteorder)
        whole = offset is None and (each * shape[0] != len(series.pages) or axes[0] not in "T?Z")
        if whole:
            require_memory(2 * series.nbytes)
            found.read = series.asarray().__getitem__
        elif offset is not None and not series.is_multifile:
            found.read = np.memmap(path, kind, "r", offset, shape).__getitem__
        else:
            found.read = _Pages(path, options, index, each, shape)
    return found


class _Pages:
    """A compressed stack, decoded a few frames at a time."""

    def __init__(
        self, path: Path, options: dict, series: int, each: int, shape: tuple[int, ...]
    ) -> None:
        tifffile = extra("tifffile", "movies", "A TIFF file")
        self._file, self._lock = tifffile.TiffFile(path, **options), threading.Lock()
        self._series, self._each, self._shape = series, each, shape
        weakref.finalize(self, self._file.close)

    def __call__(self, cut: tuple[slice, ...]) -> np.ndarray:
        frames = np.arange(self._shape[0])[cut[0]]
        pages = (frames[:, None] * self._each + np.arange(self._each)).ravel().tolist()
        with self._lock, damage("TIFF file"):
            found = self._file.asarray(key=pages, series=self._series)
        return found.reshape(len(frames), *self._shape[1:])[(slice(None), *cut[1:])]


def _from_imagej(stack: Stack, about: dict[str, Any], resolution: tuple[float, float]) -> None:
    """ImageJ leaves out the unit of time if that is seconds, and a spacing of 1."""
    unit = re.sub(
        r"\\u([0-9A-Fa-f]{4})", lambda own: chr(int(own[1], 16)), str(about.get("unit", ""))
    )
    if unit not in ("", "pixel", "pixels"):
        stack.sizes = {
            "X": 1 / resolution[0],
            "Y": 1 / resolution[1],
            "Z": abs(about.get("spacing", 1.0)),
        }
        stack.length_unit = "µm" if unit in ("micron", "um") else unit
    if about.get("finterval"):
        stack.dt, stack.time_unit = (
            float(about["finterval"]),
            str(about.get("tunit", "s")).replace("sec", "s"),
        )


def _from_ome(stack: Stack, images: Any, index: int) -> None:
    """The schema's default units are seconds and micrometres."""
    pixels = (images if isinstance(images, list) else [images])[index]["Pixels"]
    sizes = {axis: pixels.get(f"PhysicalSize{axis}") for axis in "ZYX" if axis in stack.axes}
    units = {pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in sizes}
    if all(sizes.values()) and len(units) == 1:
        stack.sizes, stack.length_unit = (
            {axis: float(own) for axis, own in sizes.items()},
            units.pop(),
        )
    planes = pixels.get("Plane", [])
    planes = [own for own in (planes if isinstance(planes, list) else [planes]) if "DeltaT" in own]
    times = {own.get("TheT", 0): own["DeltaT"] for own in reversed(planes)}
    steps = np.diff([float(times[frame]) for frame in sorted(times)])
    if len(steps) and np.median(steps) > 0:
        # The stamps say what happened, and the increment only what was planned.
        stack.dt, stack.time_unit = float(np.median(steps)), planes[0].get("DeltaTUnit", "s")
        if (uneven := np.mean(abs(steps / stack.dt - 1) > _UNEVEN)) > 0:
            stack.warnings.append(
                f"{uneven:.1%} of the frames come early or late; all were taken as evenly spaced."
            )
    elif pixels.get("TimeIncrement"):
        stack.dt, stack.time_unit = (
            float(pixels["TimeIncrement"]),
            pixels.get("TimeIncrementUnit", "s"),
        )


def _hdf5(path: Path, request: Request) -> Stack:
    import h5py

    hdf5_heaps.check_heaps(path)
    file, arrays = h5py.File(path, "r"), dict[str, Any]()
    # Only hard links are visited, so that none leads to another file.
    file.visititems(
        lambda name, node: arrays.update(
            {name: node}
            if isinstance(node, h5py.Dataset)
            and node.shape is not None
            and node.dtype.kind in "biuf"
            else {}
        )
    )
    dataset = arrays[
        _one(
            {n: own for n, own in arrays.items() if sum(size > 1 for size in own.shape) > 1},
            request,
            "array",
        )
    ]
    if dataset.is_virtual or dataset.external:
        raise InputError("The array lies in other files; give the one that holds it.")
    require_filters(dataset)
    found = Stack(dataset.shape, dataset.__getitem__, "?" * dataset.ndim)
    if "MATLAB_class" in dataset.attrs:
        found.shape, found.read = dataset.shape[::-1], lambda cut: dataset[cut[::-1]].T
    stated = (
        own["dt"]
        for own in (dataset.attrs, dataset.parent.attrs, file.attrs, arrays)
        if "dt" in own
    )
    found.dt = next((float(np.ravel(own)[0]) for own in stated if np.size(own) == 1), None)
    return found


def _among(variables: dict[str, Any], request: Request) -> Stack:
    arrays = {name: own for name, own in variables.items() if is_numeric(own)}
    array = arrays[
        _one({n: own for n, own in arrays.items() if own.squeeze().ndim > 1}, request, "array")
    ]
    dt = float(arrays["dt"].item()) if "dt" in arrays and arrays["dt"].size == 1 else None
    return Stack(array.shape, array.__getitem__, "?" * array.ndim, dt)


def _one(found: dict[str, Any], request: Request, what: str) -> str:
    """The one that was asked for, or else the only one with the most axes."""
    if request.variable is not None:
        if (name := request.variable.strip("/")) not in found:
            raise InputError(
                f"There is no {what} {request.variable!r} among {listed(found) or 'none'}."
            )
        return name
    names = [
        name
        for name, own in found.items()
        if own.ndim == max(other.ndim for other in found.values())
    ]
    if len(names) != 1:
        raise InputError(
            f"Choose one {what} of {listed(names)} with --variable."
            if names
            else f"It holds no {what} with two or more axes."
        )
    return names[0]
