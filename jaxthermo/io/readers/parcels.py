"""What one host has read of a file, as plain arrays that can travel to the others."""

import json
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from jaxthermo._hosts import Arrays, in_turns
from jaxthermo.data.events import Events
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.io.readers.finish import Data

# A file's data, and the periods that it states.
Content = tuple[Data, dict[str, float]]


def shared(reads: Sequence[Callable[[], Content]]) -> list[Content]:
    """The content of every file, of which this host reads only its share."""
    return [_unpacked(parcel) for parcel in in_turns(partial(_packed, read) for read in reads)]


def _packed(read: Callable[[], Content]) -> Arrays:
    data, periods = read()
    own_fields = {field.name: getattr(data, field.name) for field in fields(data)}
    arrays = {name: own for name, own in own_fields.items() if isinstance(own, np.ndarray)}
    rest = {name: own for name, own in own_fields.items() if name not in arrays}
    text = json.dumps([isinstance(data, Events), list(arrays), rest, periods])
    return np.frombuffer(text.encode(), np.uint8), *arrays.values()


def _unpacked(parcel: Arrays) -> Content:
    events, names, rest, periods = json.loads(parcel[0].tobytes())
    given: dict[str, Any] = {
        name: tuple(own) if isinstance(own, list) else own for name, own in rest.items()
    }
    given |= zip(names, parcel[1:], strict=True)
    return (Events if events else Trajectories)(**given), periods
