"""The rate of log P[x] − log P[x reversed] in a steady record, where that is not the `rate`.

With inertia it is the drift's log likelihood on the paths, less that on the paths played
backwards. Whatever the drift, a reversible ensemble gives both the same mean.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxthermo.data.layout import WINDOW, ByPoint, Layout
from jaxthermo.data.sharing import mapped
from jaxthermo.data.sources import Block
from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.dynamics.overdamped import OVERDAMPED
from jaxthermo.estimators import currents
from jaxthermo.estimators.solution import BySlice, Production, Solution
from jaxthermo.options import Options
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression import continuous
from jaxthermo.regression.orders import nearest, neighbour
from jaxthermo.regression.plans import plans
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.averages import Averages, average
from jaxthermo.solvers.exact import leave_one_out, summed
from jaxthermo.solvers.moments import sum_moments
from jaxthermo.solvers.products import Inputs, Integrands


def irreversibility(
    diagnosis: ContinuousDiagnosis, solution: Solution
) -> tuple[Production, list[BySlice]] | None:
    """With how far other readings would move it. None if it is the solution's own rate."""
    if (past := solution.past) and diagnosis.paths.inertial:
        return past.irreversibility, [*past.systematic.values()]
    if not (both := _at_two_orders(diagnosis, solution)):
        return None
    value = both[0].value
    return both[0], [both[1].value - value, *(own * value for own in solution.relative.values())]


def _at_two_orders(diagnosis: ContinuousDiagnosis, solution: Solution) -> list[Production]:
    paths, selection = diagnosis.paths, solution.selection
    if paths.inertial:
        orders, backwards = continuous.orders(paths, selection), _played_backwards(paths, selection)
        both = solution.order, neighbour(orders, solution.order)
        return [_log_odds(paths, selection, backwards, order) for order in both]
    if bare := paths.uncontrolled:
        given = diagnosis.options
        options = Options(
            measurement_error=given.measurement_error, diffusion=given.diffusion, seed=given.seed
        )
        selection = continuous.select(
            bare, continuous.measure(bare, plans(bare, OVERDAMPED, options, True))
        )
        order = nearest(orders := continuous.orders(bare, selection), solution.order)
        return [currents.production(bare, selection, p) for p in (order, neighbour(orders, order))]
    return []


def _log_odds(
    paths: ContinuousPaths, selection: Selection, backwards: Averages, order: int
) -> Production:
    """θᵀ(Δb − ½ΔGθ) / 2D, where Δ is forwards less backwards."""
    indices, folds = selection.indices("drift"), selection.averages.folds
    both = (
        selection.averages.equations("drift", order).take(indices),
        backwards.equations("drift", order).take(np.arange(len(indices))),
    )
    sums = [summed(own, leave_one_out(len(folds.shares))) for own in both]
    gram, targets = (
        np.subtract(*(own[n][:, :, 0] / own.weights[..., None, None] for own in sums))
        for n in (0, 1)
    )
    best = continuous.solve(paths, selection, "drift", order)[0]
    theta = (best.coefficients + best.unshrunk)[:, :, 0] / 2
    inverses = np.linalg.inv(continuous.diffusions(paths, selection, order))[:, None] / 2
    # Expanded about the whole fit's θ it is a product, whose factors can come from different folds.
    left = np.concatenate([theta, np.broadcast_to(theta[:1], theta.shape)], axis=2)
    right = np.concatenate([targets - gram @ theta[:1], gram @ theta[:1] / 2], axis=2)
    return Production.of(folds, left, right @ inverses)


@dataclass(frozen=True, eq=False)
class _Mirrored(Layout):
    """The same folds, for frames that are counted back from the `last`."""

    last: int = 0

    def folds(self, tracks: ByPoint, frames: ByPoint) -> ByPoint:
        return super().folds(tracks, self.last - WINDOW - frames)


def _played_backwards(paths: ContinuousPaths, selection: Selection) -> Averages:
    """The moments of the drift's own features."""
    stream, plan, forwards = paths.stream, selection.plan, selection.averages
    last = (int(paths.survey.lasts.max()) // WINDOW + 1) * WINDOW

    def backwards(block: Block) -> Block:
        sizes, values = np.diff(block.offsets)[::-1], block.values[: block.offsets[-1]][::-1].copy()
        values[:, stream.source.dim :] *= -1
        firsts = last - (block.firsts[::-1] + sizes - 1)
        return Block(values, np.r_[0, sizes.cumsum()], firsts, block.tracks[::-1], sizes)

    stream = replace(
        stream,
        source=mapped(stream.source, backwards),
        layout=_Mirrored(**vars(stream.layout), last=last),
    )
    drift = tuple(field for field in plan.fields if field.name == "drift")
    features = plan.dictionary.features.take(selection.indices("drift"))
    sums = sum_moments(
        stream, Integrands(drift, plan.scheme, paths.dim), Inputs(features, None, None)
    )
    sums = jax.tree.map(lambda own: own[np.flatnonzero(forwards.folds.blind)], sums)
    return average(sums, plan.scheme, forwards.bins, forwards.folds)
