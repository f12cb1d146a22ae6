"""Go on to larger models, for as long as the residuals show a flow that is more curved."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxthermo.diagnosis import stationarity
from jaxthermo.diagnosis.smoothing import observations_of
from jaxthermo.misfits.cubes import missed_drift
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
            return selection, Misfit(
                CURVATURE, {"rate": missed / 4}, missed=missed
            ) if missed else None
        selection = continuous.select(paths, selection.pooled())
    # In still more coordinates the windows are too few, and any linear drift would seem curved.
    straight = plain and selection.steady and not (angles or selection.is_curved("drift"))
    if straight and paths.dim > MOST_INPUTS and not missed_drift(paths, selection):
        return selection, None
    found = curvature(paths, selection, thorough=not wide)
    if wide:
        # No default features hold the couplings of many angles.
        suspect = found.asks or angles or selection.is_curved("drift")
        if not (suspect or missed_drift(paths, selection)):
            return selection, None
    elif not (found.asks and options.leaves_model_open):
        return selection, found.misfit
    if found.asks and not (wide and paths.watched > _PLENTY):
        selection = steady_with(enlarged_models(paths.sample))
        found = curvature(paths, selection)
    if learns and (wide or found.asks) and (dictionary := learned_features(paths, selection)):
        plan = selection.plan._replace(dictionary=dictionary)
        learned = continuous.select(paths, continuous.measure(paths, [plan]))
        if _held_out_loss(paths, learned) < _held_out_loss(paths, selection):
            return learned, curvature(paths, learned).misfit
    return selection, found.misfit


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
