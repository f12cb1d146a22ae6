"""From a movie of a medium to its rate: the heat under its law, or else a bound that needs none."""

import math
from typing import NamedTuple

import numpy as np

from jaxthermo.estimators.errors import RESOLUTION, STATISTICAL
from jaxthermo.estimators.solution import Estimate
from jaxthermo.media.heat import TIME_STEP, Heat, heat_of
from jaxthermo.media.pilot import Pilot
from jaxthermo.regression.orders import disagree, neighbour

# Blurred fields obey a curved law only nearly. That moved the rate of oscillators by 3 to 8%.
BLUR, _BLURRED = "blur", 0.05
# The bound is tried if the heat is known no better than this, and answers if it is sure, and so
# many times surer.
_VAGUE, _SURE, _SURER = 0.1, 3.0, 1.5


class Analysis(NamedTuple):
    """Per frame, with the `heats` of each group of channels."""

    heats: list[Heat]
    order: int
    rate: Estimate[float]
    budget: dict[str, float]
    by_order: dict[int, Estimate[float]]
    disagree: bool

    @property
    def is_bound(self) -> bool:
        return len(self.by_order) == 1

    @property
    def sureness(self) -> float:
        return self.rate.value / math.hypot(*self.rate[1:])


def analysed(pilot: Pilot) -> Analysis:
    film, folds = pilot.film, pilot.folds
    heats = [heat_of(film, *group.chosen(), folds) for group in pilot.groups]
    blurred = [own for own in heats if pilot.is_blurred(own.forces.equations)]
    found = _summed(pilot, heats, blurred)
    rough = blurred or abs(pilot.noise_share) > 0.5 or found.rate.systematic > found.rate.stderr
    if not rough or found.sureness > 1 / _VAGUE:
        return found
    bound = _summed(pilot, [heat_of(film, *pilot.for_the_bound(), folds)], [])
    return bound if bound.sureness > max(_SURE, _SURER * found.sureness) else found


def _summed(pilot: Pilot, heats: list[Heat], blurred: list[Heat]) -> Analysis:
    rows = {p: np.sum([own.by_order[p] for own in heats], axis=0) for p in heats[0].by_order}
    order, least = max(own.order for own in heats), RESOLUTION / len(pilot.film)
    by_order = {
        p: Estimate(
            float(own[0]),
            max(float(pilot.folds.stderr_of_square(own)), least),
            abs(float(rows[neighbour(rows, p)][0] - own[0])),
        )
        for p, own in rows.items()
    }
    value, stderr, gap = by_order[order]
    shifts = {cause: sum(own.shifts[cause] for own in heats) for cause in heats[0].shifts}
    shifts[TIME_STEP] = math.hypot(shifts[TIME_STEP], gap)
    shifts[BLUR] = _BLURRED * sum(own.by_order[order][0] for own in blurred)
    budget = {STATISTICAL: stderr} | {
        cause: abs(float(own)) for cause, own in shifts.items() if own
    }
    rate = Estimate(value, stderr, math.hypot(*shifts.values()))
    return Analysis(heats, order, rate, budget, by_order, disagree(rows, order, pilot.folds))
