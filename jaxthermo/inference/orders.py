"""Choose the order of the stencil, and turn the rates of all orders into estimates."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.inference.clock import Timeline
from jaxthermo.inference.results import Estimate
from jaxthermo.solvers.jackknife import Folds

USUAL_ORDER = 2
FEWEST_FOLDS = 4
# Where no current can circulate, as on a line, only the record's ends make noise, and the folds
# cannot measure it. So no error is less than this many k_B over all the data.
_RESOLUTION = 0.1

# For each order, the rate per frame as `(replica, slice)`.
Rates = Mapping[int, np.ndarray]


def occupied_folds(pairs: np.ndarray, adjoin: bool) -> tuple[np.ndarray, np.ndarray, Folds]:
    """The folds that hold any `pairs`, the replica that leaves out each fold, and their shares."""
    used = np.flatnonzero(pairs)
    if len(used) < FEWEST_FOLDS:
        raise InputError(
            f"There are too few frames for an error bar: {int(pairs.sum())} steps between "
            "consecutive frames. Give at least 64 in one path, or at least 8 paths."
        )
    return used, np.cumsum(pairs > 0) * (pairs > 0), Folds(pairs[used] / pairs.sum(), adjoin)


def supported(weights: Mapping[int, np.ndarray]) -> list[int]:
    """The orders for which enough folds have enough samples, given `(fold, bin)` numbers."""
    totals = {order: weight.sum(axis=1) for order, weight in weights.items()}
    return [
        order
        for order, total in totals.items()
        if np.count_nonzero(total) >= FEWEST_FOLDS and total.sum() >= totals[1].sum() / 10
    ]


def require(order: int | None, available: list[int]) -> None:
    """Refuse an order that was asked for and cannot be had."""
    if order is not None and order not in available:
        raise InputError(
            f"These data do not support order {order}, which needs longer runs of consecutive "
            f"frames and more of them; they support {', '.join(map(str, available))}."
        )


def settle(rates: Rates, timeline: Timeline, folds: Folds) -> int:
    """From order 2, go up while that changes the result both surely and noticeably."""
    order = nearest(rates, USUAL_ORDER)
    while order + 1 in rates:
        total, higher = (rates[p] @ timeline.quadrature for p in (order, order + 1))
        noticeable = abs(higher[0] - total[0]) > 0.3 * folds.stderr(total)
        if not (noticeable and disagrees(rates, order, timeline, folds)):
            break
        order += 1
    return order


def disagrees(rates: Rates, order: int, timeline: Timeline, folds: Folds) -> bool:
    """Whether the neighbouring order differs by more than the noise of that difference."""
    change = (rates[neighbour(rates, order)] - rates[order]) @ timeline.quadrature
    return bool(abs(change[0]) > 3 * folds.stderr(change))


def nearest(orders: Iterable[int], order: int) -> int:
    """The available order closest to `order`; the lower of two."""
    return min(orders, key=lambda option: (abs(option - order), option))


def neighbour(orders: Iterable[int], order: int) -> int:
    """The closest other order, the higher of two; `order` itself if there is no other."""
    return min(orders, key=lambda option: (option == order, abs(option - order), -option))


def estimate(
    replicas: Mapping[int, np.ndarray], order: int, folds: Folds, least_error: float = 0.0
) -> Estimate:
    """The value at `order`; its neighbour gives the systematic error."""
    own = replicas[order]
    other = replicas[neighbour(replicas, order)]
    parts = own[0], np.maximum(folds.stderr(own), least_error), abs(other[0] - own[0])
    return Estimate(*(part if np.ndim(part) else float(part) for part in parts))


def estimates(
    rates: Rates, order: int, timeline: Timeline, folds: Folds, *, dt: float, origin: float
) -> dict[str, Any]:
    """The numerical part of a `Fit`."""
    duration, least = timeline.quadrature.sum() * dt, _RESOLUTION / timeline.tracks
    totals = {p: values @ timeline.quadrature for p, values in rates.items()}
    means = {p: total / duration for p, total in totals.items()}
    curves = {p: timeline.curve(values) / dt for p, values in rates.items()}
    return {
        "entropy": estimate(totals, order, folds, least),
        "rate": estimate(means, order, folds, least / duration),
        "rate_curve": estimate(curves, order, folds, least / duration),
        "times": (origin + timeline.times) * dt,
        "rate_by_order": {p: estimate(means, p, folds, least / duration) for p in rates},
    }


def filled(values: np.ndarray, supported: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`(replica, slice, ...)` with each slice that has no data taken from the nearest that has."""
    if supported.all():
        return values
    known = np.flatnonzero(supported)
    return values[:, known[np.abs(times[:, None] - times[known]).argmin(axis=1)]]
