"""From a solution to numbers in the user's units, with each part of their errors named."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.diagnosis import Diagnosis
from jaxthermo.dynamics.base import Langevin
from jaxthermo.dynamics.fokker_planck import is_fokker_planck
from jaxthermo.estimators import propagated
from jaxthermo.estimators.drag import dragging
from jaxthermo.estimators.irreversibility import irreversibility
from jaxthermo.estimators.jumps import master_equation
from jaxthermo.estimators.solution import BySlice, Estimate, Solution
from jaxthermo.estimators.spectral import spectral_rate
from jaxthermo.estimators.timeline import timeline
from jaxthermo.misfits.curvature import CURVATURE
from jaxthermo.misfits.tracks import UNLIKE
from jaxthermo.regression.orders import disagree, neighbour
from jaxthermo.solvers.jackknife import Folds

STATISTICAL, TIME_STEP, HIDDEN = "statistical", "time step", "hidden dissipation"
UNSEEN = "unseen transient"
# Where no current can circulate, as on a line, only the record's ends make noise, and the folds
# cannot measure it. So no error is less than this many k_B over all the data.
RESOLUTION = 0.1


class Estimates(NamedTuple):
    """The numbers of a `Fit`, with the rate's `parts`, and whether orders surely `disagree`."""

    entropy: Estimate[float]
    rate: Estimate[float]
    rate_curve: Estimate[np.ndarray]
    times: Float[np.ndarray, " times"]
    error_budget: Mapping[str, float]
    rate_by_order: Mapping[int, Estimate[float]]
    parts: Estimate[np.ndarray]
    disagree: bool
    spectral: Estimate[float] | None
    irreversibility: Estimate[float] | None


def with_errors(diagnosis: Diagnosis, solution: Solution) -> Estimates:
    paths, averages, own = diagnosis.paths, solution.selection.averages, solution.production
    folds, time = averages.folds, timeline(averages.bins.times, paths)
    duration = time.quadrature.sum() * paths.unit
    mean, least = time.quadrature / duration, RESOLUTION / paths.count / duration
    estimate = partial(_estimate, folds, diagnosis.steady)

    by_order = solution.by_order if paths.sampled else {}
    means = {p: production.total @ mean for p, production in by_order.items()}
    nearby = by_order[neighbour(by_order, solution.order)] if by_order else own
    shifts = {TIME_STEP: nearby.value - own.value, **solution.systematic}
    shifts |= {cause: share * own.value for cause, share in solution.relative.items()}
    steps = diagnosis.record.unit / paths.unit
    for cause, misfit in diagnosis.record.misfits.items():
        shifts[cause] = misfit.shift(own.value * steps) / steps
    if diagnosis.steady and diagnosis.transient:
        shifts[UNSEEN] = _unseen_transient(diagnosis, solution)

    def rate_with(shifts: Mapping[str, BySlice]) -> tuple[Estimate[float], np.ndarray]:
        rows = np.array([np.broadcast_to(shift, len(mean)) for shift in shifts.values()])
        return estimate(own.total @ mean, rows @ mean, least), rows

    spectral = None
    if (
        diagnosis.steady
        and isinstance(diagnosis.dynamics, Langevin)
        and diagnosis.dynamics.is_closed
    ):
        spectral = spectral_rate(diagnosis.record)
        if _is_bounded_by_spectrum(diagnosis, solution):
            gap = _excess(spectral, rate_with({TIME_STEP: shifts[TIME_STEP]})[0])
            missing = max(gap**2 - rate_with(shifts)[0].systematic ** 2, 0)
            shifts[HIDDEN] = np.sqrt([missing]) * paths.unit
    rate, rows = rate_with(shifts)
    arrow = rate if diagnosis.steady else None
    if (
        arrow
        and isinstance(diagnosis.dynamics, Langevin)
        and (found := irreversibility(diagnosis, solution))
    ):
        (production, moved), value = found, found[0].value
        moved += [
            own.shift(value * steps) / steps
            for cause, own in diagnosis.record.misfits.items()
            if cause not in (UNLIKE, CURVATURE)
        ]
        dragged = dragging(diagnosis, solution) * paths.inertial
        arrow = estimate(production.raised(dragged).total @ mean, np.array(moved) @ mean, least)
    budget = zip(shifts, np.abs(rows @ mean).tolist(), strict=True)
    parts, others = ((solution.by_edge or p).parts.swapaxes(1, 2) @ mean for p in (own, nearby))
    return Estimates(
        entropy=Estimate(*(part * float(duration) for part in rate)),
        rate=rate,
        rate_curve=estimate(
            time.curve(own.total) / paths.unit, time.curve(rows) / paths.unit, least
        ),
        times=(paths.origin + time.times) * paths.unit,
        error_budget={STATISTICAL: rate.stderr}
        | {cause: size for cause, size in budget if size > 1e-12 * rate.stderr},
        rate_by_order={
            p: estimate(means[p], (means[neighbour(means, p)] - means[p])[:1], least) for p in means
        },
        parts=estimate(parts, (others - parts)[:1], 0.0),
        disagree=bool(means) and disagree(means, solution.order, folds),
        spectral=spectral,
        irreversibility=arrow,
    )


