"""Read a movie: find its files, name its axes, and put those in order."""

import glob
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._files import printable
from jaxthermo.data._inputs import natural_order
from jaxthermo.data.movies import MOST_CHANNELS, Movie, as_movie
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.stacks import IMAGES, Stack, of_images, opened

_LETTERS = {"frames": "T", "t": "T", "z": "Z", "y": "Y", "x": "X", "channels": "C", "c": "C"}
_NAMES = {"T": "frames", "Z": "z", "Y": "y", "X": "x", "C": "channels"}
_OF_TRACKS = (
    "time",
    "track",
    "wide",
    "sheet",
    "clock",
    "cycle",
    "decimal",
    "encoding",
    "time_format",
    "control",
)
# An unnamed axis up to this long holds channels.
_SHORT = 4


@dataclass(frozen=True, eq=False)
class _InOrder:
    """A stack's every n-th frame, with time first and the chosen `channels`, if any, last."""

    stack: Stack
    order: tuple[int, ...]
    every: int
    channels: list[int] | None

    @property
    def shape(self) -> tuple[int, ...]:
        frames, *rest = (self.stack.shape[axis] for axis in self.order)
        rest[len(rest) - bool(self.channels) :] = [len(self.channels)] if self.channels else []
        return len(range(0, frames, self.every)), *rest

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: slice | int) -> np.ndarray:
        wanted, cut = range(len(self))[frames], [slice(None)] * len(self.stack.shape)
        if isinstance(wanted, int):
            return self[wanted : wanted + 1][0]
        cut[self.order[0]] = slice(
            *(self.every * own for own in (wanted.start, wanted.stop, wanted.step))
        )
        found = np.moveaxis(self.stack.read(tuple(cut)), self.order, range(len(self.order)))
        found = found.reshape(found.shape[: len(self.order)])
        return found[..., self.channels] if self.channels else found

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def read_movie(source: Any, request: Request) -> Movie:
    """See `jaxthermo.read`."""
    if unused := [name for name in _OF_TRACKS if getattr(request, name)]:
        raise InputError(
            f"--{unused[0].replace('_', '-')} has no meaning for a movie; leave it out."
        )
    paths = files_of(source)
    try:
        return _movie(opened(paths[0], request) if len(paths) == 1 else of_images(paths), request)
    except InputError as error:
        raise InputError(
            printable(f"{paths[0].name}: {error}" if len(paths) == 1 else str(error))
        ) from None


def read_mask(path: Path, request: Request) -> np.ndarray:
    """An image or an array, in which the sites that count are not 0."""
    stack = opened(files_of(path)[0], replace(request, variable=None))
    values = np.asarray(stack.read((slice(None),) * len(stack.shape))) != 0
    return values[..., :3].any(axis=-1) if stack.axes.endswith("S") else values


def files_of(source: Any) -> list[Path]:
    """A list keeps its order; the images of a folder or a pattern come in natural order."""
    found: list[Path] = []
    for one in source if isinstance(source, Sequence) and not isinstance(source, str) else [source]:
        if not isinstance(one, str | os.PathLike):
            raise InputError("read takes a movie's files; pass an array straight to fit.")
        if (path := Path(one)).is_file():
            found.append(path)
            continue
        others = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207
        images = [own for own in others if own.suffix.casefold() in IMAGES and own.name[0] != "."]
        if not images:
            cause = (
                "It has no images."
                if path.is_dir() or re.search(r"[*?[]", str(path))
                else "No such file."
            )
            raise InputError(printable(f"{path.name or path}: {cause}"))
        found += sorted(images, key=lambda own: natural_order(str(own).casefold()))
    if not found or (len(found) > 1 and {path.suffix.casefold() for path in found} - {*IMAGES}):
        raise InputError("Give one file that holds the movie, or an image for each frame.")
    return found


