"""Where the pictures of fields look: at typical states, from the frame of a trap that moves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxthermo.report.plots import short, with_unit
from jaxthermo.results.langevin import LangevinFit

_SHOWN = 2048
# A bead that stays within this share of its own range from a control is dragged by it.
_FOLLOWS = 0.5

States = Float[np.ndarray, "_points state"]


class View(NamedTuple):
    """Typical `states` in the user's units, of which some are `shown`, from an `origin`."""

    states: States
    shown: Int[np.ndarray, " shown"]
    origin: Float[np.ndarray, " state"]
    periods: Float[np.ndarray, " state"]
    names: list[str]

    def places(self, points: States) -> Float[np.ndarray, "shown points"]:
        return (points - self.origin)[:, self.shown].T

    def grid(self, held: int) -> States:
        """Even points where there are data. Other variables are typical, or after `held` zero."""
        seen, periods = self.states[:, self.shown], self.periods[self.shown]
        low, high = np.quantile(seen, [0.005, 0.995], axis=0)
        low, high = np.where(periods > 0, 0, low), np.where(periods > 0, periods, high)
        count = 200 if len(self.shown) == 1 else 16
        cells = np.arange(count)[:, None]
        if len(self.shown) > 1:
            places = np.round((seen - low) / np.where(high > low, high - low, 1) * (count - 1))
            cells = np.unique(places.clip(0, count - 1), axis=0)
        points = np.tile(np.median(self.states, axis=0), (len(cells), 1))
        points[:, held:] = 0
        points[:, self.shown] = low + (high - low) * cells / (count - 1)
        return points


def view_of(fit: LangevinFit, t: float) -> View:
    chart, dim, states = fit._chart, len(fit.coordinates), _states(fit, t)
    periods, origin, columns = *np.zeros((2, states.shape[1])), np.sort(chart.columns)
    periods[chart.columns] = chart.period
    names = [with_unit(name, fit.length_unit) for name in fit.coordinates]
    speeds = [with_unit(f"velocity of {n}", per_time(fit, 1)) for n in fit.coordinates]
    if is_dragged(fit):
        controls = states[:, dim:].copy()
        origin[fit._moving] = states[:, dim:] = np.median(controls, axis=0)
        states[:, fit._moving] += origin[fit._moving] - controls
        for column, control in zip(fit._moving, fit._controls, strict=True):
            names[column] = with_unit(f"{fit.coordinates[column]} − {control}", fit.length_unit)
        columns = fit._moving
    return View(
        states, columns[:2], origin, periods, [*names, *([*map(short, fit._controls)] or speeds)]
    )


def is_dragged(fit: LangevinFit) -> bool:
    """Whether each coordinate follows a control, which then is its trap's place."""
    if len(fit._controls) != len(fit._moving) or fit._chart.period.any():
        return False
    states = _states(fit, fit.times[0])
    x, traps = states[:, fit._moving], states[:, len(fit.coordinates) :]
    return bool(((x - traps).std(axis=0) < _FOLLOWS * x.std(axis=0)).all())


def per_time(fit: LangevinFit, power: int) -> str:
    """The unit of a velocity or an acceleration, if it is known."""
    known = fit.length_unit and fit.time_unit
    return f"{fit.length_unit}/{fit.time_unit}{'²' * (power == 2)}" if known else ""


def _states(fit: LangevinFit, t: float) -> States:
    chart, kept = fit._chart, fit._preview.astype(float)
    if not fit.stationary:
        later = kept[:, -1] - (t - fit.times[0]) / fit._step
        near = abs(later) <= np.quantile(abs(later), 0.3)
        kept, powers = kept[near], np.vander(later[near] / (abs(later[near]).max() or 1), 3)
        # Those of nearby times are carried along with the ensemble's mean, lest it smear them.
        course = np.linalg.lstsq(powers, kept[:, :-1])[0] * (chart.period == 0)
        kept[:, :-1] -= powers[:, :-1] @ course[:-1] * (len(np.unique(powers[:, 1])) > 2)
    kept, more = kept[:_SHOWN], len(fit._controls) + len(fit.coordinates) * fit._motion.inertial
    states = np.tile(np.r_[fit._bounds[0], np.zeros(more)], (len(kept), 1))
    values = chart.centre + chart.scale * kept[:, :-1]
    states[:, chart.columns] = np.where(
        chart.period > 0, values % np.where(chart.period > 0, chart.period, 1), values
    )
    return states
