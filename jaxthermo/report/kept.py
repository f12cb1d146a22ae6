"""The ledger of the tracks that a fit keeps for its report."""

import numpy as np

from jaxthermo.results.base import Fit
from jaxthermo.results.jump import JumpFit
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.tables import Ledger


def own_ledger(fit: Fit) -> Ledger | None:
    """Of the tracks that the fit has kept, if any."""
    if isinstance(fit, LangevinFit) and (specimen := fit._specimen):
        found = fit._in_modes._own_ledger(specimen)
        return found.part(specimen.ids, slice(specimen.first, None))
    if isinstance(fit, JumpFit) and fit._specimen:
        events = fit._specimen.events
        first, last = events.starts.min(), events.ends.max()
        count = (
            round((last - first) / fit.dt) if fit.dt else 8 * len(events.states) // len(events.ids)
        )
        count = min(count if fit.stationary else len(fit.times) - 1, 2**18 // len(events.ids))
        return fit._ledger(events, np.linspace(first, last, max(count, 2) + 1))
    return None
