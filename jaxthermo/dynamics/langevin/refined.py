"""Go beyond the first exact fit: a sparse drift, a diffusion that varies, or networks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.currents.base import Current, CurrentFunction, Duration, Field, State
from jaxthermo.dynamics.langevin import passes
from jaxthermo.dynamics.langevin.exact import ExactLangevin, Matrices, diffusions
from jaxthermo.dynamics.langevin.paths import ContinuousPaths
from jaxthermo.dynamics.langevin.sparse import sparsened
from jaxthermo.models.dictionary import build, default_models
from jaxthermo.models.linear import LinearModel, Polynomial, Radial
from jaxthermo.models.network import MLP
from jaxthermo.pipeline.measure import measure
from jaxthermo.pipeline.options import is_model, linear_models
from jaxthermo.pipeline.orders import usual
from jaxthermo.pipeline.select import choose_models
from jaxthermo.pipeline.values import Plan, Selection, Solution
from jaxthermo.solvers import fields as learned
from jaxthermo.solvers.fields import Fields, LearnedField, LocalDiffusion, evaluate

_STAGES = 2
_MOST_LOCAL_DIMENSIONS = 8


class Langevin(ExactLangevin):
    """Each refinement measures the rate again, through what it has learned."""

    def constants(self, paths: ContinuousPaths, selection: Selection) -> Mapping[str, Matrices]:
        """What a further pass holds fixed."""
        return selection.plan.known

    def unmixed(self, field: Field, fields: Fields) -> Field:
        """The field with a current that needs no mixing."""
        return field

    def refine(self, paths: ContinuousPaths, solution: Solution[Fields]) -> Solution[Fields]:
        first, fields, models = solution.selection, solution.fields, dict(solution.models)
        options, order = first.plan.options, solution.order
        network = options.model if isinstance(options.model, MLP) else None
        if not (network or is_model(options.diffusion)):
            return sparsened(paths, solution) if self.propagates else solution
        velocity = next(field for field in self.learned if field.name == "velocity")
        plan = first.plan._replace(fields=(velocity,), options=replace(options, order=order))
        if is_model(options.diffusion):
            diffusion, models["diffusion"] = self._local_diffusion(paths, first, plan)
            fields = replace(fields, diffusion=diffusion)
            # A whitener that varies does not commute with the mixing of a current's terms.
            whole = self.unmixed(velocity, fields)
            plan = plan._replace(fields=(whole,), whitener=_whitener(diffusion))
        exact, trained = fields if network else None, dict[str, LearnedField]()
        if network:
            trained, described = self._networks(network, paths, solution)
            fields, models = replace(fields, named=fields.named | trained), models | described
        # The sequential recipe holds no paths out, so its own rate would count what it overfitted.
        if network and network.schedule == "parallel" and "velocity" in trained:
            plan = _calibrating(paths, plan, fields.named["velocity"])
        elif not plan.whitener:
            return replace(solution, fields=fields, models=models, exact=exact)
        elif network or options.model is None:
            plan = _among(paths, plan, default_models(paths.sample.frequencies))
        else:
            plan = _among(paths, plan, linear_models(options.model, "model"))
        rated = self._again(paths, first, plan._replace(known=self.constants(paths, first)))
        if "velocity" not in trained:
            white = self.field(paths, rated, "velocity", order)
            coloured = learned.ColouredField(white, diffusion)
            fields = replace(fields, named=fields.named | {"velocity": coloured})
            models["velocity"] = rated.describe("velocity")
        orders = sorted({order, *self.orders(paths, rated)} & {*solution.production})
        production = self.production(paths, rated, orders)
        return Solution(order, fields, models, production, first, rated, exact=exact)

    def _again(self, paths: ContinuousPaths, first: Selection, plan: Plan) -> Selection:
        paths = replace(paths, steady=len(first.averages.bins.times) == 1)
        return choose_models(paths, measure(paths, [passes.piloted(paths, plan)], self), self)

    def _networks(
        self, model: MLP, paths: ContinuousPaths, solution: Solution[Fields]
    ) -> tuple[dict[str, LearnedField], dict[str, str]]:
        """The fields that networks change, and every model that was tried, in words."""
        from jaxthermo.dynamics.langevin.networks import trainer
        from jaxthermo.solvers.network_field import CorrectedField

        train, exact = trainer(model, paths, solution.selection, solution.order), solution.fields
        typical, adds = paths.windows.typical(2000), model.schedule == "parallel"
        sizes = {
            name: np.sqrt(np.mean(np.asarray(evaluate(own, *typical), float) ** 2, axis=0))
            for name, own in exact.named.items()
        }
        # The paper's recipe has no network for a zero, or for a drift that its entropy can spare.
        wanted = (
            solution.selection.choices if adds else sizes.keys() - ["drift"] * (not self.inertial)
        )
        trained: dict[str, LearnedField] = {}
        models = {}
        for field in (field for field in self.learned if field.name in wanted):
            size, known = (
                sizes.get(field.name, np.zeros(1)),
                exact.named.get(field.name) if adds else None,
            )
            # What the exact solver missed may be far larger than what it found.
            scale = np.diag(size + 0.1 * size.mean() + 0.3 * adds * sizes["drift"].mean() + 1e-12)
            found = train(self.unmixed(field, exact).current, scale, known=known)
            if found:
                trained[field.name] = CorrectedField(known, found) if known else found
            added = (
                f"{model!r} adds {'to' if found else 'nothing to'} {solution.models[field.name]}"
            )
            models[field.name] = added if adds else repr(model)
        return trained, models

    def _local_diffusion(
        self, paths: ContinuousPaths, first: Selection, plan: Plan
    ) -> tuple[LocalDiffusion, str]:
        """First the logarithm of each variance, then least squares on increments whitened by it.

        Least squares alone would be ruled by wherever D is largest.
        """
        if paths.dim > _MOST_LOCAL_DIMENSIONS:
            raise InputError(
                f"A diffusion that varies can be learned in at most {_MOST_LOCAL_DIMENSIONS} "
                f"dimensions, not {paths.dim}; leave diffusion unset."
            )
        model, order = plan.options.diffusion, plan.options.order or 0
        candidates = [Radial()] if isinstance(model, MLP) else linear_models(model, "diffusion")
        plan = _among(paths, plan, candidates)

        def learn(current: CurrentFunction, plan: Plan) -> tuple[LearnedField, str]:
            found = self._again(
                paths, first, plan._replace(fields=(Field("diffusion", current, 2),))
            )
            best = usual(self.orders(paths, found), plan.options)
            return self.field(paths, found, "diffusion", best).whole(), found.describe("diffusion")

        matrix = diffusions(paths, first, order)[0]
        log_variance = partial(_log_variance_current, np.diag(matrix) / self.states.diffusion_share)
        log_scale, _ = learn(log_variance, plan._replace(options=replace(plan.options, order=1)))
        diffusion = LocalDiffusion(np.linalg.cholesky(matrix), log_scale, ())
        if isinstance(model, MLP):
            from jaxthermo.dynamics.langevin.networks import trainer

            train = trainer(model, paths, first, order)
            trained = train(self.diffusion_current, np.eye(paths.dim**2), rough=diffusion)
            assert trained
            return replace(diffusion, stages=(trained.whole(),)), repr(model)
        typical, descriptions = paths.windows.typical(2000), []
        for _ in range(_STAGES):
            whitened = plan._replace(whitener=_whitener(diffusion))
            stage, text = learn(self.diffusion_current, whitened)
            diffusion = replace(diffusion, stages=(*diffusion.stages, stage))
            descriptions.append(text)
            change = np.asarray(evaluate(stage, *typical)) - np.eye(paths.dim).ravel()
            if np.sqrt(np.mean(change**2)) < 0.15:
                break
        return diffusion, "; then ".join(descriptions)


def _among(paths: ContinuousPaths, plan: Plan, models: Sequence[LinearModel]) -> Plan:
    return plan._replace(dictionary=build(models, paths.sample, plan.options.seed))


def _calibrating(paths: ContinuousPaths, plan: Plan, velocity: LearnedField) -> Plan:
    """A linear fit to the networks' held-out outputs frees the rate of the networks' own error."""
    covariates = Partial(_held_out, velocity, plan.whitener)
    states, frames = paths.windows.typical(1000)
    sample = paths.sample._replace(
        states=np.c_[states, evaluate(covariates, states, frames)],
        frequencies=np.r_[paths.sample.frequencies, np.zeros(paths.dim)],
    )
    dictionary = build([Polynomial(1)], sample, plan.options.seed)
    return plan._replace(dictionary=dictionary, covariates=covariates)


def _log_variance_current(
    typical: Float[np.ndarray, " noisy"], start: State, end: State, duration: Duration
) -> Current:
    """Its mean is the log of the local variance over the `typical` one, for Gaussian kicks."""
    ratio = (end - start)[-len(typical) :] ** 2 / (typical * duration)
    return Current((start,), (duration * (jnp.log(ratio + 1e-6) + np.euler_gamma + np.log(2)),))


def _whitener(diffusion: LocalDiffusion) -> Partial:
    return Partial(LocalDiffusion.whitener, diffusion)


def _held_out(
    field: LearnedField, whitener: Callable | None, z: learned.Points, t: learned.Time, fold: int
) -> learned.Values:
    values = field(z, t, jnp.asarray(fold) + 1)
    return values if whitener is None else learned.apply(whitener(z, t), values)
