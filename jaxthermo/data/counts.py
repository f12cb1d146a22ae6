"""Jumps that have been counted already."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int, Real
from scipy import sparse

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike
from jaxthermo.data import _inputs


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Counts:
    """Numbers of jumps along the edges that have any, in equal slices of time.

    Attributes:
        origins: The state that each edge leaves, as an index into `labels`.
        targets: The state that it enters.
        counts: Jumps, summed over the paths.
        duration: How long each path was watched.
        paths: How many paths were watched.
        occupancy: Share of the time spent in each state, if known.
        labels: Names of the states.

    >>> jt.Counts.from_matrix([[0, 20, 10], [10, 0, 20], [20, 10, 0]], duration=30.0)
    Counts(states=3, jumps=90)
    """

    origins: Int[np.ndarray, " edges"]
    targets: Int[np.ndarray, " edges"]
    counts: Int[np.ndarray, "slices edges"]
    duration: float
    paths: int
    occupancy: Float[np.ndarray, "slices states"] | None
    labels: tuple[str, ...]

    @classmethod
    def from_matrix(
        cls,
        counts: Real[ArrayLike, "*slices states states"] | sparse.sparray | sparse.spmatrix,
        duration: float,
        *,
        paths: int = 1,
        occupancy: Float[ArrayLike, "*slices states"] | None = None,
        labels: Sequence[str] | None = None,
    ) -> Self:
        """From `counts[i, j]` jumps i → j, dense or SciPy sparse; the diagonal is ignored.

        A stack of matrices resolves time, and then needs the `occupancy`, as times or shares.
        """
        table = sparse.coo_array(
            counts if sparse.issparse(counts) else _inputs.real_array(counts, "counts")
        )
        states, values = table.shape[-1], table.data
        if table.ndim not in (2, 3) or table.shape[-2] != states:
            raise InputError(f"counts must be (states, states), or a stack of such: {table.shape}.")
        if not (np.isfinite(values) & (values >= 0) & (values == np.round(values))).all():
            raise InputError("counts must be whole numbers of jumps, not rates or probabilities.")
        slices = table.shape[0] if table.ndim == 3 else 1
        origin, target = (np.asarray(index, np.int64) for index in table.coords[-2:])
        jumps = origin != target
        keys, edge = np.unique((origin * states + target)[jumps], return_inverse=True)
        summed = np.zeros((slices, len(keys)), np.int64)
        when = table.coords[0][jumps] if table.ndim == 3 else 0 * edge
        np.add.at(summed, (when, edge), values[jumps].astype(np.int64))
        if occupancy is not None:
            occupancy = np.atleast_2d(_inputs.real_array(occupancy, "occupancy")).astype(float)
            fits = occupancy.shape == (slices, states)
            if not (fits and (occupancy >= 0).all() and occupancy.any(1).all()):
                raise InputError(f"occupancy must be {slices} × {states} times or shares.")
            occupancy = occupancy / occupancy.sum(axis=1, keepdims=True)
        elif slices > 1:
            raise InputError("Counts in slices of time need the occupancy of each state as well.")
        if labels is not None and len(set(labels)) != states:
            raise InputError(f"labels must be {states} distinct names.")
        return cls(
            origins=keys // states,
            targets=keys % states,
            counts=summed,
            duration=_inputs.positive(duration, "duration"),
            paths=_inputs.whole(paths, "paths"),
            occupancy=occupancy,
            labels=tuple(map(str, range(states) if labels is None else labels)),
        )

    def __repr__(self) -> str:
        return f"Counts(states={len(self.labels)}, jumps={self.counts.sum()})"
