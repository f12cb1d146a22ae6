"""The fields of continuous paths with a constant D, as the exact solver learns them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.currents.base import Field
from jaxthermo.currents.underdamped import irreversible_current
from jaxthermo.models.evaluation import friction
from jaxthermo.options import is_model
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression.orders import nearest, neighbour, usual
from jaxthermo.regression.passes import one_pass, pilot_share
from jaxthermo.regression.selection import Matrices, Measurement, Plan, Selection, choose_models
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.exact import Minimiser, Sums
from jaxthermo.solvers.fields import ConstantDiffusion, Fields, LearnedField, LinearField
from jaxthermo.solvers.jackknife import filled
from jaxthermo.solvers.selection import refit


def measure(paths: ContinuousPaths, plans: Sequence[Plan]) -> Measurement:
    """The moments of the first plan that some order suits.

    On large data a pilot first rules out all features but the smallest and its winners. On over a
    third of the data it would not repay its time.
    """
    for plan in plans:
        if (share := pilot_share(paths, plan)) < 1 / 3 and len(plan.dictionary.candidates) > 1:
            if not orders(paths, pilot := one_pass(paths, plan, share)):
                continue
            winners = select(paths, pilot, share=share)
            wanted = [plan.dictionary.candidates[0].indices, *map(winners.indices, winners.choices)]
            plan = plan._replace(dictionary=plan.dictionary.reduced(wanted))
        if orders(paths, measurement := one_pass(paths, plan)):
            return measurement
    raise InputError(
        "The diffusion matrix is singular or negative: the paths are too short, or some "
        "direction has no thermal noise. Drop coordinates that others determine."
    )


def select(
    paths: ContinuousPaths, measurement: Measurement, order: int = 0, share: float = 1.0
) -> Selection:
    """At the usual order, unless one is given."""
    order = order or usual(orders(paths, measurement), measurement.plan.options)
    return choose_models(measurement, partial(whitened_equations, paths, order), share)


def diffusions(paths: ContinuousPaths, measurement: Measurement, order: int) -> Matrices:
    """Replicas of D, or the one that was given."""
    if "diffusion" in measurement.plan.known:
        return measurement.plan.known["diffusion"][1]
    return paths.stream.states.diffusion_share * measurement.averages.spread(order)


def orders(paths: ContinuousPaths, measurement: Measurement) -> list[int]:
    """Those that the data support, and at which D is positive definite."""
    supported = measurement.averages.supported()
    return [p for p in supported if np.linalg.eigvalsh(diffusions(paths, measurement, p)).min() > 0]


def damping(paths: ContinuousPaths, selection: Selection, order: int) -> Matrices:
    """Replicas of Γ, which unless it is known is −⟨∂a/∂v⟩."""
    if known := selection.plan.known.get("damping"):
        return known[nearest(known, order)]
    drift, sums = solve(paths, selection, "drift", order)
    shares = sums.weights[0] / sums.weights[0].sum()
    features = selection.plan.dictionary.features.take(selection.indices("drift"))
    mean = np.tensordot(shares, drift.coefficients[:, :, 0], (0, 1))
    return friction(features, mean, paths.sample.states)


def mixers(paths: ContinuousPaths, selection: Selection, name: str, order: int) -> Matrices:
    """What turns the outputs of a field's current into the field; −Γ multiplies a second term."""
    if not any(field.needs for field in selection.plan.fields if field.name == name):
        return np.eye(selection.averages.moments.currents[name].shape[-1])[None]
    gamma = damping(paths, selection, order)
    return np.concatenate([np.broadcast_to(np.eye(paths.dim), gamma.shape), -gamma.mT], 1)


def unmixed(paths: ContinuousPaths, field: Field, fields: Fields) -> Field:
    """The field with a current that holds the damping, and so needs no mixing."""
    if not field.needs or fields.damping is None:
        return field
    share = paths.stream.states.diffusion_share
    return Field(field.name, partial(irreversible_current, share, fields.damping))


def whitened_equations(
    paths: ContinuousPaths, order: int, selection: Selection, field: Field
) -> tuple[Equations, Equations | None]:
    """Those whose loss chooses a field's model, and their change with the neighbouring stencil."""
    averages, nearby = selection.averages, neighbour(orders(paths, selection), order)
    equations = _equations(paths, selection, field.name, order)
    if selection.plan.dictionary.components > 1:
        return equations, None
    metric = mixers(paths, selection, field.name, order)[0]
    if field.rank == 1:
        metric = (
            metric @ np.linalg.inv(np.linalg.cholesky(diffusions(paths, selection, order)[0])).T
        )
    if nearby == order:
        return equations.mixed(metric), None
    change = averages.current(field.name, nearby)[:, :, None] - equations.targets
    both = averages.combinations[nearby].weights[..., None, None, None] > 0
    return equations.mixed(metric), replace(equations, targets=change * both).mixed(metric)


def solve(
    paths: ContinuousPaths, selection: Selection, name: str, order: int
) -> tuple[Minimiser, Sums]:
    """Replicas of the chosen model's coefficients, for each component of its features."""
    dictionary = selection.plan.dictionary
    best, sums = refit(
        _equations(paths, selection, name, order), dictionary, selection.choices[name]
    )
    return Minimiser(*map(dictionary.by_component, best)), sums


def linear_field(
    paths: ContinuousPaths, selection: Selection, name: str, order: int
) -> LinearField:
    """One field, whose replica k + 1 is blind to fold k."""
    averages, dictionary = selection.averages, selection.plan.dictionary
    (best, sums), times = solve(paths, selection, name, order), averages.bins.times
    theta = best.coefficients[:, :, 0] @ mixers(paths, selection, name, order)[:, None]
    table = filled(theta, sums.weights[0] > 0, times)[np.r_[0, averages.folds.blind]]
    slices = slice(1 if selection.choices[name].basis.size == 1 else None)
    features = dictionary.features.take(dictionary.scalars(selection.indices(name)))
    return LinearField(features, times[slices], table[:, slices].astype(np.float32))


def solved_fields(
    paths: ContinuousPaths, selection: Selection, order: int
) -> tuple[Fields, dict[str, str]]:
    """All of them, and their models in words."""
    matrix, choices = diffusions(paths, selection, order)[0], selection.choices
    named: dict[str, LearnedField] = {
        name: linear_field(paths, selection, name, order)
        for name, choice in choices.items()
        if choice.basis.size
    }
    models, given = {n: selection.describe(n) for n in choices}, selection.plan.options.diffusion
    models["diffusion"] = "constant" if given is None or is_model(given) else "given"
    gamma = damping(paths, selection, order)[0] if paths.inertial else None
    return Fields(named, ConstantDiffusion(matrix, np.linalg.inv(matrix)), gamma), models


def _equations(
    paths: ContinuousPaths, measurement: Measurement, name: str, order: int
) -> Equations:
    equations = measurement.averages.equations(name, order)
    if measurement.plan.dictionary.components == 1:
        return equations
    return equations.shared(np.linalg.inv(diffusions(paths, measurement, order)[0]))
