"""Compare the orders of stencil."""

from collections.abc import Iterable, Mapping

from jaxtyping import Float
from numpy import ndarray

from jaxthermo._errors import InputError
from jaxthermo.options import Options
from jaxthermo.solvers.jackknife import Folds

# The first is biased on most records, and each higher one is noisier.
_USUAL_ORDER = 2

# For each order, a quantity's replicas.
ByOrder = Mapping[int, Float[ndarray, "replica ..."]]


def usual(orders: Iterable[int], options: Options) -> int:
    """The order at which models are first chosen."""
    return nearest(orders, options.order or _USUAL_ORDER)


def nearest(orders: Iterable[int], order: int) -> int:
    """The available order closest to `order`; the lower of two."""
    return min(orders, key=lambda option: (abs(option - order), option))


def neighbour(orders: Iterable[int], order: int) -> int:
    """The closest other order, the higher of two; `order` itself if there is no other."""
    return min(orders, key=lambda option: (option == order, abs(option - order), -option))


def disagree(totals: ByOrder, order: int, folds: Folds) -> bool:
    """Whether the neighbouring order differs by more than the noise of that difference."""
    change = totals[neighbour(totals, order)] - totals[order]
    return bool(abs(change[0]) > 3 * folds.stderr(change))


def _is_enough(totals: ByOrder, order: int, folds: Folds) -> bool:
    """Whether a higher order would not change the result noticeably."""
    change = totals.get(order + 1, totals[order])[0] - totals[order][0]
    return bool(abs(change) <= 0.3 * folds.stderr(totals[order]))


def settle(totals: ByOrder, folds: Folds) -> int:
    """From the usual order, go up while that changes the result both surely and noticeably."""
    order = nearest(totals, _USUAL_ORDER)
    while not _is_enough(totals, order, folds) and disagree(totals, order, folds):
        order += 1
    return order


def require_supported(orders: list[int], options: Options) -> None:
    if options.order not in (None, *orders):
        raise InputError(
            f"These data do not support order {options.order}, which needs longer runs of "
            f"consecutive frames and more of them; they support {', '.join(map(str, orders))}."
        )
