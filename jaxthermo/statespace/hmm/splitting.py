"""Find a network by splitting states, and the least dissipative one that explains a record."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from scipy import special

from jaxthermo._compiling import on_host
from jaxthermo.statespace.hmm.dwell_lanes import DwellLikelihood, Links
from jaxthermo.statespace.hmm.model import is_connected
from jaxthermo.statespace.hmm.network import Clock, Network, fluxes
from jaxthermo.statespace.maximum import LogLikelihood, Maximum, Parameters, maximise, with_slopes

MOST_HIDDEN = 8
# A state adds some four parameters that the record can tell, and chance gains 8 with them in 0.3%.
# A gain of less than the other for each dwell moves the rate by under 1%.
_PENALTY, _LEAST_GAIN = 8.0, 1e-4
# A rate is at least what gives so many jumps in the record, and at most so many in a frame.
_FEWEST_JUMPS, _FASTEST = 0.5, {"events": 0.3, "frames": 3.0, "steps": 1e4}
# Two standard errors, in log likelihood; and the states that are tried beyond those found.
_FALL, _MORE_STATES = 2.0, 2


class NetworkFit(NamedTuple):
    links: Links
    maximum: Maximum

    @property
    def network(self) -> Network:
        return self.links.network(self.maximum.parameters)

    def replicas(self, counts: Float[np.ndarray, " fold"]) -> Network:
        """The network, and then as it would be without each fold."""
        shares = counts / counts.sum()
        moves = self.maximum.influences(shares) / (1 - shares[:, None])
        own = self.maximum.parameters - np.r_[0 * moves[:1], moves]
        return Network(np.stack([self.links.network(row).rates for row in own]), self.links.labels)


@dataclass(frozen=True, eq=False)
class NetworkSearch:
    """Maximises the log likelihood, less a `price` for each k_B that the record dissipates."""

    likelihood: DwellLikelihood
    seed: int
    price: float = 0.0

    @cached_property
    def seen(self) -> Bool[np.ndarray, "label label"]:
        """Between which labels a link may lie."""
        labels, _, following, jumps = self.likelihood.alphabet
        seen = np.eye(labels.max() + 1, dtype=bool)
        seen[labels[jumps > 0], following[jumps > 0]] = True
        return seen | seen.T

    def fitted(
        self, network: Network, evaluations: int = 80, tolerance: float = 0.05
    ) -> NetworkFit | None:
        links, start = Links.of(network)
        fewest = _FEWEST_JUMPS * len(network.labels) / self.likelihood.quanta.sum()
        bounds = np.log([[fewest], [_FASTEST[self.likelihood.clock]]]) + 0 * start
        bounds[:, ~links.present] = 0
        best = maximise(
            partial(self._at, links), start, links.present, bounds, evaluations, tolerance
        )
        return best and NetworkFit(links, best)

    def best_of(self, starts: Iterable[Network]) -> NetworkFit | None:
        """Each gets a few steps, the two best some more, and the winner as many as it needs."""
        fits = [self.fitted(start, 7, 0.5) for start in starts]
        for kept, evaluations, tolerance in ((2, 20, 0.2), (1, 80, 0.05)):
            ranked = sorted(filter(None, fits), key=lambda fit: -fit.maximum.value)[:kept]
            fits = [self.fitted(fit.network, evaluations, tolerance) for fit in ranked]
        return fits[0] if fits else None

    def chain(self, plain: Network, asked: int | None) -> list[NetworkFit]:
        """With 0, 1, ... hidden states: as many as are `asked`, or until one does not pay."""
        fits = [*filter(None, [self.fitted(self._linked(plain))])]
        while fits and len(fits) <= (asked or MOST_HIDDEN):
            if not asked and len(fits) > 1 and self.merit(fits[-1]) < self.merit(fits[-2]):
                break
            if not (found := self.best_of(self._splits(fits[-1].network))):
                break
            fits.append(found)
        return fits

    def merit(self, fit: NetworkFit) -> float:
        each = _PENALTY + _LEAST_GAIN * self.likelihood.counts.sum()
        return fit.maximum.value - each * len(fit.links.labels)

    def rivals(self, best: NetworkFit, fits: Iterable[NetworkFit]) -> list[tuple[float, Network]]:
        """Each other keeps a probability, at half of its penalty."""
        odds = [
            (self.merit(fit) + fit.maximum.value - self.merit(best) - best.maximum.value, fit)
            for fit in fits
            if fit is not best
        ]
        return [
            (chance, fit.network) for own, fit in odds if (chance := special.expit(own / 2)) > 0.01
        ]

    def pruned(self, fit: NetworkFit) -> NetworkFit:
        """Without the links that the likelihood hardly misses, the least used first."""
        flux = _fluxes(fit.network.rates, self.likelihood.clock)[1]
        traffic, least = np.triu(flux + flux.T), fit.maximum.value - _PENALTY / 2
        for cell in np.argsort(traffic, axis=None):
            if 0 < traffic.flat[cell] < 0.02 * traffic.sum():
                (i, j), kept = divmod(cell, len(flux)), fit.network.rates > 0
                kept[i, j] = kept[j, i] = False
                links = fit.links._replace(present=fit.links.present & kept.flat[fit.links.cells])
                settings = links.present, fit.maximum.bounds, 4, 0.1
                less = is_connected(kept) and maximise(
                    partial(self._at, links), fit.maximum.parameters, *settings
                )
                fit = NetworkFit(links, less) if less and less.value > least else fit
        return fit

    def least_dissipation(self, network: Network, fixed: bool) -> tuple[float, float, float, int]:
        """Per quantum: it, its error, how far the last state lowered it; and the states tried.

        Its likelihood is that network's less 2. A `fixed` one gets no more links or states.
        """
        best = self.fitted(network)
        assert best is not None
        target, duration = best.maximum.value - _FALL, self.likelihood.quanta.sum()
        # An entropy Σ is known to no better than √(2Σ).
        price = 2 / np.sqrt(2 * duration * self._rate(best) + 4)
        fit, rate, price = self._constrained(
            best.network if fixed else self._linked(best.network), target, price
        )
        error, fall, tried = 2 / price / duration, 0.0, len(network.labels)
        for _ in range(0 if fixed else _MORE_STATES):
            if rate < error / 10 or not (
                more := replace(self, price=price).best_of(self._splits(fit.network))
            ):
                break
            fit, lower, price = self._constrained(more.network, target, price)
            fall, rate, tried = max(rate - lower, 0), min(rate, lower), tried + 1
            error = 2 / price / duration if fall else error
            if fall < 0.02 * rate:
                break
        return rate, error, fall, tried

    def _constrained(
        self, network: Network, target: float, price: float
    ) -> tuple[NetworkFit, float, float]:
        """The fit at about the price that gives this likelihood, the rate there, and that price.

        The likelihood falls as the square of the price, and by the price for each k_B saved.
        """
        duration, top = self.likelihood.quanta.sum(), target + _FALL
        for step in range(7):
            found = replace(self, price=price).fitted(network, 40, 0.03)
            assert found is not None
            fit = found
            network, rate = fit.network, self._rate(fit)
            value = fit.maximum.value + price * duration * rate
            if abs(value - target) < 0.6 or step == 6 or (value > target and rate * duration < 1):
                break
            top = max(top, value + 0.1)
            price *= np.clip((top - target) / (top - value), 1 / 9, 9) ** 0.5
        return fit, max(rate - min(value - target, 1) / price / duration, 0), price

    def _rate(self, fit: NetworkFit) -> float:
        return float(_dissipation(fit.links, fit.maximum.parameters, self.likelihood.clock)[0])

    def _at(self, links: Links, parameters: Parameters) -> LogLikelihood:
        value, scores, information = self.likelihood.at(links, parameters)
        if not self.price:
            return LogLikelihood(value, scores, information)
        cost = self.price * self.likelihood.quanta.sum()
        rate, slopes, curvature = _dissipation(links, parameters, self.likelihood.clock)
        return LogLikelihood(
            value - cost * rate,
            scores - cost * slopes / len(scores),
            information + cost * curvature,
        )

    def _linked(self, network: Network) -> Network:
        """With at least a slow link wherever one may lie."""
        labels, least = network.labels, 1 / self.likelihood.quanta.sum()
        allowed = self.seen[np.ix_(labels, labels)] & ~np.eye(len(labels), dtype=bool)
        return Network(np.maximum(network.rates, least) * allowed, labels)

    def _splits(self, network: Network) -> Iterator[Network]:
        """Each state as two: side by side with unlike ways in and out, or one after the other."""
        size, rng = len(network.labels), np.random.default_rng([self.seed, len(network.labels)])
        for state in range(size):
            both, copies = [state, size], np.r_[:size, state]
            exits = network.rates[state].sum()
            for in_series in (False, True):
                rates = network.rates[np.ix_(copies, copies)]
                shares = np.full(size + 1, 0.85) if in_series else rng.uniform(0.15, 0.85, size + 1)
                rates[:, both] *= np.c_[shares, 1 - shares]
                rates[both] *= (
                    [[0.3], [2.0]]
                    if in_series
                    else np.exp(np.outer([-1, 1], rng.normal(0.4, 0.6, size + 1)))
                )
                rates[both, both[::-1]] = exits * np.array([1.8, 0.3] if in_series else [0.2, 0.2])
                yield self._linked(Network(rates, network.labels[copies]))


_fluxes = on_host("clock")(fluxes)


@on_host("clock")
def _dissipation(links: Links, parameters: Array, clock: Clock) -> PyTree:
    """Σ flux × affinity, its gradient, and Gauss and Newton's form of its curvature."""

    def parts(own: Array) -> PyTree:
        flux = fluxes(jnp.asarray(links.network(own).rates), clock)[1] + 1e-100
        affinities = jnp.log(flux / flux.T).ravel()
        return flux.ravel() @ affinities, affinities, flux.ravel()

    (rate, _, flux), (slopes, turns, _) = with_slopes(parts, parameters)
    return rate, slopes, (turns * flux[None]) @ turns.T
