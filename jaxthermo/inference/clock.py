"""Decide whether tracks form an ensemble in time, and integrate over that time."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from jaxthermo.data.layout import has_ensemble

_MOST_TIMES = 4096


def steady_by_design(
    counts: np.ndarray,
    firsts: np.ndarray,
    lasts: np.ndarray,
    stationary: bool | None,
    clock: str | None,
) -> tuple[bool, str]:
    """Whether all time must be pooled, and the reason if the user did not ask for it."""
    if stationary is not None:
        return stationary, ""
    if not has_ensemble(counts):
        return (
            True,
            "Too few comparable tracks to follow an ensemble, so a steady state is assumed.",
        )
    firsts = firsts[counts > 0]
    late = firsts > firsts.min() + 0.05 * (lasts.max() - firsts.min())
    if clock is None and late.mean() > 0.2:
        return True, (
            "Tracks start at different times, so they are pooled as a steady state; to resolve "
            "time, choose a clock (--clock absolute, or --clock track)."
        )
    return False, ""


class Timeline(NamedTuple):
    """How values at the slices become a curve and a total. Times are in frames.

    Attributes:
        slices: Time of each slice.
        quadrature: Weights that integrate over each track's span, averaged over the tracks.
        times: Where the curve is reported.
        tracks: Number of tracks.
    """

    slices: np.ndarray
    quadrature: np.ndarray
    times: np.ndarray
    tracks: int

    def curve(self, values: np.ndarray) -> np.ndarray:
        """`(replica, slice)` values at `times`."""
        return np.stack([np.interp(self.times, self.slices, row) for row in values])


def timeline(slices: np.ndarray, firsts: np.ndarray, lasts: np.ndarray) -> Timeline:
    """The timeline of tracks that run from `firsts` to `lasts`."""
    span = lasts.max() - firsts.min()
    count = int(min(max(np.ceil(span), 1), _MOST_TIMES)) + 1
    times = np.linspace(firsts.min(), lasts.max(), count)
    if len(slices) == 1:
        return Timeline(slices, np.array([np.mean(lasts - firsts)]), times, len(firsts))
    # Cubic where slices are even, so that coarse frames do not limit the order.
    even = np.allclose(np.diff(slices), slices[1] - slices[0])
    degree = min(3, len(slices) - 1) if even else 1
    area = make_interp_spline(slices, np.eye(len(slices)), degree).antiderivative()

    def mean_area(ends: np.ndarray) -> np.ndarray:
        values, counts = np.unique(ends, return_counts=True)
        parts = range(0, len(values), 10_000)
        areas = [counts[i : i + 10_000] @ area(values[i : i + 10_000]) for i in parts]
        return np.sum(areas, axis=0) / len(ends)

    return Timeline(slices, mean_area(lasts) - mean_area(firsts), times, len(firsts))
