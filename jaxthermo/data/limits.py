"""Sizes past which input is refused at once."""

from jaxthermo._errors import InputError

MAX_DIMENSION = 512
# Of a table, as in Excel. Its columns may be more only if they are chosen, or are paths.
MAX_COLUMNS, MAX_CHOSEN_COLUMNS = 2**14, 2**17
MAX_STATES = 1_000_000
# Differences of such numbers are still exact as floats.
MAX_FRAME = 4 * 10**15
MAX_CYCLES = 10_000_000
_MAX_DENSE_VALUES = 2**30


def require_coordinates(count: int, name: str) -> None:
    """Refuse so many coordinates that they are probably frames."""
    if count > MAX_DIMENSION:
        raise InputError(
            f"{name} has {count} coordinates, over the limit of {MAX_DIMENSION}; the last axis "
            "must hold the coordinates, so paths in one dimension are (paths, frames, 1)."
        )


def require_dense(tracks: int, frames: int, points: int) -> None:
    """Refuse an array over all tracks and frames that would be huge and almost empty."""
    if tracks * frames > max(_MAX_DENSE_VALUES, 4 * points):
        raise InputError(
            f"An array of {tracks:,} tracks by {frames:,} frames would be huge and almost empty; "
            "time the tracks from their own starts with aligned(), or work with totals."
        )
