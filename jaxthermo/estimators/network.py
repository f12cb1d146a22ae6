"""Networks that learn what another estimator's fields lack, or the paper's recipe from nothing."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.estimators import currents
from jaxthermo.estimators.further import further_pass, whitener_of
from jaxthermo.estimators.solution import Solution
from jaxthermo.misfits.curvature import CURVATURE
from jaxthermo.models.dictionary import build
from jaxthermo.models.linear import Polynomial
from jaxthermo.models.network import MLP
from jaxthermo.regression.continuous import unmixed
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.fields import Fields, LearnedField, Points, Time, Values, apply, evaluate

# Of what the networks add to the rate, they miss about this share more.
_MISSED = 0.2


def estimate(diagnosis: ContinuousDiagnosis, exact: Solution[Fields]) -> Solution[Fields]:
    """If the networks find nothing more, the `exact` solution stands."""
    model = diagnosis.options.model
    assert isinstance(model, MLP)
    trained, models = _trained(model, diagnosis, exact)
    solution = replace(exact, models={**exact.models, **models})
    if not trained:
        return solution
    fields = replace(exact.fields, named=exact.fields.named | trained)
    solution = replace(
        solution, method="network", fields=fields, scatter=exact.scatter or exact.fields
    )
    # The sequential recipe holds no paths out, so its own rate would count what it overfitted.
    if model.schedule == "sequential" or "velocity" not in trained:
        return solution
    found = currents.rated_again(
        "network", solution, diagnosis.paths, _calibrated(diagnosis, solution)
    )
    gain = found.production.value - exact.production.value.mean()
    # The heat needs no good velocity, and stands unless the networks have found more.
    if exact.method == "curved" and gain[0] <= 0:
        return solution
    shown = diagnosis.record.misfits.get(CURVATURE)
    missed, substeps = _MISSED * gain, diagnosis.paths.substeps
    if shown:
        # Of all that may be missed, they are taken to lack the share that they lack of what shows.
        lacking = 1 - gain * substeps / shown.facts["rate"]
        missed = np.maximum(missed, lacking * shown.missed / substeps)
    return replace(
        found, supplied=(CURVATURE,), systematic={**found.systematic, "training": missed}
    )


def _trained(
    model: MLP, diagnosis: ContinuousDiagnosis, exact: Solution[Fields]
) -> tuple[dict[str, LearnedField], dict[str, str]]:
    """The fields that networks change, and every model that was tried, in words."""
    from jaxthermo.regression.networks import trainer
    from jaxthermo.solvers.network_field import CorrectedField

    paths, named, adds = diagnosis.paths, exact.fields.named, model.schedule == "parallel"
    train = trainer(model, paths, exact.selection, exact.order)
    typical = paths.windows.typical(2000)
    sizes = {
        name: np.sqrt(np.mean(np.asarray(evaluate(own, *typical), float) ** 2, axis=0))
        for name, own in named.items()
    }
    # The paper's recipe has no network for a zero, or for a drift that its entropy can spare.
    wanted = exact.selection.choices if adds else sizes.keys() - ["drift"] * (not paths.inertial)
    trained: dict[str, LearnedField] = {}
    models = {}
    for field in (field for field in diagnosis.dynamics.fields if field.name in wanted):
        size, known = sizes.get(field.name, np.zeros(1)), named.get(field.name) if adds else None
        # What the exact solver missed may be far larger than what it found.
        scale = np.diag(size + 0.1 * size.mean() + 0.3 * adds * sizes["drift"].mean() + 1e-12)
        if found := train(unmixed(paths, field, exact.fields).current, scale, known=known):
            trained[field.name] = CorrectedField(known, found) if known else found
        added = f"{model!r} adds {'to' if found else 'nothing to'} {exact.models[field.name]}"
        models[field.name] = added if adds else repr(model)
    return trained, models


def _calibrated(diagnosis: ContinuousDiagnosis, solution: Solution[Fields]) -> Selection:
    """A linear fit to the networks' held-out outputs frees the rate of the networks' own error."""
    paths, fields, field = diagnosis.paths, solution.fields, diagnosis.dynamics.field("velocity")
    whitener = whitener_of(fields.diffusion)
    covariates = Partial(_held_out, fields.named["velocity"], whitener)
    states, frames = paths.windows.typical(1000)
    sample = paths.sample._replace(
        states=np.c_[states, evaluate(covariates, states, frames)],
        frequencies=np.r_[paths.sample.frequencies, np.zeros(paths.dim)],
        lattice=None,
    )
    dictionary = build([Polynomial(1)], sample, diagnosis.options.seed)
    field = unmixed(paths, field, fields) if whitener else field
    return further_pass(paths, solution, field, dictionary, whitener, covariates)


def _held_out(
    field: LearnedField, whitener: Callable | None, z: Points, t: Time, fold: int
) -> Values:
    values = field(z, t, jnp.asarray(fold) + 1)
    return values if whitener is None else apply(whitener(z, t), values)
