"""What was found of the instrument, in the user's units."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxthermo.data.instrument import Instrument
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.regression.continuous import diffusions


def instrument_of(fit: LangevinResult) -> Instrument | None:
    """None if nothing was found or given."""
    record, selection = fit.record, fit.solution.selection
    dim, dt, removed = record.dim, record.unit, record.removed
    noise, exposure, response = np.zeros(dim), 0.0, 0.0
    if fit.correction:
        model = fit.correction.smoother.model
        noise, exposure, response = model.noise[:dim], float(model.exposure), float(model.response)
    elif selection.plan.scheme.corrects_noise:
        # The stencils see only the sum of noise and blur, which have opposite signs.
        noise = record.residuals.offset[0]
        diffusion = np.diag(diffusions(fit.paths, selection, fit.solution.order)[0])
        exposure = float(np.clip(np.mean(-3 * noise / diffusion), 0, 1))

    def lengths(sizes: Float[np.ndarray, " _"]) -> Float[np.ndarray, " coordinates"]:
        every = np.zeros(len(record.coordinates))
        if len(sizes):
            every[record.moving] = sizes[:dim] * record.stream.chart.scale[:dim]
        return every

    found: dict[str, Any] = {
        "exposure": exposure * dt,
        "noise": lengths(np.sqrt(noise.clip(0))),
        "response": response * dt,
        "lines": [
            line.frequency / dt
            for line in removed.interference.lines[removed.interference.drives :]
        ]
        if removed
        else (),
        "drift": lengths(
            removed.drift if removed and not removed.interference.dragged else noise[:0]
        ),
    }
    given = fit.options.instrument
    if isinstance(given, Instrument):
        return Instrument(**found | ({"lines": given.lines} if given.lines else {}))
    return Instrument(**found) if any(map(np.any, found.values())) else None
