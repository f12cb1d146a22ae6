"""dx = Φ(x, λ) dt + √(2D) dW under a recorded control λ, which need not repeat.

⟨uᵀD⁻¹u⟩ would forget the history of λ, so the rate is the heat, ⟨uᵀD⁻¹Φ⟩.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.currents.base import Current, Duration, Field, State
from jaxthermo.currents.overdamped import diffusion_current
from jaxthermo.currents.schemes import Scheme
from jaxthermo.currents.states import ControlledStates, FrameStates
from jaxthermo.data.chart import Chart
from jaxthermo.data.controls import Control, with_control
from jaxthermo.data.sources import Source
from jaxthermo.dynamics.langevin.entropy import Trapezoid
from jaxthermo.dynamics.langevin.exact import ExactLangevin, diffusions
from jaxthermo.dynamics.langevin.paths import ContinuousPaths, prepare, reread
from jaxthermo.dynamics.overdamped import step_heat
from jaxthermo.models.network import MLP
from jaxthermo.pipeline.options import Options, is_model
from jaxthermo.pipeline.values import Appraisal, Production, Selection, Solution
from jaxthermo.solvers.exact import leave_one_out, summed
from jaxthermo.solvers.fields import Fields
from jaxthermo.solvers.selection import refit

# A control is set frame by frame if a step changes it by this share of its own spread.
_ROUGH = 0.7


@dataclass(frozen=True, eq=False)
class Controlled(ExactLangevin):
    """The fields are the same at all times, so all time is pooled."""

    control: Control | None = None

    def prepare(self, data: Source, options: Options) -> ContinuousPaths:
        assert self.control is not None
        _require_suitable(options)
        paths = prepare(data, replace(options, stationary=True), FrameStates(), False)
        if paths.spacing.stride != 1:
            raise InputError("A control needs evenly spaced frames, most of which hold a point.")
        flat, own = self.control.reshape(-1, self.control.shape[2]), paths.stream.chart
        flat = flat[~np.isnan(flat).any(axis=1)]
        if not (len(flat) and np.ptp(flat, axis=0).all()):
            raise InputError("A control never changes; leave it out.")
        first = data.dim + np.arange(flat.shape[1]), flat.mean(0), flat.std(0), 0 * flat[0]
        chart = Chart(*map(np.concatenate, zip(first, vars(own).values(), strict=True)))
        source = with_control(paths.stream.source, self.control)
        stream = replace(paths.stream, source=source, chart=chart, states=self.states)
        paths = reread(replace(paths, controls=flat.shape[1]), stream)
        if np.linalg.eigvalsh(np.corrcoef(paths.sample.states.T)).min() < 1e-6:
            raise InputError(
                "A control follows exactly from the position or from the other controls, so their "
                "forces cannot be told apart; leave it out."
            )
        return paths

    def schemes(self, paths: ContinuousPaths, options: Options) -> list[Scheme]:
        """Only one lag is right for a control that holds still between frames."""
        if options.order is None and _is_stepwise(paths):
            return [Scheme(1, options.centred)]
        return super().schemes(paths, options)

    def production(
        self, paths: ContinuousPaths, selection: Selection, orders: Sequence[int]
    ) -> dict[int, Production]:
        averages, choice, found = selection.averages, selection.choices["drift"], {}
        for order in orders:
            drift = refit(averages.equations("drift", order), selection.plan.dictionary, choice)[0]
            equations = averages.equations("velocity", order).take(selection.indices("drift"))
            _, flows, weights = summed(equations, leave_one_out(len(equations.weights)))
            inverses = np.linalg.inv(diffusions(paths, selection, order))
            pull = (drift.coefficients + drift.unshrunk)[:, 0, 0] / 2 @ inverses
            factors = [
                own.reshape(len(own), 1, -1)
                for own in (flows / weights[..., None, None, None], pull)
            ]
            parts = averages.folds.paired(*factors)[..., None], averages.folds.crossed(*factors)
            found[order] = Production(*parts)
        return found

    def appraise(self, paths: ContinuousPaths, solution: Solution[Fields]) -> Appraisal:
        """Frames cannot tell whether a control moved between them or at them."""
        drift = solution.production[solution.order].total[0, 0]
        pace = (
            paths.residuals.pace
            if len(solution.production) > 1
            else abs(drift) + paths.residuals.pace
        )
        return Appraisal(misfit=pace / 2)


def controlled(control: Control) -> Controlled:
    return replace(_described(control.shape[2]), control=control)


@cache
def _described(controls: int) -> Controlled:
    """Once for each number of controls, so that its currents are compiled once."""
    states = ControlledStates(controls)
    learned = (
        Field("drift", partial(_drift_current, states)),
        Field("velocity", partial(_velocity_current, states)),
    )
    return Controlled(states, learned, diffusion_current, step_heat, step_heat=Trapezoid(step_heat))


def _drift_current(
    states: ControlledStates, start: State, end: State, duration: Duration
) -> Current:
    return Current((start,), ((end - start)[states.controls :],))


def _velocity_current(
    states: ControlledStates, start: State, end: State, duration: Duration
) -> Current:
    half_step = (end - start)[states.controls :] / 2
    return Current((start, states.reached(start, end)), (half_step, half_step))


def _is_stepwise(paths: ContinuousPaths) -> bool:
    control = paths.windows.states[..., : paths.controls]
    steps = np.diff(control, axis=1).reshape(-1, paths.controls)
    steps = steps[~np.isnan(steps[:, 0])]
    own = 1 / np.diag(np.linalg.inv(np.cov(paths.sample.states.T)))[: paths.controls]
    return bool(((np.mean(steps == 0, axis=0) > 0.5) | (steps.var(axis=0) > _ROUGH**2 * own)).any())


def _require_suitable(options: Options) -> None:
    if options.stationary is False or options.propagate:
        raise InputError(
            "With a control the fields do not depend on time. To follow repeats of one protocol "
            "in time, leave the control out."
        )
    if isinstance(options.model, MLP) or is_model(options.diffusion):
        raise InputError("A control needs a constant D and an exactly solved model.")
    if not isinstance(options.instrument, bool | None):
        raise InputError(
            "With a control only noise and blur are undone, as the stencils find them; leave "
            "instrument unset."
        )
