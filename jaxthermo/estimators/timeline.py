"""Integrate over the time that the tracks cover."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxthermo.estimators.solution import BySlice, Production
from jaxthermo.records.base import ByTrack, Paths
from jaxthermo.regression.orders import ByOrder
from jaxthermo.regression.selection import Measurement

_MOST_TIMES = 4096


class Timeline(NamedTuple):
    """How values at the slices become a curve and a total. Times are in frames.

    Attributes:
        slices: Time of each slice.
        quadrature: Weights that integrate over each track's span, averaged over the tracks.
        times: Where the curve is reported.
    """

    slices: BySlice
    quadrature: BySlice
    times: Float[np.ndarray, " times"]

    def curve(
        self, values: Float[np.ndarray, "replica slice"]
    ) -> Float[np.ndarray, "replica times"]:
        rows = [np.interp(self.times, self.slices, row) for row in values]
        return np.reshape(rows, (-1, len(self.times)))


def timeline(slices: BySlice, paths: Paths) -> Timeline:
    firsts, lasts = paths.firsts, paths.lasts
    span = lasts.max() - firsts.min()
    count = int(min(max(np.ceil(span / paths.substeps), 1), _MOST_TIMES)) + 1
    times = np.linspace(firsts.min(), lasts.max(), count)
    if len(slices) == 1:
        return Timeline(slices, np.array([np.mean(lasts - firsts)]), times)
    # Cubic where slices are even, so that coarse frames do not limit the order.
    even = np.allclose(np.diff(slices), slices[1] - slices[0])
    degree = min(3, len(slices) - 1) if even else 1
    area = scipy.interpolate.make_interp_spline(
        slices, np.eye(len(slices)), degree
    ).antiderivative()

    def mean_area(ends: ByTrack) -> BySlice:
        values, counts = np.unique(ends, return_counts=True)
        parts = range(0, len(values), 10_000)
        areas = [counts[i : i + 10_000] @ area(values[i : i + 10_000]) for i in parts]
        return np.sum(areas, axis=0) / len(ends)

    return Timeline(slices, mean_area(lasts) - mean_area(firsts), times)


def totals(by_order: Mapping[int, Production], measurement: Measurement, paths: Paths) -> ByOrder:
    """The replicas of a path's mean entropy."""
    quadrature = timeline(measurement.averages.bins.times, paths).quadrature
    return {order: production.total @ quadrature for order, production in by_order.items()}
