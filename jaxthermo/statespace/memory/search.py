"""Add hidden coordinates one by one, for as long as the likelihood pays for them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar

import numpy as np
from scipy import linalg, special

from jaxthermo.statespace.discrete import Slots
from jaxthermo.statespace.innovations import FilterLikelihood
from jaxthermo.statespace.maximum import Mask, promise
from jaxthermo.statespace.memory import linear
from jaxthermo.statespace.memory.family import HiddenParametrisation, extended, in_full
from jaxthermo.statespace.memory.past import PastLikelihood
from jaxthermo.statespace.model import StateSpaceModel
from jaxthermo.statespace.observations import Prior
from jaxthermo.statespace.parameters import Parametrisation
from jaxthermo.statespace.search import (
    FLAWS,
    UNSEEN_RATE,
    Flaws,
    Likelihood,
    ModelFit,
    Search,
)
from jaxthermo.statespace.starts import around_regression, starts

MOST_HIDDEN = 8
# A coordinate has two parameters for each recorded one, and must gain 1 for each and this beside,
# which chance does in under 1% of records. A gain of less by the frame moves no result by 1%.
_PENALTY, _LEAST_GAIN = 6.0, 1e-5
# A lag is a memory without thermal noise, and the more ordinary reading. It wins within this.
LAG_MARGIN = 4.0
# Rates per frame. The bound grows as their square, and faster ones mimic an instrument. Rates of
# turning count double.
_FASTEST, _FASTEST_RIVAL = 1.5, 0.5
# Penalties by which a model that is not resolved may beat the one that is chosen.
_FAR = 20
# Radians for which an oscillation keeps its phase. One that lasts longer is a protocol, or hum.
_SHARPEST = 500
# Work for the filter, as `Search.on_filter` counts it.
_BUDGET = 5e4


@dataclass(frozen=True, eq=False)
class HiddenSearch(Search):
    """Of a steady record. `asked` is the number of hidden coordinates, if that is given."""

    past: PastLikelihood
    asked: int | None
    settling: ClassVar[int] = 32

    def prior(self, model: StateSpaceModel) -> Prior:
        mean, spread, reach = super().prior(model)
        spread = linalg.block_diag(np.eye(model.hidden), spread)
        if not model.force_weights.size:
            free = linear.free(model)
            spread = np.where(
                free | free[:, None], np.diag(spread.diagonal() * 1e4), linear.covariance(model)
            )
            spread += 1e-9 * np.diag(spread.diagonal())
        return Prior(
            np.r_[np.zeros(model.hidden), mean], spread, np.r_[[np.inf] * model.hidden, reach]
        )

    def with_only(self, flaws: Sequence[str]) -> "HiddenSearch":
        """Its filter has no room for any others, and so is quicker."""
        absent = {name: np.zeros(()) for name in Slots._fields if name not in flaws}
        return replace(self, known={**self.known, **absent})

    def sample(self, fit: ModelFit) -> FilterLikelihood:
        return self.on_filter(fit.model, fit.force, fit.substeps, _BUDGET)

    def penalty(self, fit: ModelFit) -> float:
        each = _PENALTY + 2 * self.observations.noisy + _LEAST_GAIN * self.past.counts.sum()
        return each * fit.model.hidden

    def merit(self, fit: ModelFit) -> float:
        return fit.maximum.value - self.penalty(fit)

    def memoryless(self, flaws: Flaws) -> ModelFit | None:
        """Under a linear force."""
        plain = around_regression(self.observations)
        confined = np.r_[self.past.confined, [True] * len(plain.mean)][: len(plain.mean)]
        family = HiddenParametrisation.like(plain, in_full(plain.centre))
        flow = np.average(self.past.flows, 0, self.past.counts)[: self.observations.noisy]
        family = family.with_mean_drift(0 * flow if self.observations.inertial else flow)
        models = [
            in_full(self._held(model._replace(response=model.response * ("response" in flaws))))
            for model in starts(plain)
        ]
        models = [own._replace(drift_matrix=own.drift_matrix * confined) for own in models]
        with np.errstate(all="ignore"):
            start = max(models, key=self.past.value)
        return self._converged(self.past, family.around(start), flaws)

    def chain(self, flaws: Flaws) -> list[ModelFit]:
        """Linear models with 0, 1, ... hidden coordinates, up to the first that does not pay."""
        fits = [fit] if (fit := self.memoryless(flaws)) else []
        while fits and self._goes_on(fits):
            family = fits[-1].family
            found = self._best(self.past, family, self._extensions(fits[-1].model), flaws)
            if not found:
                break
            fits.append(found)
        return fits

    def curved_chain(self, plain: ModelFit, straight: Sequence[ModelFit]) -> list[ModelFit]:
        """The same under a `plain` fit's force. It starts from that and the `straight` ones."""
        force, first = plain.force, straight[1]
        flaws = FLAWS if first.model.response else FLAWS[:2]
        # On these frames the plain fit is not quite at its maximum.
        value = self.sample(plain).value(plain.model) + plain.maximum.free.sum() / 2
        maximum = plain.maximum._replace(likelihood=plain.maximum.likelihood._replace(value=value))
        fits, count = [replace(plain, maximum=maximum)], plain.substeps
        instrument = {name: getattr(first.model, name) for name in FLAWS}
        model = in_full(plain.model._replace(diffusion=first.model.own_diffusion, **instrument))
        family = replace(first.family, mean_drift=0 * first.family.mean_drift)
        search = self if first.model.response else self.with_only(FLAWS[:2])
        while self._goes_on(fits) and (self.asked or len(fits) <= self.observations.noisy):
            extensions = [*self._extensions(model)]
            likelihood = search.on_filter(extensions[0], force, count, _BUDGET)
            weights = np.zeros_like(extensions[0].force_weights)
            others = [
                own.model._replace(force_weights=weights) for own in straight[len(fits) :][:1]
            ]
            if not (found := self._best(likelihood, family, extensions, flaws, others, 1)):
                break
            fits.append(replace(found, force=force, substeps=count))
            model = found.model
        return fits

    def chosen(self, fits: Sequence[ModelFit]) -> ModelFit | None:
        """The best one that has a memory and tells D, unless one without is better."""
        if self.asked:
            return fits[-1] if fits and fits[-1].model.hidden == self.asked else None
        best = max(
            (fit for fit in fits if not fit.model.hidden or is_resolved(fit)),
            key=self.merit,
            default=None,
        )
        # Then the record holds something else, such as a pure tone, and this is no model of it.
        if not best or max(map(self.merit, fits)) > self.merit(best) + _FAR * self.penalty(
            fits[-1]
        ) / len(fits):
            return None
        return best if best.model.hidden else None

    def settled(self, fit: ModelFit, others: Sequence[ModelFit]) -> ModelFit:
        """With only the flaws that pay, and with the other numbers of coordinates as rivals."""
        likelihood: Likelihood = self.past
        if fit.force:
            search = self if fit.model.response else self.with_only(FLAWS[:2])
            likelihood = search.sample(fit)
        best = self._with_rivals(self._by_flaws(likelihood, fit), {}, 0)

        def log_odds(own: ModelFit) -> float:
            return own.maximum.value - self.penalty(own) / 2

        odds = [
            (special.expit(log_odds(own) - log_odds(fit)), own.model)
            for own in others
            if own is not fit and own.model.hidden and is_resolved(own, _FASTEST_RIVAL)
        ]
        rivals = *best.rivals, *(rival for rival in odds if rival[0] > 0.01 and not self.asked)
        return replace(best, rivals=rivals, force=fit.force, substeps=fit.substeps)

    def _goes_on(self, fits: Sequence[ModelFit]) -> bool:
        if self.asked:
            return len(fits) <= self.asked
        most = min(2 * self.observations.noisy + 2, MOST_HIDDEN)
        # Once D or the fastest mode is lost, more coordinates do not bring it back.
        if len(fits) > self.observations.noisy + 1 and not is_resolved(fits[-1]):
            return False
        return len(fits) == 1 or (len(fits) <= most and self.merit(fits[-1]) > self.merit(fits[-2]))

    def _extensions(self, model: StateSpaceModel) -> Iterator[StateSpaceModel]:
        rates = [rate for rate in 0.6 / 4.0 ** np.arange(6) if rate * self.past.reach > 0.5]
        return (extended(model, *own) for own in product(rates, range(self.observations.noisy)))

    def _best(
        self,
        likelihood: Likelihood,
        family: Parametrisation,
        extensions: Iterator[StateSpaceModel] | Sequence[StateSpaceModel],
        flaws: Flaws,
        others: Sequence[StateSpaceModel] = (),
        tries: int = 2,
    ) -> ModelFit | None:
        """From those that promise most, by the score test, and from any others."""
        at_rest = (self._maximised(likelihood, family.around(own), flaws, -1) for own in extensions)
        ranked = sorted(filter(None, at_rest), key=lambda fit: -promise(fit.maximum))
        if ranked and not (self.asked or others) and promise(ranked[0].maximum) < _PENALTY / 2:
            return None
        families = [fit.family for fit in ranked[:tries]] + [*map(family.around, others)]
        trials = (self._maximised(likelihood, own, flaws, 12, 0.3) for own in families)
        best = max(filter(None, trials), key=lambda fit: fit.maximum.value, default=None)
        return best and self._converged(likelihood, family.around(best.model), flaws)

    def _converged(
        self, likelihood: Likelihood, family: Parametrisation, flaws: Flaws
    ) -> ModelFit | None:
        """The parameters' scales follow the model, whose times may move far."""
        fit = None
        for _ in range(2 if family.centre.force_weights.size else 5):
            before, fit = fit, self._maximised(likelihood, family, flaws, 16, 0.1) or fit
            if not fit or promise(fit.maximum) < 0.2:
                break
            if before and fit.maximum.value < before.maximum.value + 0.5:
                break
            family = family.around(fit.model)
        return fit

    def _free(self, family: Parametrisation, flaws: Flaws) -> Mask:
        free = family.among("drift_matrix", "loadings", "force_weights", "diffusion", *flaws)
        model, hidden = family.centre, family.centre.hidden
        size, dim = len(model.drift_offset), self.observations.noisy
        matrix = np.ones((hidden + dim, size), bool)
        matrix[:, hidden : hidden + len(self.past.confined)] = self.past.confined
        if model.force_weights.size:
            # The features hold the linear part too.
            matrix[hidden:, hidden:] = False
        free[family.among("drift_matrix")] = matrix.ravel()
        for name, part in self.known.items():
            unknown = np.isnan(part).ravel()
            free[family.among(name)] &= unknown.any() if name == "diffusion" else unknown
        return free


def is_resolved(fit: ModelFit, fastest: float = _FASTEST) -> bool:
    """Whether it is stable, outlasts a frame, and knows log D to a half.

    Without thermal noise a hidden force is inertia, or a lag.
    """
    free, rates = fit.maximum.free, linear.relaxation_rates(fit.model)
    variances = np.linalg.inv(fit.maximum.precision(free)).diagonal()
    dim = len(fit.model.own_diffusion)
    diagonal = np.flatnonzero(fit.family.among("diffusion"))[np.cumsum(np.arange(1, dim + 1)) - 1]
    logs = 4 * variances[np.isin(np.flatnonzero(free), diagonal)]
    # With inertia no bound is at stake, and the velocity itself may be the fastest.
    inertial = len(fit.model.diffusion) > fit.model.hidden + dim
    fastest = UNSEEN_RATE if inertial else fastest
    stable = fit.force is not None or (rates.real > abs(rates.imag) / _SHARPEST).all()
    return bool(
        logs.max(initial=0) < 0.5**2 and stable and abs(rates + 1j * rates.imag).max() < fastest
    )
