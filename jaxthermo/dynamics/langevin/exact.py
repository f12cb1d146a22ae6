"""A Langevin equation with a constant D, as the exact solver learns it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.currents.base import CurrentFunction, Field
from jaxthermo.currents.schemes import NoiseImmune, Scheme
from jaxthermo.currents.states import FrameStates
from jaxthermo.data._inputs import square_matrix
from jaxthermo.data.sources import Source
from jaxthermo.dynamics.langevin import blend, closure, passes, restoring
from jaxthermo.dynamics.langevin.entropy import StepEntropy, StepTotal, track_totals
from jaxthermo.dynamics.langevin.forecast import forecast
from jaxthermo.dynamics.langevin.paths import ContinuousPaths, prepare
from jaxthermo.dynamics.langevin.spectral import spectral_rate
from jaxthermo.models.dictionary import build, default_models
from jaxthermo.models.linear import Polynomial
from jaxthermo.models.network import MLP
from jaxthermo.pipeline.dynamics import Dynamics
from jaxthermo.pipeline.measure import measure
from jaxthermo.pipeline.options import Options, is_model, linear_models
from jaxthermo.pipeline.orders import neighbour
from jaxthermo.pipeline.values import (
    Appraisal,
    Contest,
    Forecast,
    Measurement,
    Plan,
    Production,
    Selection,
    Solution,
)
from jaxthermo.solvers.averages import Bins, Moments
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.fields import ConstantDiffusion, Fields, LearnedField, LinearField
from jaxthermo.solvers.jackknife import filled
from jaxthermo.solvers.selection import refit

# For each order, a matrix or its replicas.
Matrices = Mapping[int, Float[np.ndarray, "_replica _rows _columns"]]


def diffusions(
    paths: ContinuousPaths, found: Measurement, order: int
) -> Float[np.ndarray, "_ dim dim"]:
    """Replicas of D, or the one that was given."""
    if "diffusion" in found.plan.known:
        return found.plan.known["diffusion"][1]
    return paths.stream.states.diffusion_share * found.averages.spread(order)


@dataclass(frozen=True)
class ExactLangevin(Dynamics[Source, ContinuousPaths, Fields]):
    """Continuous motion whose rate is ⟨uᵀD⁻¹u⟩, with u the field named "velocity".

    Attributes:
        states: How states are read off the frames.
        learned: The fields that the entropy needs.
        diffusion_current: Learns D(x).
        step_entropy: How the fields become entropy.
        propagates: Whether the fields are those of the Fokker-Planck equation, which the second
            route can then supply.
        step_heat: The part of that entropy which goes to the baths.
        inertial: Whether states hold velocities.
    """

    states: FrameStates
    learned: tuple[Field, ...]
    diffusion_current: CurrentFunction
    step_entropy: StepEntropy
    propagates: bool = False
    step_heat: StepTotal | None = None
    inertial: ClassVar[bool] = False
    no_order = (
        "The diffusion matrix is singular or negative: the paths are too short, or some "
        "direction has no thermal noise. Drop coordinates that others determine."
    )

    def prepare(self, data: Source, options: Options) -> ContinuousPaths:
        return prepare(data, options, self.states, self.inertial)

    def restore(
        self, paths: ContinuousPaths, options: Options
    ) -> tuple[ContinuousPaths, "ExactLangevin"]:
        if not self.propagates:
            return paths, self
        paths, plain = (
            restoring.cleaned(paths, options),
            Options(seed=options.seed, stationary=False),
        )

        def moments(fine: ContinuousPaths) -> Measurement:
            return measure(fine, self.of_states().plans(fine, plain), self.of_states())

        paths = restoring.restored(paths, options, self.given(paths, options), moments)
        return paths, self.of_states() if paths.record else self

    def of_states(self) -> "ExactLangevin":
        """The same motion, where every frame holds a whole state."""
        return self

    def plans(self, paths: ContinuousPaths, options: Options) -> list[Plan]:
        known, models = self.given(paths, options), default_models(paths.sample.frequencies)
        if paths.restoration:
            known = {name: {1: own} for name, own in paths.restoration.constants.items()} | known
        if paths.amplitudes is not None:
            models = [Polynomial(1), Polynomial(2)]
        if not isinstance(options.model, MLP | None):
            models = linear_models(options.model, "model")
        if "diffusion" not in known and len(involved := paths.residuals.noiseless()):
            raise InputError(
                "The diffusion matrix is singular: there is no noise along "
                f"{' combined with '.join(np.array(paths.names)[involved][:5])}. Leave out "
                "coordinates that are fixed within tracks or that follow from the others."
            )
        fields = tuple(field for field in self.learned if not (field.transient and paths.steady))
        dictionary = build(models, paths.sample, options.seed)
        return [
            passes.piloted(paths, Plan(fields, scheme, dictionary, options, known))
            for scheme in self.schemes(paths, options)
        ]

    def given(self, paths: ContinuousPaths, options: Options) -> dict[str, Matrices]:
        """The constants that the user knows, in standard units."""
        if options.diffusion is None or is_model(options.diffusion):
            return {}
        matrix = square_matrix(options.diffusion, len(paths.coordinates), "diffusion")
        matrix = matrix[np.ix_(paths.moving, paths.moving)] / paths.diffusion_unit
        lopsided = np.abs(matrix - matrix.T).max() > 1e-5 * np.abs(matrix).max()
        levels = np.linalg.eigvalsh(matrix)
        if lopsided or levels[0] <= 1e-12 * levels[-1]:
            raise InputError("diffusion must be symmetric and positive definite, not singular.")
        return {"diffusion": {1: matrix[None]}}

    def schemes(self, paths: ContinuousPaths, options: Options) -> list[Scheme]:
        """Noise-immune if the steps show the need; but plain if they are too noisy even for it."""
        gappy, asked = paths.watched < 0.98 * paths.spanned, options.measurement_error
        plain = Scheme(options.lags(4), options.centred, gappy)
        if paths.exact or (options.instrument is False and not asked):
            return [plain]
        spare = paths.residuals.noise_dominates()
        immune = NoiseImmune(options.lags(4, spent=1), options.centred, gappy, spare)
        if (
            asked is None
            and paths.residuals.shows_measurement_error()
            and not paths.residuals.rugged
        ):
            return [immune, plain]
        return [immune if asked else plain]

    def moments(self, paths: ContinuousPaths, plan: Plan, share: float) -> tuple[Moments, Bins]:
        return passes.moments(paths, plan, share)

    def orders(self, paths: ContinuousPaths, measurement: Measurement) -> list[int]:
        """Those at which D is positive definite, too."""
        found = {p: diffusions(paths, measurement, p) for p in measurement.averages.supported()}
        return [p for p, matrices in found.items() if np.linalg.eigvalsh(matrices).min() > 0]

    def mixers(
        self, paths: ContinuousPaths, selection: Selection, name: str, orders: Sequence[int]
    ) -> Matrices:
        """What turns the outputs of a field's current into the field."""
        outputs = selection.averages.moments.currents[name].shape[-1]
        return dict.fromkeys(orders, np.eye(outputs)[None])

    def regression(
        self, paths: ContinuousPaths, selection: Selection, field: Field, order: int
    ) -> tuple[Equations, Equations | None]:
        averages, nearby = selection.averages, neighbour(self.orders(paths, selection), order)
        metric = self.mixers(paths, selection, field.name, [order])[order][0]
        if field.rank == 1:
            root = np.linalg.cholesky(diffusions(paths, selection, order)[0])
            metric = metric @ np.linalg.inv(root).T
        equations = averages.equations(field.name, order)
        if nearby == order:
            return equations.mixed(metric), None
        change = averages.current(field.name, nearby)[:, :, None] - equations.targets
        both = averages.combinations[nearby].weights[..., None, None, None] > 0
        return equations.mixed(metric), replace(equations, targets=change * both).mixed(metric)

    def production(
        self, paths: ContinuousPaths, selection: Selection, orders: Sequence[int]
    ) -> dict[int, Production]:
        averages, choice, found = selection.averages, selection.choices["velocity"], {}
        if paths.amplitudes is not None and not selection.plan.whitener:
            return dict.fromkeys(
                orders, closure.production(paths.amplitudes, paths.substeps, averages)
            )
        if selection.plan.options.time_functions is None:
            # Smoothing biases the rate and the pairing removes noise, so finer is safer here.
            finer = choice.basis._replace(size=choice.basis.size * 3 // 2 + 2)
            choice = choice._replace(basis=finer)
        for order, mixers in self.mixers(paths, selection, "velocity", orders).items():
            equations = averages.equations("velocity", order)
            best, sums = refit(equations, selection.plan.dictionary, choice)
            weights = sums.weights[..., None, None]
            gram = sums.gram[:, :, 0] / np.maximum(weights, 1e-300)
            gram = np.where(weights > 0, gram, gram[:1])
            left = best.unshrunk[:, :, 0] @ mixers[:, None]
            right = gram @ best.coefficients[:, :, 0] @ mixers[:, None]
            right = right @ np.linalg.inv(diffusions(paths, selection, order))[:, None]
            factors = [factor.reshape(*factor.shape[:2], -1) for factor in (left, right)]
            parts = averages.folds.paired(*factors)[..., None], averages.folds.crossed(*factors)
            seen = sums.weights[0] > 0
            found[order] = Production(*(filled(part, seen, equations.times) for part in parts))
        return found

    def field(
        self, paths: ContinuousPaths, selection: Selection, name: str, order: int
    ) -> LinearField:
        """One field, whose replica k + 1 is blind to fold k."""
        averages, choice, plan = selection.averages, selection.choices[name], selection.plan
        best, sums = refit(averages.equations(name, order), plan.dictionary, choice)
        mixers, times = self.mixers(paths, selection, name, [order])[order], averages.bins.times
        theta = filled(best.coefficients[:, :, 0] @ mixers[:, None], sums.weights[0] > 0, times)
        table = theta[np.r_[0, averages.folds.blind]].astype(np.float32)
        slices = slice(1 if choice.basis.size == 1 else None)
        features = plan.dictionary.features.take(selection.indices(name))
        return LinearField(features, times[slices], table[:, slices])

    def fields(
        self, paths: ContinuousPaths, selection: Selection, order: int
    ) -> tuple[Fields, dict[str, str]]:
        matrix, choices = diffusions(paths, selection, order)[0], selection.choices
        named: dict[str, LearnedField] = {
            name: self.field(paths, selection, name, order)
            for name, choice in choices.items()
            if choice.basis.size
        }
        models = {name: selection.describe(name) for name in choices}
        given = selection.plan.options.diffusion
        models["diffusion"] = "constant" if given is None or is_model(given) else "given"
        return Fields(named, ConstantDiffusion(matrix, np.linalg.inv(matrix))), models

    def forecast(self, paths: ContinuousPaths, selection: Selection, order: int) -> Forecast | None:
        options = selection.plan.options
        if not self.propagates or is_model(options.diffusion) or not options.leaves_model_open:
            return None
        matrices = {p: diffusions(paths, selection, p) for p in self.orders(paths, selection)}
        found = forecast(paths, selection, order, matrices, self.inertial)
        if found and paths.amplitudes is not None:
            # The likelihood's own rate is free of the stencils, so only the fields are new.
            own = self.production(paths, selection, [*matrices])
            return replace(found, production=own, doubts=found.doubts[:0])
        return found

    def contest(
        self, paths: ContinuousPaths, solution: Solution[Fields], forecast: Forecast
    ) -> Contest:
        selection, order = solution.selection, solution.order
        velocity = next(field for field in self.learned if field.name == "velocity")
        equations, change = self.regression(paths, selection, velocity, order)
        matrix = diffusions(paths, selection, order)[0]
        return blend.compared(selection, equations, change, forecast.fields, matrix)

    def blended(self, solution: Solution[Fields], forecast: Forecast, share: float) -> Fields:
        return blend.blended(solution, forecast.fields, share)

    def appraise(self, paths: ContinuousPaths, solution: Solution[Fields]) -> Appraisal:
        found, appraisal = paths.restoration, Appraisal()
        if found:
            appraisal = Appraisal(found.doubt / paths.unit, found.misfit)
        if len(solution.selection.averages.bins.times) > 1:
            return appraisal
        # The spectrum bounds the rate only if the record is Gaussian.
        curved = solution.selection.plan.dictionary.shrinkable[solution.selection.indices("drift")]
        linear = not (found.restorer.forces if found else curved.any())
        gaussian = linear and not paths.sample.frequencies.any()
        return appraisal._replace(spectral=spectral_rate(paths.record or paths), bounds=gaussian)

    def entropies(
        self, paths: ContinuousPaths, solution: Solution[Fields]
    ) -> Float[np.ndarray, " tracks"]:
        stream, counts = passes.stream_of(paths, solution.selection), paths.survey.counts
        return track_totals(stream, solution.fields, self.step_entropy, len(counts))[counts > 0]
