"""The lists, numbers and strings in a pickle, without running anything that it names."""

import io
import pickle
import pickletools
from typing import Any


class Inert:
    """Stands in for every class and function of a pickle, and only keeps what it is given."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # A new class each time, so that nothing which a pickle sets on one outlives it.
        return type("Inert", (Inert,), {})


def literal(raw: bytes) -> Any:
    """The pickled value, with NumPy's strings and arrays of objects as plain ones and lists."""
    for code, argument, _ in pickletools.genops(raw):
        # Either would let a few bytes claim all memory, or reach a registered class.
        if code.name.startswith("EXT") or (
            code.name.endswith("PUT") and (argument or 0) > len(raw)
        ):
            raise pickle.UnpicklingError("it holds more than plain values")
    return _plain(
        _Reader(io.BytesIO(raw), encoding="utf-8", errors="replace").load(), [8 * len(raw)]
    )


def _plain(value: Any, budget: list[int]) -> Any:
    budget[0] -= 1
    if budget[0] < 0:
        raise pickle.UnpicklingError("it refers to itself")
    if isinstance(value, list | tuple):
        return type(value)(_plain(item, budget) for item in value)
    if isinstance(value, dict):
        return {key: _plain(item, budget) for key, item in value.items()}
    if not isinstance(value, Inert):
        return value
    if isinstance(value.state, tuple) and isinstance(value.state[-1], list):
        return _plain(value.state[-1], budget)
    match value.arguments:
        case (Inert(arguments=(str(kind), *_)), data):
            data = data.arguments[0].encode("latin-1") if isinstance(data, Inert) else data
            if kind[0] in "Uiu":
                whole = int.from_bytes(data, "little", signed=kind[0] == "i")
                return data.decode("utf-32-le").rstrip("\0") if kind[0] == "U" else whole
    return None
