"""The second route, for few repeats: fit the dynamics and the start, and carry the density on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo.pipeline.dynamics import Data, Dynamics
from jaxthermo.pipeline.orders import usual
from jaxthermo.pipeline.timeline import timeline
from jaxthermo.pipeline.values import (
    Contest,
    Doubts,
    F,
    Forecast,
    P,
    Production,
    Selection,
    Solution,
)
from jaxthermo.solvers.jackknife import Folds

# With more paths than this the currents alone are as good, and they assume less.
_MOST_PATHS = 50_000
# How rarely a steady ensemble may pass for a transient, by either sign.
_CHANCE, _SURE_ODDS = 1e-3, 3.0
# Standard errors by which the currents must win before the rate begins to follow them.
_SURE = 3.0


@progress("Carrying the density forward")
def forecast(
    paths: P, selection: Selection, dynamics: Dynamics[Data, P, F], order: int = 0
) -> Forecast | None:
    """None where it is not wanted, or the data do not allow it."""
    options, bins = selection.plan.options, selection.averages.bins
    wanted = options.propagate
    if wanted is None:
        free = options.leaves_model_open and options.time_functions is None
        wanted = free and paths.count <= _MOST_PATHS
    found = None
    if wanted and len(bins.times) > 3 and not (paths.adjoin or bins.skipped.any()):
        order = order or usual(dynamics.orders(paths, selection), options)
        found = dynamics.forecast(paths, selection, order)
    if options.propagate and found is None:
        raise InputError(
            "propagate=True needs repeats of a transient that start together from a spread of "
            "states, with a constant D and few enough coordinates or states; leave it unset."
        )
    return found


def blend(
    paths: P,
    solution: Solution[F],
    resolved: Selection,
    found: Forecast | None,
    dynamics: Dynamics[Data, P, F],
) -> Solution[F]:
    """Both routes, weighted by held-out loss. `resolved` is the selection before any pooling."""
    if found and len(solution.selection.averages.bins.times) == 1:
        return _doubting_steadiness(paths, solution, resolved, found)
    if found and found.order != solution.order:
        found = forecast(paths, solution.selection, dynamics, solution.order)
    if found is None:
        return solution
    compared = dynamics.contest(paths, solution, found)
    share, error = compared.share, compared.error
    models = {
        name: f"propagated from {found.model}" + f"; {share:.0%} of {text}" * (share >= 0.005)
        for name, text in solution.models.items()
        if name != "diffusion"
    }
    # Shrinking helps the fields and biases the rate, which follows the currents only as far as
    # they surely see something that the model lacks.
    missed = compared.gains - compared.luck
    weight = 0.0
    if missed > _SURE * error > 0:
        weight = (
            min(missed / error / _SURE - 1, 1)
            * missed
            / max(compared.distance - compared.noise, missed)
        )
    production = {
        p: Production(
            *(
                (1 - weight) * a + weight * b
                for a, b in zip(found.production[p], direct, strict=True)
            )
        )
        for p, direct in solution.production.items()
    }
    gap = solution.production[solution.order].total[0] - found.production[solution.order].total[0]
    doubts = np.r_[(1 - weight) * found.doubts, np.sqrt(weight * (1 - weight)) * gap[None]]
    return replace(
        solution,
        fields=dynamics.blended(solution, found, share),
        models={**solution.models, **models},
        production=production,
        doubts=doubts,
        propagated=1 - share,
    )


def _doubting_steadiness(
    paths: P, solution: Solution[F], resolved: Selection, found: Forecast
) -> Solution[F]:
    """A transient too weak to be seen may still dissipate, so the error reaches towards it."""
    folds, quadrature = (
        resolved.averages.folds,
        timeline(resolved.averages.bins.times, paths).quadrature,
    )
    steady = solution.production[solution.order].total[:, 0]
    transient = found.production[found.order].total @ quadrature / quadrature.sum()
    wider = max(folds.stderr_of_square(transient) ** 2 - folds.stderr_of_square(steady) ** 2, 0)
    doubt = np.sqrt(max(transient[0] - steady[0], 0) ** 2 + wider / 2)
    return replace(solution, doubts=np.array([[doubt]]))


def batch(folds: Folds, others: Sequence[int]) -> Int[np.ndarray, " model"]:
    """The replica behind each of the models that are carried forward together.

    First come the replicas that suit the fields, then the generous ones that suit the rate, and
    then the generous fit at each of the `others` orders.
    """
    return np.r_[np.tile(np.arange(len(folds.shares) + 1), 2), np.zeros(len(others), int)]


def production_of(
    amplitudes: Float[np.ndarray, "model step part amplitudes"],
    reading: Float[np.ndarray, "slice step"],
    folds: Folds,
    order: int,
    others: Sequence[int],
) -> tuple[dict[int, Production], Doubts]:
    """From the amplitudes of a `batch`, whose squares sum to the rate."""
    count, rates = len(folds.shares) + 1, reading @ (amplitudes**2).sum(axis=3)
    plain, generous, rest = np.split(rates, [count, 2 * count])
    joined = amplitudes[count : 2 * count].reshape(count, reading.shape[1], -1)
    best = Production(folds.debiased(generous), folds.crossed(joined, joined) @ reading.T)
    found = {order: best} | {
        p: best._replace(parts=best.parts + own - generous[0])
        for p, own in zip(others, rest, strict=True)
    }
    # The truth need not lie nearer to either prior's answer.
    return found, (best.parts - folds.debiased(plain))[:1].sum(axis=2) / 2


def contest(
    folds: Folds,
    route: Float[np.ndarray, "replica slice *block features outputs"],
    direct: Float[np.ndarray, "replica slice *block features outputs"],
    gram: Float[np.ndarray, "fold slice *block features features"],
    residuals: Float[np.ndarray, "fold slice *block features outputs"],
) -> Contest:
    """Of a field under a quadratic loss, given what each fold leaves unexplained by the `route`."""
    gap, axes = direct - route, tuple(range(1, route.ndim))
    pulled = gram.sum(axis=0) @ (gap[1:] - gap[0])
    gains = (gap[1:] * residuals).sum(axis=axes)
    return Contest(
        gains=float(gains.sum()),
        error=folds.stderr_of_sum(gains),
        distance=float((gap[1:] * (gram @ gap[1:])).sum()),
        luck=float((1 - folds.shares) @ (pulled * (route[0] - route[1:])).sum(axis=axes)),
        noise=float((1 - folds.shares) @ (pulled * (gap[1:] - gap[0])).sum(axis=axes)),
    )


def has_changed(
    odds: float,
    start: Float[np.ndarray, " features"],
    pooled: Float[np.ndarray, "features features"],
    count: float,
) -> bool:
    """Whether the dynamics surely change, or the start surely differs from the mean over time.

    Args:
        odds: The log odds that the dynamics change.
        start: The mean of some features, the first a constant, over `count` paths.
        pooled: Their Gram matrix over all time.
    """
    shift, spread = (start - pooled[0])[1:], (pooled - np.outer(pooled[0], pooled[0]))[1:, 1:]
    surprise = count * shift @ np.linalg.pinv(spread, 1e-8) @ shift
    return bool(odds > _SURE_ODDS or special.chdtrc(len(shift), max(surprise, 0)) < _CHANCE)
