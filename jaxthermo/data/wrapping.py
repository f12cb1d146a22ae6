"""Notice a coordinate that wraps round like an angle."""

from collections.abc import Sequence

import numpy as np

_MAX_POINTS = 2**22
_USUAL_PERIODS = (2 * np.pi, np.pi, 360.0, 180.0, 1.0)


def wrapping_warnings(
    values: np.ndarray, follows: np.ndarray, names: Sequence[str]
) -> tuple[str, ...]:
    """A sentence for each coordinate whose steps are short but for leaps across its whole range.

    Args:
        values: `(points, dim)` coordinates.
        follows: `(points,)` true where a point is the next frame of the one before.
        names: The coordinates' names.
    """
    values, follows = values[:_MAX_POINTS], np.asarray(follows[1:_MAX_POINTS], bool)
    if not follows.any():
        return ()
    warnings = []
    for axis in range(values.shape[1]):
        coordinate = np.asarray(values[:, axis], float)
        extent = np.ptp(coordinate)
        steps = np.abs(np.diff(coordinate))[follows]
        leaps = np.count_nonzero(steps > 0.75 * extent)
        # Wide but unwrapped steps would fill the middle of the range before they reached its end.
        middling = np.count_nonzero(steps > 0.5 * extent) - leaps
        short = 0 < np.median(steps) < 0.2 * extent
        if short and leaps > 2 * middling:
            period = next((p for p in _USUAL_PERIODS if 0.93 * p < extent < 1.001 * p), extent)
            warnings.append(
                f"Coordinate {names[axis] if names else axis + 1} seems to wrap like an angle: "
                f"{leaps:,} of its steps leap across its whole range. If so, the result is wrong "
                f"until you give the period (--period, about {period:.10g})."
            )
    return tuple(warnings)
