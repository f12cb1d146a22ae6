"""Fit a system and its instrument, and keep only those flaws that the data surely show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, takewhile
from typing import ClassVar, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxthermo._compiling import QUICKLY, compiled
from jaxthermo._threads import meanwhile
from jaxthermo.statespace.discrete import Slots
from jaxthermo.statespace.innovations import FilterLikelihood
from jaxthermo.statespace.maximum import LogLikelihood, Mask, Maximum, Parameters, maximise
from jaxthermo.statespace.model import Force, StateSpaceModel
from jaxthermo.statespace.observations import Observations, Prior
from jaxthermo.statespace.parameters import Parametrisation
from jaxthermo.statespace.starts import around_regression, starts
from jaxthermo.statespace.windows import WindowLikelihood

FLAWS = "noise", "exposure", "response"
# A direction that decays by exp(−2.5) in a frame leaves too little at the next to be followed.
UNSEEN_RATE = 2.5
# The log likelihood that each flaw must gain. Chance gains 3.5 in 0.4% of clean records; a
# response must gain more, since it also mimics memory. Noise pays 0.75 more for each coordinate.
_PENALTIES = {"noise": 3.0, "exposure": 3.5, "response": 8.0}
# Substeps times frames, of a state of six, on which the filter first searches and then finishes.
_PILOT, _BUDGET = 6e4, 4e5

# By the model's attribute, what is held fixed; NaN where a part of it is not.
Known = Mapping[str, np.ndarray]
Flaws = tuple[str, ...]


class Likelihood(Protocol):
    @property
    def counts(self) -> Float[np.ndarray, " fold"]: ...

    def at(self, family: Parametrisation, parameters: Parameters) -> LogLikelihood: ...


@dataclass(frozen=True, eq=False)
class ModelFit:
    """A maximum of the likelihood.

    Attributes:
        shares: Of the data that the likelihood read, by fold.
        rivals: The models under other sets of flaws, with their probabilities.
    """

    family: Parametrisation
    maximum: Maximum
    shares: Float[np.ndarray, " fold"]
    rivals: tuple[tuple[float, StateSpaceModel], ...] = ()
    force: Force | None = None
    substeps: int = 1

    @property
    def model(self) -> StateSpaceModel:
        return self.family.model(self.maximum.parameters)

    @property
    def doubt(self) -> float:
        """The share by which D may be off, over the rivals."""
        return sum(p * self.model.apart_from(rival) ** 2 for p, rival in self.rivals) ** 0.5

    def replicas(self) -> StateSpaceModel:
        """The model, then as it would be without each fold."""
        best, moves = self.maximum.parameters, self.maximum.influences(self.shares)
        return self.family.models(np.r_[best[None], best - moves / (1 - self.shares[:, None])])

    def by_fold(self) -> StateSpaceModel:
        """With the drift that each fold alone would give, so that its noise reaches no other."""
        # A sixteenth of the data does not hold a memory in place.
        drift = self.family.among("drift_matrix", "force_weights") * (not self.model.hidden)
        moves = drift * self.maximum.influences(self.shares) / self.shares[:, None].clip(1 / 64)
        return self.family.models(self.maximum.parameters + moves)

    def is_identified(self, observations: Observations) -> bool:
        """Whether log D is known to a half in every direction, over the folds and the rivals.

        Motion within a frame hides it, and may pass for noise.
        """
        if not self.force and fastest_rate(self.model, None, observations) > UNSEEN_RATE:
            return False
        whitener = np.linalg.inv(np.linalg.cholesky(self.model.own_diffusion))
        others = [(1.0, own) for own in self.replicas().own_diffusion[1:]]
        others += [(probability, rival.own_diffusion) for probability, rival in self.rivals]
        weights, diffusions = map(np.array, zip(*others, strict=True))
        ratios, axes = np.linalg.eigh(whitener @ diffusions @ whitener.T)
        squares = axes * np.log(ratios.clip(1e-300))[:, None] ** 2 @ axes.mT
        return bool(np.linalg.eigvalsh(np.tensordot(weights, squares, 1)).max() < 0.5**2)


@dataclass(frozen=True, eq=False)
class Search:
    """For models of some observations, which are `steady` or begin from a start of their own."""

    observations: Observations
    known: Known
    steady: bool
    settling: ClassVar[int] = 8

    @property
    def slots(self) -> Slots:
        return Slots(*(bool(self.known.get(name, True)) for name in Slots._fields))

    def prior(self, model: StateSpaceModel) -> Prior:
        return self.observations.prior(self.steady, model.noise)

    @cached_property
    def straight(self) -> ModelFit | None:
        """`linear`, which any curved model starts from too."""
        return self.linear()

    def linear(self) -> ModelFit | None:
        """Under a force that is linear and does not change; None if the record is too short."""
        family = around_regression(self.observations)
        if not (windows := self.observations.window_likelihood(self.slots)):
            return None
        start = max(map(self._held, starts(family)), key=windows.value)
        best = self._maximised(windows, family.around(start), FLAWS)
        if self.observations.window_frames:
            return best and self._with_rivals(self._by_flaws(windows, best), {}, 0)
        return self._filtered(family, [family.centre, *([best.model] if best else [])], None)

    def curved(
        self, models: Sequence[StateSpaceModel], force: Force, rival: StateSpaceModel | None = None
    ) -> ModelFit | None:
        """Under any force that the features can hold, from the likeliest of the `models`.

        None if it falls far short of a linear `rival`, as a force does that runs away.
        """
        known = {name: part for name, part in self.known.items() if name != "drift_matrix"}
        family = around_regression(self.observations)
        return replace(self, known=known)._filtered(family, models, force, rival)

    def linear_while_compiling(self, model: StateSpaceModel, force: Force) -> ModelFit | None:
        """The filter for `curved` models like this one takes seconds, of which most overlap."""
        likelihood = self.on_filter(model, force, substeps(model, force, self.observations), 0)
        family = around_regression(self.observations).around(model)
        with meanwhile(np.errstate(all="ignore")(partial(likelihood.at, family, family.start))):
            with np.errstate(all="ignore"):
                likelihood.value(model)
            return self.straight

    def on_filter(
        self, model: StateSpaceModel, force: Force | None, substeps: int, work: float
    ) -> FilterLikelihood:
        """On as much of the record as that much `work` affords."""
        own, count = self.observations, substeps if force else 1
        cost = max(count, own.timed.rows / 2) * max(len(own.angles) + 2 * own.seen, 4) ** 2 / 36
        return own.filter_likelihood(
            model, self.prior(model), self.slots, force, count, work / cost, self.settling
        )

    def _filtered(
        self,
        family: Parametrisation,
        models: Sequence[StateSpaceModel],
        force: Force | None,
        rival: StateSpaceModel | None = None,
    ) -> ModelFit | None:
        models = [self._held(model) for model in models]
        count = max(substeps(model, force, self.observations) for model in models)
        pilot = self.on_filter(models[0], force, count, _PILOT)
        model = max(models, key=pilot.value)
        for _ in range(3):
            if not (fit := self._maximised(pilot, family.around(model), FLAWS, 15, 2.0)):
                return None
            model, before, count = fit.model, count, substeps(fit.model, force, self.observations)
            if count <= 1.3 * before or not force:
                break
            pilot = self.on_filter(model, force, count, _PILOT)
        whole = self.on_filter(model, force, count, _BUDGET)
        if rival is not None:
            straight = rival._replace(force_weights=0 * model.force_weights)
            if whole.value(model) < whole.value(straight) - 0.02 * whole.counts.sum():
                return None
        if not (fit := self._maximised(whole, family.around(model), FLAWS, 5, 1.0)):
            return None
        return replace(self._by_proxy(whole, fit), force=force, substeps=count)

    def _held(self, model: StateSpaceModel) -> StateSpaceModel:
        held = self.known.items()
        return model._replace(
            **{name: np.where(np.isnan(own), getattr(model, name), own) for name, own in held}
        )

    def _free(self, family: Parametrisation, flaws: Flaws) -> Mask:
        free = family.among("drift_matrix", "force_weights", "diffusion", *flaws)
        noisy = len(family.centre.diffusion)
        if family.sizes["drift_matrix"]:
            free[family.among("drift_matrix")] &= np.tile(~self.observations.angles, noisy)
        for name, part in self.known.items():
            unknown = np.isnan(part[-noisy:] if name == "drift_matrix" else part).ravel()
            free[family.among(name)] &= unknown.any() if name == "diffusion" else unknown
        return free

    def _maximised(
        self,
        likelihood: Likelihood,
        family: Parametrisation,
        flaws: Flaws,
        evaluations: int = 40,
        tolerance: float = 0.05,
    ) -> ModelFit | None:
        settings = self._free(family, flaws), family.bounds, evaluations, tolerance
        best = maximise(partial(likelihood.at, family), family.start, *settings)
        return best and ModelFit(family, best, likelihood.counts / likelihood.counts.sum())

    def _penalty(self, flaws: Flaws) -> float:
        return sum(map(_PENALTIES.__getitem__, flaws)) + 0.75 * self.observations.seen * (
            "noise" in flaws
        )

    def _ranked(self, fits: Mapping[Flaws, ModelFit]) -> list[tuple[Flaws, ModelFit]]:
        return sorted(fits.items(), key=lambda fit: self._penalty(fit[0]) - _value(fit[1]))

    def _with_rivals(
        self, fits: Mapping[Flaws, ModelFit], proxies: Mapping[Flaws, ModelFit], offset: float
    ) -> ModelFit:
        """The best after its penalty. Each other keeps a probability, at half of its penalty.

        Where there is no fit, a proxy stands in, whose log likelihood falls short by `offset`.
        """
        every = {**proxies, **fits}
        odds = [
            _value(fit) + offset * (flaws not in fits) - self._penalty(flaws) / 2
            for flaws, fit in every.items()
        ]
        rivals = zip(special.softmax(odds), (fit.model for fit in every.values()), strict=True)
        return replace(self._ranked(fits)[0][1], rivals=tuple(r for r in rivals if r[0] > 0.01))

    def _by_flaws(self, windows: Likelihood, full: ModelFit) -> dict[Flaws, ModelFit]:
        """A fit with each set of the unknown flaws, unless it is sure to lose by odds of e⁴."""
        family = full.family
        unknown = tuple(name for name in FLAWS if (full.maximum.free & family.among(name)).any())
        fits = {unknown: full}
        for size in reversed(range(len(unknown))):
            for kept in combinations(unknown, size):
                wider = [fit for flaws, fit in fits.items() if set(kept) < set(flaws)]
                best = max(_value(fit) - self._penalty(flaws) for flaws, fit in fits.items())
                if min(map(_value, wider)) - self._penalty(kept) < best - 4:
                    continue
                start = wider[-1]
                dropped = start.maximum.free & family.among(*set(unknown) - set(kept))
                near = family.around(start.family.model(start.maximum.without(dropped)[1]))
                if fit := self._maximised(windows, near, kept, 20, 0.1):
                    fits[kept] = fit
        return fits

    def _by_proxy(self, whole: FilterLikelihood, full: ModelFit) -> ModelFit:
        """The filter is slow, so the windows of a like, linear system tell which flaws to try."""
        model, frames = full.model, whole.counts.sum()
        linear = model._replace(force_weights=model.force_weights[:0])
        length = self.observations.window_frames or 16
        windows = WindowLikelihood.expected(linear, length, self.slots, frames)
        if not (proxy := self._maximised(windows, full.family.around(linear), FLAWS, 0)):
            return full
        candidates = self._by_flaws(windows, proxy)
        fits, ranked = {next(iter(candidates)): full}, self._ranked(candidates)
        wanted = dict(takewhile(lambda fit: fit[1] is not proxy, ranked[:2]))
        # The search may have stopped on a response, where an exposure would do as well.
        prompt = [fit for fit in ranked if "response" not in fit[0] and fit[1] is not proxy][:1]
        wanted |= {
            flaws: fit for flaws, fit in prompt if _value(proxy) - _value(fit) < frames / 500
        }
        names = ("diffusion", *FLAWS) + ("drift_matrix",) * (not whole.force)
        for flaws, fit in wanted.items():
            leader, leading = self._ranked(fits)[0]
            if leading is not full and self._penalty(flaws) >= self._penalty(leader):
                continue
            start = model._replace(**{name: getattr(fit.model, name) for name in names})
            if fewer := self._maximised(whole, full.family.around(start), flaws, 4, 0.5):
                fits[flaws] = fewer
        return self._with_rivals(fits, candidates, _value(full) - _value(proxy))


def fastest_rate(model: StateSpaceModel, force: Force | None, observations: Observations) -> float:
    """How fast the system typically relaxes or turns, per frame, in its fastest direction."""
    jacobians = model.drift_matrix[None]
    if force:
        rows, z, _ = (
            np.resize(own, (512, *own.shape[1:])) for own in observations.rough_states(512)
        )
        z = np.where(observations.angles, z % (2 * np.pi), z)
        weights = model.force_weights[..., None] + force.scheduled(observations.frames[rows] + 0.5)
        slopes = np.asarray(_feature_slopes(force, z.T.astype(np.float32))).transpose(1, 0, 2)
        slopes = weights.T @ slopes
        before = [
            (whole - own, 0)
            for whole, own in zip(jacobians.shape[1:], slopes.shape[1:], strict=True)
        ]
        jacobians = jacobians + np.pad(slopes, ((0, 0), *before))
    return float(np.quantile(np.abs(np.linalg.eigvals(jacobians)).max(axis=1), 0.8))


def substeps(model: StateSpaceModel, force: Force | None, observations: Observations) -> int:
    """Of a quarter of the fastest relaxation time."""
    return int(np.clip(np.ceil(4 * fastest_rate(model, force, observations)), 1, 16))


@compiled(QUICKLY)
def _feature_slopes(force: Force, z: Float[Array, "z points"]) -> Float[Array, "features points z"]:
    return jax.jacfwd(lambda shift: force.values(z + shift[:, None]))(0 * z[:, 0])


def _value(fit: ModelFit) -> float:
    return fit.maximum.value
