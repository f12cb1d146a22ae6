"""Pairs of particles within some range of each other, from a k-d tree."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import cKDTree

Box = Float[np.ndarray, " dim"]
Places = Float[np.ndarray, "*rows dim"]


class Pairs(NamedTuple):
    """Each once, with the way from the first to the second."""

    first: Int[np.ndarray, " pairs"]
    second: Int[np.ndarray, " pairs"]
    apart: Float[np.ndarray, "pairs dim"]


def shortest(ways: Places, box: Box) -> Places:
    """To the nearest image. A side of 0 is open."""
    return ways - _images(ways, box, np.rint) if box.any() else ways


def wrapped(x: Places, box: Box) -> Places:
    if not box.any():
        return x
    inside = x - _images(x, box, np.floor)
    # Rounding may leave a number on the far side, or just outside the near one.
    inside[(box > 0) & ((inside < 0) | (inside >= box))] = 0
    return inside


def _images(x: Places, box: Box, rounded: np.ufunc) -> Places:
    """NumPy is several times slower along a short last axis, so a cube's side is one number."""
    sides = box if np.ptp(box) else box[0]
    found = x / np.where(sides, sides, 1)
    return np.multiply(rounded(found, out=found), sides, out=found)


def tree_of(x: Places, box: Box) -> cKDTree:
    sides = box if box.any() else None
    return cKDTree(wrapped(x, box), compact_nodes=False, balanced_tree=False, boxsize=sides)


def pairs_within(
    x: Places, reach: float, box: Box, frames: Int[np.ndarray, " rows"] | None = None
) -> Pairs:
    """Of the same frame, if the rows come from several `frames`."""
    if frames is None or not np.ptp(frames):
        tree = tree_of(x, box)
    else:
        # One tree serves all frames, which lie far apart along one more axis.
        apart = 2 * max(reach, box.max(), 0 if box.all() else np.ptp(x, axis=0).max())
        tree = tree_of(np.c_[x, frames * apart], np.r_[box, 0])
    first, second = tree.query_pairs(reach, output_type="ndarray").astype(np.int32).T
    return Pairs(first, second, shortest(x.take(second, 0) - x.take(first, 0), box))


def padded(rows: np.ndarray, least: int) -> np.ndarray:
    """With zeros up to a power of two, so that few shapes are compiled."""
    size = max(1 << (len(rows) - 1).bit_length(), least)
    found = np.zeros((size, *rows.shape[1:]), "f4" if rows.dtype.kind == "f" else "i4")
    found[: len(rows)] = rows
    return found
