"""Body parts of animals as a table: the parts are one system, and each animal is a track."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxthermo._shapes import RowInts
from jaxthermo.io.readers.request import Request
from jaxthermo.io.readers.table import Table, listed


def pose_table(
    source: str,
    animals: tuple[RowInts, Sequence[str]],
    frames: np.ndarray,
    parts: Sequence[str],
    points: Float[np.ndarray, "rows parts axes"],
    scores: Float[np.ndarray, "rows parts"] | None,
    request: Request,
) -> Table:
    """A part that is never seen is left out, since it would make a gap of every frame."""
    codes, names = animals
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    columns = {"frame": frames, "individual": pd.Categorical.from_codes(codes, list(names))}
    confidences: dict[int, int] = {}
    axes, unseen = [], []
    for index, part in enumerate(parts):
        own = list(range(len(columns), len(columns) + points.shape[2]))
        columns |= {f"{part} {a}": v for a, v in zip("xyz", points[:, index].T, strict=False)}
        seen = np.isfinite(points[:, index]).all(axis=1)
        if scores is not None:
            confidences |= dict.fromkeys(own, len(columns))
            columns[f"{part} likelihood"] = scores[:, index]
            seen &= ~(scores[:, index] < request.min_likelihood)
        axes += own if seen.any() else []
        unseen += [] if seen.any() else [part]
    table = Table.from_columns(columns, confidences=confidences)
    # The bare axis names a column too, as long as there is one part.
    table.header.append([name.rpartition(" ")[2] for name in columns])
    table.names = list(columns)
    if axes and unseen and not request.coords:
        table.warnings.append(f"Left out {listed(unseen)}, never seen with confidence.")
    axes = axes or [
        column for column in range(2, len(columns)) if column not in confidences.values()
    ]
    return table.declare(source, frame=[0], time=[], track=[1], coords=axes, dummy=[], unit=[])
