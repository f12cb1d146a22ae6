"""Fit a chain to a tally, with only those edges and misreadings that the data surely show."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.likelihood.chain.model import Chain
from jaxthermo.likelihood.chain.tally import Tally
from jaxthermo.likelihood.scoring import Mask, Peak, Slope, Vector, climb, nudged

# The log likelihood that a misreading must gain, that each uneven part of it must, and an edge.
_MISREAD_PRICE, _UNEVEN_PRICE, _EDGE_PRICE = 5.0, 1.5, 4.0
_UNIT = 0.02


@dataclass(frozen=True)
class Family:
    """The numbers are each rate over its `plain` one, a misreading of all, and one by edge."""

    plain: Float[np.ndarray, "bin state state"]

    @property
    def linked(self) -> Bool[np.ndarray, "state state"]:
        return self.plain[0] > 0

    def vector(self, rates: object, even: object = 0, uneven: object = 0) -> np.ndarray:
        """From a value for each part, or a table over pairs of states."""
        linked = self.linked
        rates = np.broadcast_to(np.asarray(rates), self.plain.shape)[:, linked].ravel()
        return np.r_[rates, even, np.broadcast_to(np.asarray(uneven), linked.shape)[linked]]

    def chain(self, numbers: np.ndarray) -> Chain:
        linked, batch = self.linked, numbers.shape[:-1]
        own, even, uneven = np.split(numbers, [-1 - linked.sum(), -linked.sum()], axis=-1)
        rates, slips = np.zeros((*batch, *self.plain.shape)), np.zeros((*batch, *linked.shape))
        rates[..., linked] = own.reshape(*batch, len(self.plain), -1)
        slips[..., linked] = uneven + even
        slips *= _UNIT / linked.sum(axis=1, keepdims=True).clip(1)
        kept = np.eye(len(linked)) * (1 - slips.sum(axis=-1, keepdims=True))
        return Chain(rates * self.plain, slips + kept)


class Found(NamedTuple):
    family: Family
    tally: Tally
    peak: Peak

    @property
    def chain(self) -> Chain:
        return self.family.chain(self.peak.numbers)

    @property
    def errors(self) -> Vector:
        errors, information = np.zeros(len(self.peak.numbers)), self.peak.slope.information
        errors[self.peak.free] = np.diag(np.linalg.inv(information + np.eye(len(information))))
        return np.sqrt(errors)

    @property
    def faint(self) -> Bool[np.ndarray, "state state"]:
        """The jumps, on edges that are there, whose rate cannot be told from zero."""
        return self.family.chain(1.0 * (self.peak.numbers < self.errors)).rates[0] > 0

    def replicas(self) -> Chain:
        """The chain, then without each fold. Half its error stands in for a rate that is less."""
        shares, moves = self.tally.shares[:, None], self.peak.moves
        least = self.errors / 2 * self.family.vector(1)
        moves = np.r_[0 * moves[:1], (moves - shares * moves.sum(axis=0)) / (1 - shares)]
        return self.family.chain((np.maximum(self.peak.numbers, least) - moves).clip(least / 4))

    def on(self, tally: Tally, misreads: bool) -> "Found":
        """The same edges, fitted to another tally."""
        free = self.peak.free | self.family.vector(False, misreads, False)
        return _climbed(self.family, tally, self.peak.numbers, free) or self


def fit(tally: Tally, misread: float | None, asked: bool = False) -> Found | None:
    """`misread` is held if it is given. If it is `asked` for, it need not pay its price."""
    family = Family(tally.plain)
    rates = family.vector(True, False, False)
    plain = _climbed(family, tally, family.vector(1.0, (misread or 0) / _UNIT), rates)
    if plain is None or misread is not None:
        return plain and _pruned(plain)
    options, edges = [(_value(plain) - 1e9 * asked, plain)], family.linked.sum()
    even, uneven = family.vector(True, True, False), family.vector(True, False, True)
    if found := _climbed(family, tally, family.vector(0.8, 0.1), even):
        options.append((_value(found) - _MISREAD_PRICE, found))
        numbers = found.peak.numbers * rates + family.vector(0, 0, found.peak.numbers[-1 - edges])
        if found := _climbed(family, tally, numbers, uneven):
            options.append((_value(found) - _MISREAD_PRICE - _UNEVEN_PRICE * edges, found))
    return _pruned(max(options, key=lambda option: option[0])[1])


def _value(found: Found) -> float:
    return found.peak.slope.value


def _climbed(family: Family, tally: Tally, start: Vector, free: Mask) -> Found | None:
    bounds = np.stack([0.0 * start, np.full(len(start), np.inf)])

    def slope(numbers: Vector, free: Mask) -> Slope:
        trials, distances = nudged(numbers, free, bounds)
        return tally.slope(family.chain(trials), distances)

    peak = climb(slope, start, free, bounds, 60, 0.01)
    return peak and Found(family, tally, peak)


def _pruned(found: Found) -> Found:
    """Without the edges that other jumps within a frame, or misreadings, explain."""
    family = found.family
    for low, high in np.argwhere(np.triu(family.linked)):
        edge = np.zeros_like(family.linked)
        edge[low, high] = edge[high, low] = True
        dropped, price = family.vector(edge, False, False), _EDGE_PRICE + len(family.plain) - 1
        value, numbers = found.peak.without(dropped)
        if value > _value(found) - 3 * price:
            less = _climbed(family, found.tally, numbers, found.peak.free & ~dropped)
            if less and _value(less) > _value(found) - price and _connected(less.chain):
                found = less
    return found


def _connected(chain: Chain) -> bool:
    from scipy.sparse.csgraph import connected_components

    return connected_components(chain.rates.sum(axis=0) > 0, directed=False)[0] == 1