def _movie(stack: Stack, request: Request) -> Movie:
    axes = _given(request.axes, stack.shape) if request.axes else _guessed(stack)
    order = tuple(axes.index(letter) for letter in "TZYXC" if letter in axes)
    frames = _InOrder(stack, order, request.every, None)
    if "C" in axes:
        frames = _InOrder(
            stack, order, request.every, _channels(frames, "S" in stack.axes, request)
        )
    elif request.coords:
        raise InputError("--coords picks a movie's channels, and this one has none.")
    space = [letter for letter in "ZYX" if letter in axes]
    sizes = [stack.sizes.get(stack.axes[axes.index(letter)]) for letter in space]
    spacing = tuple(map(float, sizes)) if all(sizes) else None  # type: ignore[arg-type]
    stated = stack.dt if stack.axes[order[0]] in "TZ?" else None
    dt = (request.dt or stated or 0) * request.every or None
    units = (
        request.time_unit or (stack.time_unit if stated and not request.dt else ""),
        request.length_unit or (stack.length_unit if spacing else ""),
    )
    grid = " × ".join(f"{stack.shape[axes.index(letter)]}" for letter in space)
    names = ",".join(_NAMES[own] for own in axes if own != "-")
    said = [f"Read {len(frames):,} frames of {grid} pixels, from the axes {names}"]
    said += [f"{len(frames.channels or ())} channels"] * (len(frames.channels or ()) > 1)
    said += [f"dt = {dt:g} {units[0]}".rstrip()] if dt else []
    said += (
        [f"a pixel is {' × '.join(f'{own:.4g}' for own in spacing)} {units[1]}"] if spacing else []
    )
    notes = *stack.notes, "; ".join(said) + "."
    return as_movie(
        Movie(
            frames,
            dt,
            "C" in axes,
            spacing,
            printable(units[0]),
            printable(units[1]),
            notes,
            tuple(stack.warnings),
        ),
        False,
    )


def _given(text: str, shape: tuple[int, ...]) -> str:
    """A letter for each axis, and a dash for one of length 1 that was not named."""
    given = [_LETTERS.get(name.strip().casefold(), "") for name in text.split(",")]
    places = [axis for axis, size in enumerate(shape) if size > 1 or len(given) == len(shape)]
    if not (
        len(places) == len(given) == len({*given} - {""}) and "T" in given and {*given} & {*"ZYX"}
    ):
        raise InputError(
            f"--axes must name each axis of {shape} as one of {', '.join(_NAMES.values())}."
        )
    return "".join(
        dict(zip(places, given, strict=True)).get(axis, "-") for axis in range(len(shape))
    )


def _guessed(stack: Stack) -> str:
    """What the file leaves open is taken as time first, unless another axis could as well be."""
    shape = stack.shape
    axes = [
        "-" if size == 1 else own.replace("S", "C")
        for own, size in zip(stack.axes, shape, strict=True)
    ]
    if "T" not in axes and "?" not in axes and "Z" in axes:
        stack.notes.append(
            "The file calls its planes slices and has no frames, so those were taken for time."
        )
        axes[axes.index("Z")] = "T"
    short = [n for n, own in enumerate(axes) if own == "?" and shape[n] <= _SHORT]
    if len(short) == 1 and "C" not in axes:
        axes[short[0]] = "C"
    unknown = [n for n, own in enumerate(axes) if own == "?"]
    if "T" not in axes and unknown and "X" not in axes:
        first, *others = (shape[n] for n in unknown)
        # Pictures are mostly square, and MATLAB's users put time last.
        clear = (
            1 <= len(others) <= 3
            and first not in others
            and (first > max(others) or len(others) > 1 == len(set(others)))
        )
        for n, letter in zip(
            unknown, "T" + "ZYX"[3 - len(others) :] if clear else "", strict=False
        ):
            axes[n] = letter
    elif "T" not in axes and len(unknown) == 1:
        axes[unknown[0]] = "T"
    if "?" in axes or "T" not in axes or axes.count("C") > 1:
        example = ",".join(["frames", *"zyx"[max(4 - sum(size > 1 for size in shape), 0) :]])
        raise InputError(
            f"The order of the axes of {shape} is ambiguous; name them, as in --axes {example}."
        )
    return "".join(axes)


def _channels(frames: _InOrder, colours: bool, request: Request) -> list[int]:
    """Of a colour image, those that are neither its opacity, nor empty, nor copies of another."""
    count = frames.shape[-1]
    if request.coords:
        if not all(str(own).isdigit() and 1 <= int(own) <= count for own in request.coords):
            raise InputError(
                f"--coords picks a movie's channels by their numbers, from 1 to {count}."
            )
        return [int(own) - 1 for own in request.coords]
    if not colours or count > MOST_CHANNELS:
        return list(range(count))
    some = frames[:: math.ceil(len(frames) / 4)].reshape(-1, count)[:, : 3 if count > 2 else 1]
    distinct = np.unique(some[:: len(some) // 2**16 + 1], axis=1, return_index=True)[1]
    return [int(own) for own in np.sort(distinct) if np.ptp(some[:, own])] or [0]
