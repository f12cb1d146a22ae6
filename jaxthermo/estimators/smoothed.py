"""The currents of restored paths. D is the likelihood's, and the rate shares its errors."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.diagnosis.smoothing import FLAWS, Smoothing
from jaxthermo.estimators import currents
from jaxthermo.estimators.solution import Solution
from jaxthermo.solvers.fields import Fields
from jaxthermo.statespace.maximum import maximise


def estimate(diagnosis: ContinuousDiagnosis) -> Solution[Fields]:
    """If the paths were not restored, this is `currents`."""
    solution = currents.estimate(diagnosis)
    if (smoothing := diagnosis.correction) is None:
        return solution
    fit, (miss, _, frequency) = smoothing.fit, smoothing.whiteness
    relative = {FLAWS: fit.doubt}
    if fit.force:
        # The filter's error is of second order in its substep.
        step = min(smoothing.fastest_rate / smoothing.smoother.substeps, 1)
        relative["substep"] = step**2 / 3
    if smoothing.whiteness.fails:
        # Below 0.05 cycles to the frame, a misfit would not show on every second frame.
        slow = abs(miss) / (1 + abs(miss)) * (frequency < 0.05)
        relative["misfit"] = max(_on_half_the_frames(smoothing), slow)
    return replace(solution, method="smoothed", relative=relative)


def _on_half_the_frames(smoothing: Smoothing) -> float:
    """A right model would not care. One that only fits the shortest lags gives another D."""
    fit, sample = smoothing.fit, smoothing.sample
    frames, family = sample.lanes.frames.copy(), fit.family.around(fit.model)
    frames[np.cumsum(~np.isnan(frames), axis=0) % 2 == 0] = np.nan
    halved = partial(sample._replace(lanes=sample.lanes._replace(frames=frames)).at, family)
    best = maximise(
        halved, family.start, fit.maximum.free | family.among("noise"), family.bounds, 6, 1
    )
    return fit.model.apart_from(family.model(best.parameters)) if best else 1.0
