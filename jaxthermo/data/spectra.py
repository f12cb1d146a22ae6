"""Spectra of a record's steps. Unlike its positions' they are nearly flat, and leak little."""

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from jaxthermo.data.sources import Block
from jaxthermo.data.stretches import ByRow, Values, bridged, covering, pieces, windows

GAP = 8

Segments = Float[np.ndarray, "segment frame columns"]


def segments(block: Block, longest: int, fewest: int, overlap: int = 1) -> tuple[ByRow, int]:
    """The first rows of about `fewest` or more equal segments, and their number of steps."""
    ends = pieces(block, GAP)
    frames = int((ends[1] - ends[0]).sum())
    length = covering(ends, min(longest, max(frames // fewest, 8)) + 1, 0.5) - 1
    length = fft.prev_fast_len(length, real=True) if length > 256 else length
    return windows(ends, length + 1, max(length // overlap, 1)), length


def steps_of(values: Values, starts: ByRow, length: int) -> Segments:
    """Less their mean over all segments; short gaps are bridged."""
    # NumPy is many times faster along contiguous frames.
    x = bridged(values).T
    steps = np.empty((len(x), x.shape[1] - 1), np.float32)
    for own, column in zip(steps, x, strict=True):
        np.subtract(column[1:], column[:-1], out=own, casting="same_kind")
    found = np.lib.stride_tricks.sliding_window_view(steps, length, axis=1).swapaxes(0, 1)[starts]
    found -= found.mean(axis=2, keepdims=True).mean(axis=0, dtype=float).astype("f4")
    return found.swapaxes(1, 2)


def transforms(steps: Segments, tapered: float) -> Complex[np.ndarray, "segment frequency columns"]:
    """Under Tukey's window, which tapers this share; white steps of variance 1 have power 1."""
    length = steps.shape[1]
    edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    window = np.sin(np.pi / 2 * np.minimum(2 * edge / (tapered * length), 1)) ** 2
    return fft.rfft(steps * (window / np.linalg.norm(window)).astype("f4")[:, None], axis=1)
