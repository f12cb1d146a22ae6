"""The errors of a fit of particles, and what is to be said of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxthermo.checks.base import Findings
from jaxthermo.estimators.errors import RESOLUTION, STATISTICAL, TIME_STEP
from jaxthermo.estimators.solution import Estimate, Production
from jaxthermo.interactions.analysis import Analysis, heat_of
from jaxthermo.interactions.basis import Group
from jaxthermo.interactions.flaws import noise_share
from jaxthermo.interactions.regression import added
from jaxthermo.interactions.selection import Choice
from jaxthermo.interactions.survey import MOST_NEIGHBOURS
from jaxthermo.misfits.channels import SLOW_FORCE
from jaxthermo.misfits.scores import sure_by_jackknife
from jaxthermo.models.pairs import Coarse
from jaxthermo.regression import orders

TERMS, NOISE = "terms left out", "noise correction"
# Between the axes' D. Less moves the rate by under 1%.
_UNEQUAL = 1.2
# Of the steps. Rarer leaps are only noted.
_LEAPS = 1e-3

WARNINGS = {
    "mended": "{leaps} Unless runs were joined end to end, the tracker swapped particles.",
    "not-steady": (
        "The ensemble is not steady, so the rate is only a lower bound: that of the probability "
        "velocity, in each of {folds} stretches of time. The mean heat is {heat:.3g}. For a steady "
        "rate, cut off the transient, or give stationary=True.{unwrapped}"
    ),
    "long-range": (
        f"The forces seem to reach beyond the {MOST_NEIGHBOURS:,} neighbours, or the pairs in a "
        "frame, that can be listed. What lies further counts as the particles' own field."
    ),
    "memory": (
        "The steps are correlated beyond what the law explains, as under an unseen heading, "
        "inertia or smoothing. The systematic error covers what that force would dissipate; give "
        "heading, or try inertia=True."
    ),
    "uneven-diffusion": (
        "The noise is stronger along one axis than along another, and each kind was given one D "
        "for all. That biases the heat; check that the coordinates share one unit."
    ),
    "orders-disagree": (
        "The rate changes with the order of the stencil, since contacts relax within a few "
        "frames. Quote the systematic error too, or sample faster."
    ),
    "negative-damping": (
        "The learned damping is not positive, as for particles that propel themselves, so the "
        "heat has no meaning. Give damping, or quote the irreversibility."
    ),
}


class Rates(NamedTuple):
    """For one particle and frame."""

    rate: Estimate[float]
    budget: dict[str, float]
    by_kind: Estimate[np.ndarray]
    by_order: dict[int, Estimate[float]]
    irreversibility: Estimate[float] | None


def rates(found: Analysis) -> Rates:
    folds, shares, heat = found.folds, found.shares, heat_of(found.laws)
    least = RESOLUTION / found.regressions[0].moments.currents.pairs[:, 0].sum()

    def estimate(own: Production, shifts: np.ndarray) -> Estimate[float]:
        error = max(float(folds.stderr_of_square(own.total @ shares)), least)
        return Estimate(float(own.value @ shares), error, float(np.linalg.norm(shifts @ shares)))

    def change(part: str, order: int) -> np.ndarray:
        values = {
            p: added([getattr(law, part) for law in laws]).value
            for p, laws in found.by_order.items()
        }
        changes = [values[orders.neighbour(values, order)] - values[order]]
        if found.basis.inertial and found.regressions[0].lags.flawed:
            # The flaws' terms take up some of the time step's error, alike at the next order. So
            # the series is also continued from the order below, as a geometric one.
            below = values[max(order - 1, 1)] - values[order]
            size = abs(below @ shares)
            changes.append(below * size / max(size, abs(values[order] @ shares), 1e-300))
        return max(changes, key=lambda own: abs(own @ shares))

    gain = heat_of(found.wider).total - heat_of(found.by_order[found.order]).total
    # A term that was left out may hold as much as its own error.
    shifts = {
        TIME_STEP: change("heat", found.order),
        TERMS: gain[0],
        SLOW_FORCE: found.slow_force,
    }
    shifts[NOISE] = heat.value * noise_share(found.regressions[0], found.laws[0]) ** 2 / 2
    rows = np.array([*shifts.values()])
    rate, by_kind = (
        estimate(heat, rows),
        Estimate(heat.value, folds.stderr_of_square(heat.total), np.linalg.norm(rows, axis=0)),
    )
    if not found.steady:
        rate = found.bound.mean._replace(stderr=max(found.bound.mean.stderr, least))
        return Rates(
            rate, {STATISTICAL: rate.stderr, TIME_STEP: rate.systematic}, by_kind, {}, None
        )
    budget = {cause: abs(float(shift @ shares)) for cause, shift in shifts.items() if shift.any()}
    by_order = {
        p: estimate(heat_of(own), change("heat", p)[None]) for p, own in found.by_order.items()
    }
    arrow = rate
    if found.basis.inertial:
        own, wider = found.laws[0].irreversibility, found.wider[0].irreversibility
        arrow = estimate(
            own, np.array([change("irreversibility", found.order), wider.value - own.value])
        )
    return Rates(rate, {STATISTICAL: rate.stderr} | budget, by_kind, by_order, arrow)


def described(choice: Choice, found: Analysis) -> str:
    length, labels = found.survey.units.length, found.data.labels

    def words(group: Group, own: Coarse | None) -> str:
        if not own:
            return group.name
        whose = f" from kind {labels[group.neighbour or 0]}" * (len(labels) > 1)
        reach = found.knots.distance(own.end) * length
        return f"{group.name}{whose} ({own.size} spline{'s' * (own.size > 1)} up to {reach:.3g})"

    return ", ".join(words(*part) for part in choice.items()) or "zero"


def findings(found: Analysis, numbers: Rates, dt: float, damping_given: bool) -> Findings:
    about = found.data.about
    doubts = [("reader", text) for text in (about.warnings if about else ())]
    facts = {
        "leaps": _leaps(found),
        "folds": found.cells.folds,
        "unwrapped": " Positions that were unwrapped need their box." * (not found.data.box.any()),
        "heat": numbers.by_kind.value @ found.shares / dt,
    }
    doubts += [(code, WARNINGS[code].format(**facts)) for code in _doubts(found, numbers)]
    notes = (*(about.notes if about else ()), *_notes(found, damping_given))
    return Findings(tuple(text for _, text in doubts), tuple(code for code, _ in doubts), notes)


def _doubts(found: Analysis, numbers: Rates) -> Iterator[str]:
    """Their codes. Of the causes that can mimic each other, only the first that shows is named."""
    rate, damping = numbers.rate, found.laws[0].damping
    if found.survey.leaps > _LEAPS:
        yield "mended"
    if not found.steady:
        yield "not-steady"
    if found.reaches_further:
        yield "long-range"
    if SLOW_FORCE in numbers.budget:
        yield "memory"
    elif _diffuses_unevenly(found):
        yield "uneven-diffusion"
    elif found.steady and numbers.budget.get(TIME_STEP, 0) > max(
        0.15 * abs(rate.value), 3 * rate.stderr
    ):
        yield "orders-disagree"
    if damping is not None and (damping[0] <= 0).any():
        yield "negative-damping"


def _diffuses_unevenly(found: Analysis) -> bool:
    along = found.regressions[0].limits(found.order).diffusion
    gap = along.max(axis=2) - _UNEQUAL * along.min(axis=2)
    return bool((gap[0] > sure_by_jackknife(gap.shape[1]) * found.folds.stderr(gap)).any())


def _leaps(found: Analysis) -> str:
    share = f"{found.survey.leaps:.2%}"
    return f"About {share} of the steps are leaps, far longer than the others, and were left out."


def _notes(found: Analysis, damping_given: bool) -> Iterator[str]:
    first, length = found.regressions[0], found.survey.units.length
    if 0 < found.survey.leaps <= _LEAPS:
        yield _leaps(found)
    if not any(own for channel in found.choices for kind in channel for own in kind.values()):
        reach = found.knots.cutoff * length
        yield f"No force between the particles was found, out to a distance of {reach:.3g}."
    if first.lags.flawed:
        size = abs(first.noise) ** 0.5 * length
        what = f": noise of sd {size:.3g}" if first.noise > 0 else ": blur" * (first.noise < 0)
        yield f"Corrected for measurement error{what}."
    if first.lags.stride > 1:
        yield f"To outlast noise or smoothing, velocities span {first.lags.stride} frames or more."
    if found.basis.inertial and not damping_given:
        yield "The damping was learned as −⟨∂a/∂v⟩: all that slows a particle counts as friction."
