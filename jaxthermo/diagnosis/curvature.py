"""Go on to larger models, for as long as the residuals show a flow that is more curved."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxthermo.diagnosis import stationarity
from jaxthermo.diagnosis.smoothing import observations_of
from jaxthermo.misfits.cubes import MANY, missed_drift
from jaxthermo.misfits.curvature import CURVATURE, WIDE, curvature
from jaxthermo.models.dictionary import enlarged_models
from jaxthermo.models.linear import LinearModel
from jaxthermo.models.waves import Waves
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression import continuous
from jaxthermo.regression.ladder import MOST_INPUTS, learned_features
from jaxthermo.regression.selection import Selection

# In fewer coordinates, the default features hold the velocity too.
FEWEST_COORDINATES = 3
# Steps beyond which learned features always beat fixed waves and cubics, which are then not tried.
_PLENTY = 200_000


def followed(
    paths: ContinuousPaths,
    selection: Selection,
    steady_with: Callable[[Sequence[LinearModel | Waves]], Selection],
) -> tuple[Selection, Misfit | None]:
    """The last selection, and what it still lacks."""
    options, angles = selection.plan.options, np.count_nonzero(paths.sample.frequencies)
    plain = options.leaves_model_open and not paths.inertial and paths.substeps == 1
    learns = plain and FEWEST_COORDINATES <= paths.dim <= MOST_INPUTS - angles
    wide = learns and paths.dim + angles >= WIDE
    if wide and not selection.steady:
        missed = 0.0 if angles else missed_drift(paths, selection)
        if not (missed or angles or selection.is_curved("drift")):
            return selection, None
        # What the features lack of a curved drift passes for a change in time.
        if options.stationary is False or stationarity.frames_change(observations_of(paths)):
            return selection, _lacking(missed)
        selection = continuous.select(paths, selection.pooled())
    straight = plain and selection.steady and not (angles or selection.is_curved("drift"))
    missed = missed_drift(paths, selection) if straight and paths.dim >= WIDE else 0.0
    # In still more coordinates the windows are too few, and any linear drift would seem curved.
    if straight and paths.dim > MOST_INPUTS:
        return selection, _lacking(missed)
    found = curvature(paths, selection, thorough=not wide)
    # No default features hold the couplings of many angles.
    suspect = wide and (missed or not straight)
    if not (suspect or (found.asks and options.leaves_model_open)):
        return selection, None if wide else found.misfit
    if found.asks and not (wide and paths.watched > _PLENTY):
        selection = steady_with(enlarged_models(paths.sample))
        found = curvature(paths, selection)
    if learns and (wide or found.asks) and (learned := _learned_if_better(paths, selection)):
        selection, found = learned, curvature(paths, learned)
        missed = missed_drift(paths, learned) if paths.dim > MANY and not angles else 0.0
    # In fewer coordinates the cubes only prompt a search, and the windows judge what is left.
    return selection, found.misfit or _lacking(missed * (paths.dim > MANY))


def _learned_if_better(paths: ContinuousPaths, selection: Selection) -> Selection | None:
    if not (dictionary := learned_features(paths, selection)):
        return None
    plan = selection.plan._replace(dictionary=dictionary)
    learned = continuous.select(paths, continuous.measure(paths, [plan]))
    return learned if _held_out_loss(paths, learned) < _held_out_loss(paths, selection) else None


def _lacking(missed: float) -> Misfit | None:
    """Of a drift that lacks so much. A part of that may be a gradient, and dissipate nothing."""
    return Misfit(CURVATURE, {"rate": missed / 4}, missed=missed) if missed else None


def _held_out_loss(paths: ContinuousPaths, selection: Selection) -> float:
    """Of the drift, on the folds that taught no features."""
    averages, order = selection.averages, min(continuous.orders(paths, selection))
    theta = continuous.solve(paths, selection, "drift", order)[0].coefficients[1:]
    equations = averages.equations("drift", order).take(selection.indices("drift"))
    slopes = (equations.gram @ theta / 2 - equations.targets) @ np.linalg.inv(
        paths.residuals.covariance
    )
    losses = (theta * slopes).sum(axis=(1, 2, 3, 4)) * equations.weights[:, 0]
    return float(losses[np.flatnonzero(averages.folds.blind) % 2 == 1].sum())
