"""Go beyond the first exact fit: a diffusion that varies, or networks for the fields."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxthermo._errors import InputError
from jaxthermo.currents.base import Current
from jaxthermo.inference.dynamics import Dynamics, Laws
from jaxthermo.inference.options import is_model, linear_models
from jaxthermo.inference.orders import Rates
from jaxthermo.inference.rates import Reading
from jaxthermo.inference.search import search
from jaxthermo.inference.study import Study
from jaxthermo.models.dictionary import Dictionary, build, default_models
from jaxthermo.models.linear import Polynomial, Radial
from jaxthermo.models.network import MLP
from jaxthermo.solvers.fields import ColouredField, LinearField, LocalDiffusion, apply, evaluate
from jaxthermo.solvers.moments import Lens, Probe
from jaxthermo.solvers.stream import Stream

_STAGES = 2
_MOST_LOCAL_DIMENSIONS = 8


class Learned(NamedTuple):
    """Fields and rates, with the first reading and the one from which the rates came."""

    laws: Laws
    order: int
    rates: Rates
    base: Reading
    rated: Reading
    models: dict[str, str]


def refined(learned: Learned, study: Study, stream: Stream, dynamics: Dynamics) -> Learned:
    """Apply whichever refinements the options ask for, and measure the rate again through them."""
    options = learned.base.options
    networks, local = isinstance(options.model, MLP), is_model(options.diffusion)
    if not (networks or local):
        return learned
    study = replace(study, pooled=stream.layout.bins == 1)
    laws, models, lens = learned.laws, dict(learned.models), Lens()
    if local:
        diffusion, models["diffusion"] = _local_diffusion(learned, study, stream, dynamics)
        laws, lens = replace(laws, diffusion=diffusion), Lens(_gauge(diffusion))
    sample = study.sample()
    if networks:
        from jaxthermo.inference.networks import train_fields

        fields: dict[str, Any] = train_fields(learned, study, stream, dynamics)
        laws, models = replace(laws, **fields), models | dict.fromkeys(fields, repr(options.model))
    # The sequential recipe holds no paths out, so its own rate would count what it overfitted.
    calibrated = networks and options.model.schedule == "parallel"
    if not (calibrated or local):
        return learned._replace(laws=laws, models=models)
    if calibrated:
        # Calibrating the held-out outputs exactly frees the rate of the networks' own error.
        lens = lens._replace(extra=Partial(_held_out_velocity, laws.velocity, lens.gauge))
        states, frames = study.typical(1000)
        outputs = np.asarray(evaluate(lens.extra, states, frames.astype(np.float32)))
        frequencies = np.r_[sample.frequencies, np.zeros(study.dim)]
        sample = sample._replace(states=np.c_[states, outputs], frequencies=frequencies)
        candidates: list[Any] = [Polynomial(1)]
    else:
        given = options.model is not None and not networks
        candidates = (
            linear_models(options.model, "model") if given else default_models(sample.frequencies)
        )
    currents = {n: c for n, c in dynamics.currents.items() if n in ("velocity", "coasting")}
    if local and dynamics.velocity_current and laws.damping is not None:
        # A gauge that varies does not commute with the damping, which must go into the current.
        currents = {"velocity": dynamics.velocity_current(laws.damping)}
    rated = _reread(learned, study, currents, build(candidates, sample, options.seed), lens)
    if not networks:
        white = rated.field("velocity", learned.order)
        assert white is not None
        laws = replace(laws, velocity=ColouredField(white, laws.diffusion))
        models["velocity"] = rated.describe("velocity")
    rates = {p: rated.rates(p) for p in sorted({learned.order, *rated.orders()} & {*learned.rates})}
    return Learned(laws, learned.order, rates, learned.base, rated, models)


def _reread(
    learned: Learned,
    study: Study,
    currents: dict[str, Any],
    dictionary: Dictionary,
    lens: Lens,
    rank: int = 1,
) -> Reading:
    base, inertial = learned.base, learned.laws.damping is not None
    options = replace(base.options, order=learned.order)
    probe: Probe = replace(base.evidence.probe, currents=tuple(currents.items()), rank=rank)
    read = partial(
        Reading,
        options=options,
        diffusion_share=base.diffusion_share,
        states=base.states,
        diffusion=base.diffusion,
        damping={p: base.dampings(p) for p in base.orders()} if inertial else None,
    )
    return search(study, options, probe, dictionary, read, lens)[0]


def _local_diffusion(
    learned: Learned, study: Study, stream: Stream, dynamics: Dynamics
) -> tuple[LocalDiffusion, str]:
    """First the logarithm of each variance, then least squares on increments whitened by it.

    Least squares alone would be ruled by wherever D is largest.
    """
    options, matrix = learned.base.options, learned.laws.diffusion.matrix
    if study.dim > _MOST_LOCAL_DIMENSIONS:
        raise InputError(
            f"A diffusion that varies can be learned in at most {_MOST_LOCAL_DIMENSIONS} "
            f"dimensions, not {study.dim}; leave diffusion unset."
        )
    network = options.diffusion if isinstance(options.diffusion, MLP) else None
    models = [Radial()] if network else linear_models(options.diffusion, "diffusion")
    dictionary = build(models, study.sample(), options.seed)

    def learn(current: Any, lens: Lens, order: int) -> tuple[LinearField, str]:
        currents = {"diffusion": current}
        reading = _reread(learned._replace(order=order), study, currents, dictionary, lens, rank=2)
        field = reading.field("diffusion", reading.usual_order())
        assert field is not None
        return field.whole(), reading.describe("diffusion")

    usual = np.diag(matrix) / dynamics.diffusion_share
    log_scale, _ = learn(partial(_log_variance_current, usual), Lens(), 1)
    diffusion = LocalDiffusion(np.linalg.cholesky(matrix), log_scale, ())
    if network:
        from jaxthermo.inference.networks import train_diffusion

        trained = train_diffusion(network, diffusion, learned, study, stream, dynamics)
        return replace(diffusion, stages=(trained,)), repr(network)
    (states, frames), descriptions = study.typical(2000), []
    for _ in range(_STAGES):
        stage, text = learn(dynamics.diffusion_current, Lens(_gauge(diffusion)), learned.order)
        diffusion = replace(diffusion, stages=(*diffusion.stages, stage))
        descriptions.append(text)
        change = (
            np.asarray(evaluate(stage, states, frames.astype(np.float32)))
            - np.eye(study.dim).ravel()
        )
        if np.sqrt(np.mean(change**2)) < 0.15:
            break
    return diffusion, "; then ".join(descriptions)


def _log_variance_current(usual: np.ndarray, start: Array, end: Array, duration: Any) -> Current:
    """Its mean is the log of the local variance over the `usual` one, for Gaussian kicks."""
    ratio = (end - start)[-len(usual) :] ** 2 / (usual * duration)
    return Current((start,), (duration * (jnp.log(ratio + 1e-6) + np.euler_gamma + np.log(2)),))


def _gauge(diffusion: LocalDiffusion) -> Partial:
    return Partial(LocalDiffusion.whitener, diffusion)


def _held_out_velocity(velocity: Any, gauge: Any, z: Array, t: Array, fold: Array) -> Array:
    values = velocity(z, t, jnp.asarray(fold) + 1)
    return values if gauge is None else apply(gauge(z, t), values)
