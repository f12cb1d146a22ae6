"""From the production at every order to numbers with their errors, in the user's units."""

import numpy as np
from jaxtyping import Float

from jaxthermo.currents.schemes import Scheme
from jaxthermo.pipeline.dynamics import Dynamics
from jaxthermo.pipeline.orders import ByOrder, disagree, neighbour, usual
from jaxthermo.pipeline.timeline import timeline
from jaxthermo.pipeline.values import Doubts, Estimate, Estimates, Paths, Selection, Solution
from jaxthermo.solvers.averages import average

# Where no current can circulate, as on a line, only the record's ends make noise, and the folds
# cannot measure it. So no error is less than this many k_B over all the data.
_RESOLUTION = 0.1


def estimate(paths: Paths, solution: Solution, dynamics: Dynamics) -> Estimates:
    """The systematic error is the distance to the neighbouring order."""
    averages, order = solution.rated.averages, solution.order
    folds, time = averages.folds, timeline(averages.bins.times, paths)
    duration = time.quadrature.sum() * paths.unit
    least = _RESOLUTION / paths.count / duration

    def of(
        replicas: ByOrder, order: int, rivals: list[int], least: float, doubts: Doubts
    ) -> Estimate:
        own = replicas[order]
        systematic = np.max([abs(replicas[p][0] - own[0]) for p in rivals], axis=0)
        error = np.sqrt(folds.stderr_of_square(own) ** 2 + (doubts**2).sum(axis=0))
        error = np.maximum(error, least)
        if len(time.slices) > 1:
            # A protocol's entropy errs by a factor rather than by an amount, so one that came out
            # low seems too sure. This reaches the upper limit, and fades where there is no signal.
            error = error * (1 + error * own[0].clip(0) / (own[0] ** 2 + 4 * error**2 + 1e-300))
        # Where no current can circulate, only rounding is left.
        parts = (part * (abs(part) > 1e-12 * error) + 0 for part in (own[0], error, systematic))
        return Estimate(*(part if np.ndim(part) else float(part) for part in parts))

    doubts = np.broadcast_to(solution.doubts, (len(solution.doubts), len(time.slices)))
    appraisal = dynamics.appraise(paths, solution)
    doubts = np.r_[doubts, np.full((1, len(time.slices)), appraisal.doubt * paths.unit)]
    mean_doubts = doubts @ time.quadrature / duration
    rates = {p: production.total for p, production in solution.production.items()}
    means = {p: values @ time.quadrature / duration for p, values in rates.items()}
    by_order = {p: of(means, p, [neighbour(means, p)], least, mean_doubts) for p in means}
    rivals, disagreeing = [neighbour(means, order)], disagree(means, order, folds)
    parts = {
        p: production.parts.swapaxes(1, 2) @ time.quadrature / duration
        for p, production in solution.production.items()
    }
    part_rates = of(parts, order, rivals, 0.0, np.zeros(0))
    # Corrected orders would agree if the instrument only added noise and blur, as they assume.
    doubted = disagreeing and dynamics.doubts_correction and averages.scheme.corrects_noise
    if doubted and by_order[order].systematic > 0.05 * abs(by_order[order].value):
        rates[0], rivals = _uncorrected(paths, solution.rated, dynamics), [*rivals, 0]
    if solution.dense:
        rates[-1], rivals = solution.dense.total, [*rivals, -1]
    totals = {p: values @ time.quadrature for p, values in rates.items()}
    curves = {p: time.curve(rates[p]) / paths.unit for p in (order, *rivals)}
    rate = of(
        {p: total / duration for p, total in totals.items()}, order, rivals, least, mean_doubts
    )
    entropy = of(totals, order, rivals, _RESOLUTION / paths.count, mean_doubts * duration)
    curve, hidden = of(curves, order, rivals, least, time.curve(doubts) / paths.unit), 0.0
    if (spectral := appraisal.spectral) and appraisal.bounds:
        gap, error = spectral.value - rate.value, np.hypot(spectral.stderr, rate.stderr)
        slack = max(3 * error, 0.05 * spectral.value) + rate.systematic + spectral.systematic
        hidden = gap if gap > slack else 0.0

    def widened(found: Estimate, span: float) -> Estimate:
        wider = np.maximum(
            found.systematic, np.maximum(appraisal.misfit * abs(found.value), hidden * span)
        )
        return found._replace(systematic=wider if np.ndim(wider) else float(wider))

    return Estimates(
        entropy=widened(entropy, duration),
        rate=widened(rate, 1),
        rate_curve=widened(curve, 1),
        times=(paths.origin + time.times) * paths.unit,
        rate_by_order=by_order if paths.sampled else {},
        parts=part_rates,
        entropies=dynamics.entropies(paths, solution),
        disagree=disagreeing,
        spectral=spectral,
        hidden=hidden,
    )


def _uncorrected(
    paths: Paths, rated: Selection, dynamics: Dynamics
) -> Float[np.ndarray, "_ slice"]:
    """The production from the same moments and models, with the frames taken as exact."""
    found = rated.averages
    scheme = Scheme(found.scheme.lags, found.scheme.centred, found.scheme.gappy)
    plain = Selection(
        rated.plan, average(found.moments, scheme, found.bins, found.folds), rated.choices
    )
    order = usual(dynamics.orders(paths, plain), rated.plan.options)
    return dynamics.production(paths, plain, [order])[order].total
