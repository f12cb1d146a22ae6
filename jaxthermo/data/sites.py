"""Records with a site axis: like particles, or places of a medium, that share one clock and law."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import real_array
from jaxthermo.data.sources import Source, as_source


@dataclass(frozen=True, eq=False)
class Sites:
    """NaN marks a site as absent from a frame, and leaves the others in use."""

    values: Float[np.ndarray, "paths frames sites dim"]

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", real_array(self.values, "x"))
        if self.values.ndim != 4:
            raise InputError(
                f"x has shape {self.values.shape}; it must be (paths, frames, sites, dim)."
            )

    @property
    def count(self) -> int:
        return self.values.shape[2]

    def source(self) -> Source:
        return as_source(as_tracks(self.values))


def as_tracks(
    values: Float[np.ndarray, "paths frames sites *columns"],
) -> Float[np.ndarray, "paths*sites frames columns"]:
    """Each site is a track, and those of one path follow one another."""
    paths, frames, sites = values.shape[:3]
    return values.swapaxes(1, 2).reshape(paths * sites, frames, -1)