def _estimate(
    folds: Folds,
    steady: bool,
    replicas: Float[np.ndarray, " rows *shape"],
    shifts: Float[np.ndarray, " cause *shape"],
    least: float,
) -> Estimate:
    value, error = replicas[0], np.maximum(folds.stderr_of_square(replicas), least)
    if not steady:
        # A protocol's entropy errs by a factor rather than by an amount, so one that came out
        # low seems too sure. This reaches the upper limit, and fades where there is no signal.
        error = error * (1 + error * value.clip(0) / (value**2 + 4 * error**2 + 1e-300))
    # Where no current can circulate, only rounding is left.
    parts = (
        own * (abs(own) > 1e-12 * error) + 0
        for own in (value, error, np.linalg.norm(shifts, axis=0))
    )
    return Estimate(*(part if np.ndim(part) else float(part) for part in parts))


def _unseen_transient(diagnosis: Diagnosis, solution: Solution) -> BySlice:
    """A transient too weak to be seen may still dissipate, so the error reaches towards it."""
    assert diagnosis.transient is not None
    route = propagated if isinstance(diagnosis.dynamics, Langevin) else master_equation
    if not (found := route.propagate(diagnosis, solution.order)):
        return np.zeros(1)
    averages = diagnosis.transient.selection.averages
    quadrature = timeline(averages.bins.times, diagnosis.paths).quadrature
    steady = solution.production.total[:, 0]
    transient = found.by_order[solution.order].total @ quadrature / quadrature.sum()
    errors = [averages.folds.stderr_of_square(own) for own in (transient, steady)]
    wider = max(errors[0] ** 2 - errors[1] ** 2, 0)
    return np.sqrt([max(transient[0] - steady[0], 0) ** 2 + wider / 2])


def _is_bounded_by_spectrum(diagnosis: Diagnosis, solution: Solution) -> bool:
    """That holds only for the whole rate of a Gaussian record."""
    smoothing = diagnosis.correction
    curved = smoothing.fit.force if smoothing else solution.selection.is_curved("drift")
    plain = is_fokker_planck(diagnosis.dynamics) and not diagnosis.paths.sample.frequencies.any()
    # The spectrum reads the same damaged frames.
    recalls = diagnosis.memory and (diagnosis.memory.fit.force or diagnosis.paths.inertial)
    return plain and not (curved or recalls) and diagnosis.record.is_testable


def _excess(spectral: Estimate[float], rate: Estimate[float]) -> float:
    """By how much the spectrum's rate is the higher, if surely. The systematic error reaches it."""
    gap, error = spectral.value - rate.value, np.hypot(spectral.stderr, rate.stderr)
    slack = max(3 * error, 0.05 * spectral.value) + rate.systematic + spectral.systematic
    return gap if gap > slack else 0.0
