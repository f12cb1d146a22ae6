"""Fit a chain, with only those edges and misreadings that the data surely show."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.statespace.hmm.contexts import MISREAD_UNIT, ContextLikelihood, Parametrisation
from jaxthermo.statespace.hmm.model import Chain, is_connected
from jaxthermo.statespace.maximum import Mask, Maximum, Parameters, maximise

# The log likelihood that a misreading must gain, that each uneven part of it must, and an edge.
# Chance gains 5 in 0.1% of clean records, and 4 on 1% of absent edges.
_MISREAD_PENALTY, _UNEVEN_PENALTY, _EDGE_PENALTY = 5.0, 1.5, 4.0


class ChainFit(NamedTuple):
    family: Parametrisation
    likelihood: ContextLikelihood
    maximum: Maximum

    @property
    def chain(self) -> Chain:
        return self.family.chain(self.maximum.parameters)

    @property
    def errors(self) -> Parameters:
        errors, free = np.zeros(len(self.maximum.parameters)), self.maximum.free
        errors[free] = np.diag(np.linalg.inv(self.maximum.precision(free)))
        return np.sqrt(errors)

    @property
    def faint(self) -> Bool[np.ndarray, "state state"]:
        """The jumps, on edges that are there, whose rate cannot be told from zero."""
        return self.family.chain(1.0 * (self.maximum.parameters < self.errors)).rates[0] > 0

    @property
    def misses_the_record(self) -> bool:
        return self.likelihood.excess_deviance(self.family, self.maximum.parameters) > 5

    def replicas(self) -> Float[np.ndarray, "replica state state"]:
        """The first bin's rates, then without each fold. Half its error is a rate's floor."""
        shares, least = self.likelihood.shares, self.errors / 2 * self.family.vector(1)
        moves = self.maximum.influences(shares) / (1 - shares[:, None])
        replicas = np.maximum(self.maximum.parameters, least) - np.r_[0 * moves[:1], moves]
        return np.stack([self.family.chain(own).rates[0] for own in replicas.clip(least / 4)])

    def on(self, likelihood: ContextLikelihood, misreads: bool) -> "ChainFit":
        """The same edges, fitted to other counts."""
        free = self.maximum.free | self.family.vector(False, misreads, False)
        return _maximised(self.family, likelihood, self.maximum.parameters, free) or self


def fit_chain(
    likelihood: ContextLikelihood, misread: float | None, asked: bool = False
) -> ChainFit | None:
    """`misread` is held if it is given. If it is `asked` for, it pays no penalty."""
    family = Parametrisation.around(likelihood.plain)
    maximised, rates = partial(_maximised, family, likelihood), family.vector(True, False, False)
    plain = maximised(family.vector(1.0, (misread or 0) / MISREAD_UNIT), rates)
    if plain is None or misread is not None:
        return plain and _pruned(plain)
    fits, edges = [(plain.maximum.value - 1e9 * asked, plain)], len(family.edges)
    if even := maximised(family.vector(0.8, 0.1), family.vector(True, True, False)):
        fits.append((even.maximum.value - _MISREAD_PENALTY, even))
        best = even.maximum.parameters
        start = best * rates + family.vector(0, 0, best[-1 - edges])
        if uneven := maximised(start, family.vector(True, False, True)):
            penalty = _MISREAD_PENALTY + _UNEVEN_PENALTY * edges
            fits.append((uneven.maximum.value - penalty, uneven))
    return _pruned(max(fits, key=lambda fit: fit[0])[1])


def _maximised(
    family: Parametrisation, likelihood: ContextLikelihood, start: Parameters, free: Mask
) -> ChainFit | None:
    bounds = np.stack([0.0 * start, np.full(len(start), np.inf)])
    best = maximise(partial(likelihood.at, family), start, free, bounds, 60, 0.01)
    return best and ChainFit(family, likelihood, best)


def _pruned(fit: ChainFit) -> ChainFit:
    """Without the edges that other jumps within a frame, or misreadings, explain."""
    family, penalty = fit.family, _EDGE_PENALTY + len(fit.family.plain) - 1
    for edge in (own | own.T for own in family.edges if np.triu(own).any()):
        dropped, best = family.vector(edge, False, False), fit.maximum
        value, parameters = best.without(dropped)
        if value > best.value - 3 * penalty:
            less = _maximised(family, fit.likelihood, parameters, best.free & ~dropped)
            if (
                less
                and less.maximum.value > best.value - penalty
                and is_connected(less.chain.rates.sum(axis=0))
            ):
                fit = less
    return fit
