"""A recorded protocol, as further columns of the paths."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike
from jaxthermo.data._inputs import real_array
from jaxthermo.data.sharing import mapped
from jaxthermo.data.sources import Block, Source
from jaxthermo.data.stretches import places
from jaxthermo.data.trajectories import Trajectories

ControlLike = Float[ArrayLike, "..."] | Trajectories
Control = Float[np.ndarray, "#paths frames controls"]


def checked_control(control: ControlLike, source: Source) -> Control:
    """With a value for each frame of the source."""
    control = control.to_array() if isinstance(control, Trajectories) else control
    values, about = real_array(control, "control").astype(float), source.about
    paths = len(about.ids) if about else source.paths
    frames = int(about.frames.max()) + 1 if about else source.frames
    if frames is None:
        raise InputError("A control needs the paths all at once, not in chunks.")
    if values.ndim == 1 or (values.ndim == 2 and len(values) == frames):
        values = values.reshape(1, len(values), -1)
    values = values[..., None] if values.ndim == 2 else values
    # Tracks do not know of any empty frames after their last point.
    long = values.ndim == 3 and (values.shape[1] >= frames if about else values.shape[1] == frames)
    if not (long and len(values) in (1, paths) and values.size):
        raise InputError(
            f"control has shape {np.shape(control)}, but needs a value for each frame: "
            f"({frames},), ({frames}, k) or ({paths}, {frames}, k)."
        )
    if np.isinf(values).any():
        raise InputError("control holds an infinite value; mark missing ones with NaN.")
    return values


def control_names(control: ControlLike, count: int) -> tuple[str, ...]:
    numbered = ("λ",) if count == 1 else tuple(f"λ{i + 1}" for i in range(count))
    return getattr(control, "coordinates", ()) or numbered


def with_control(source: Source, control: Control) -> Source:
    """The controls follow the coordinates. A point without them is missing."""

    def extended(block: Block) -> Block:
        run, frames = places(block)
        own = control[block.tracks[run] * (len(control) > 1), frames]
        values = np.c_[block.values[: len(own)], own]
        values[np.isnan(own).any(axis=1)] = np.nan
        return block._replace(values=values)

    return replace(mapped(source, extended), dim=source.dim + control.shape[2])
