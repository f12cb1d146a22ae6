"""A diffusion that varies: D(x, t) first, and then the velocity from steps that it has whitened."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.currents.base import Current, CurrentFunction, Duration, Field, State
from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.estimators import currents, smoothed
from jaxthermo.estimators.further import further_pass, whitener_of
from jaxthermo.estimators.solution import Solution
from jaxthermo.models.dictionary import build, default_models
from jaxthermo.models.linear import LinearModel, Radial
from jaxthermo.models.network import MLP
from jaxthermo.models.waves import Waves
from jaxthermo.options import linear_models
from jaxthermo.regression import continuous
from jaxthermo.regression.orders import nearest
from jaxthermo.solvers.fields import ColouredField, Fields, LearnedField, LocalDiffusion, evaluate

# A pass holds dim² outputs for every feature.
_MOST_DIMENSIONS = 8


def estimate(diagnosis: ContinuousDiagnosis) -> Solution[Fields]:
    paths, options, constant = diagnosis.paths, diagnosis.options, smoothed.estimate(diagnosis)
    diffusion, text = _diffusion(diagnosis, constant)
    models: Sequence[LinearModel | Waves] = default_models(paths.sample)
    if not isinstance(options.model, MLP | None):
        models = linear_models(options.model, "model")
    # A whitener that varies does not commute with the mixing of a current's terms.
    velocity = continuous.unmixed(paths, diagnosis.dynamics.field("velocity"), constant.fields)
    dictionary = build(models, paths.sample, options.seed)
    whitened = further_pass(paths, constant, velocity, dictionary, whitener=whitener_of(diffusion))
    white = continuous.linear_field(paths, whitened, "velocity", constant.order)
    named = {**constant.fields.named, "velocity": ColouredField(white, diffusion)}
    return replace(
        currents.rated_again("local-diffusion", constant, paths, whitened),
        fields=replace(constant.fields, named=named, diffusion=diffusion),
        models={**constant.models, "diffusion": text, "velocity": whitened.describe("velocity")},
    )


def _diffusion(
    diagnosis: ContinuousDiagnosis, constant: Solution[Fields]
) -> tuple[LocalDiffusion, str]:
    """First the logarithm of each variance, then least squares on increments whitened by it.

    Least squares alone would be ruled by wherever D is largest.
    """
    paths = diagnosis.paths
    model = diagnosis.options.diffusion
    current = diagnosis.dynamics.diffusion_current
    if paths.dim > _MOST_DIMENSIONS or current is None:
        raise InputError(
            f"A diffusion that varies can be learned in at most {_MOST_DIMENSIONS} dimensions, not "
            f"{paths.dim}, and needs its current; leave diffusion unset."
        )
    candidates = [Radial()] if isinstance(model, MLP) else linear_models(model, "diffusion")
    dictionary = build(candidates, paths.sample, diagnosis.options.seed)

    def learn(
        current: CurrentFunction, order: int, rough: LocalDiffusion | None
    ) -> tuple[LearnedField, str]:
        field, whitener = Field("diffusion", current, 2), whitener_of(rough)
        found = further_pass(paths, replace(constant, order=order), field, dictionary, whitener)
        order = nearest(continuous.orders(paths, found), order)
        return continuous.linear_field(paths, found, "diffusion", order).whole(), found.describe(
            "diffusion"
        )

    matrix = continuous.diffusions(paths, constant.selection, constant.order)[0]
    typical = np.diag(matrix) / paths.stream.states.diffusion_share
    log_scale, _ = learn(partial(_log_variance_current, typical), 1, None)
    diffusion = LocalDiffusion(np.linalg.cholesky(matrix), log_scale, ())
    if isinstance(model, MLP):
        from jaxthermo.regression.networks import trainer

        train = trainer(model, paths, constant.selection, constant.order)
        trained = train(current, np.eye(paths.dim**2), rough=diffusion)
        assert trained
        return replace(diffusion, stages=(trained.whole(),)), repr(model)
    states, descriptions = paths.windows.typical(2000), []
    # A stage that changes D by over 15% was weighted wrongly, so a second follows it.
    for _ in range(2):
        stage, text = learn(current, constant.order, diffusion)
        diffusion = replace(diffusion, stages=(*diffusion.stages, stage))
        descriptions.append(text)
        change = np.asarray(evaluate(stage, *states)) - np.eye(paths.dim).ravel()
        if np.sqrt(np.mean(change**2)) < 0.15:
            break
    return diffusion, "; then ".join(descriptions)


def _log_variance_current(
    typical: Float[np.ndarray, " noisy"], start: State, end: State, duration: Duration
) -> Current:
    """Its mean is the log of the local variance over the `typical` one, for Gaussian noise."""
    ratio = (end - start)[-len(typical) :] ** 2 / (typical * duration)
    return Current((start,), (duration * (jnp.log(ratio + 1e-6) + np.euler_gamma + np.log(2)),))
