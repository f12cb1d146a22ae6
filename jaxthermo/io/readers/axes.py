"""Tell which axis of an array holds the paths, the frames and the coordinates.

An order is a list with one of those names for each axis, or "" for an axis of length 1.
"""

import numpy as np
from jaxtyping import Shaped

from jaxthermo._errors import InputError
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.variables import AnyArray

_AXES = ("paths", "frames", "dim")


def order_of(
    array: AnyArray, request: Request, *, one_coordinate: bool, frames: int | None
) -> list[str]:
    """The order that the user gave, or else a guess; `frames` is their number, if known."""
    if request.axes:
        return axis_names(request.axes, array.shape)
    shape = array.shape
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    if len(axes) > 3:
        raise InputError(f"An array of shape {shape} has too many axes; save one of three at most.")
    if len(axes) == 2 and (request.track or (request.time is not None and frames is None)):
        time = max(axes, key=lambda axis: shape[axis])  # Columns were named, so it is a table.
    else:
        time = _time_axis(array, [a for a in axes if shape[a] == frames] or axes, request.jumps)
    order, rest = [""] * len(shape), [axis for axis in axes if axis != time]
    order[time] = "frames"
    if len(rest) == 2:
        first, last = rest
        swapped = shape[first] <= 3 < shape[last] and (time != 1 or shape[last] > 16)
        order[first], order[last] = ("dim", "paths") if swapped else ("paths", "dim")
    elif rest:
        leads = rest[0] < time and (shape[rest[0]] > 3 or request.jumps or len(shape) == 3)
        order[rest[0]] = "paths" if one_coordinate or leads else "dim"
    return order


def arranged(arrays: list[AnyArray], order: list[str]) -> Shaped[np.ndarray, "paths frames dim"]:
    """The arrays side by side as coordinates."""
    names = [name for name in order if name] + [name for name in _AXES if name not in order]
    shape = [size for size, name in zip(arrays[0].shape, order, strict=True) if name]
    shape += [1] * (3 - len(shape))
    parts = [array.reshape(shape).transpose(list(map(names.index, _AXES))) for array in arrays]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)


def axis_names(text: str, shape: tuple[int, ...]) -> list[str]:
    """The order that `--axes` gives to an array of this shape."""
    given = [name.strip().casefold() for name in text.split(",")]
    places = [axis for axis, size in enumerate(shape) if size > 1 or len(given) == len(shape)]
    if not len(places) == len(given) == len({*given} & {*_AXES}) or "frames" not in given:
        raise InputError(f"--axes must name each axis of {shape} as one of {', '.join(_AXES)}.")
    named = dict(zip(places, given, strict=True))
    return [named.get(axis, "") for axis in range(len(shape))]


def _time_axis(array: AnyArray, axes: list[int], states: bool) -> int:
    """The axis along which neighbours differ least; the usual one wins a close contest."""
    usual = 1 if array.ndim == 3 or states else 0

    def roughness(axis: int) -> tuple[float, bool]:
        spread = [slice(None, None, size // 60 + 1) for size in array.shape]
        spread[axis] = slice(500)
        steps = np.abs(np.diff(array[tuple(spread)].astype(float), axis=axis))
        steps = steps[np.isfinite(steps)]
        size = np.mean(steps > 0 if states else steps) if steps.size else np.inf
        return float(size) * (0.7 if axis == usual else 1), axis != usual

    long = [a for a in axes if array.shape[a] > 4 or (a == usual and array.ndim == 3)]
    return min(long or axes, key=roughness)
