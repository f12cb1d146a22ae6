"""Combine currents over several lags, so that the error of the time step cancels.

A pair's current per unit time is a smooth function of where the pair starts and ends. A stencil
extrapolates that function to a pair of no length at one frame, its anchor. So every stencil serves
every current.
"""

from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import whole

MAX_ORDER = 8


@dataclass(frozen=True)
class Stencil:
    """j = Σ weight · J(start, start + lag) / dt over a window of `width` frames.

    Attributes:
        terms: `(start, lag, weight)` triples, with frames counted from the window's first.
        anchor: The frame whose field is learned.
        order: The error falls as dt to this power.
        positions_only: The window holds positions, from which each lag forms its own velocities.
    """

    terms: tuple[tuple[int, int, float], ...]
    anchor: int
    order: int
    positions_only: bool = False

    @property
    def width(self) -> int:
        """Number of frames that the stencil reads."""
        return 1 + max(start + lag * (1 + self.positions_only) for start, lag, _ in self.terms)

    def _delay(self, shifts: bool) -> float:
        """How long after its slice it sees a drift act. Without `shifts`, all pairs start there."""
        reach = 1 if self.positions_only else 0.5
        return sum(
            weight * lag * ((start - self.anchor) * shifts + reach * lag)
            for start, lag, weight in self.terms
        )

    def _squares(self) -> list[tuple[tuple[int, int], float]]:
        """The (frame, stride) of each state at which |w|² is read, with its share."""
        if self.positions_only:
            return [((start, lag), lag * share) for start, lag, share in self.terms]
        if isinstance(self.anchor, int | np.integer):
            return [((self.anchor, 0), 1.0)]
        # In training each window brings its own anchor, which is traced.
        ends = sorted({frame for start, lag, _ in self.terms for frame in (start, start + lag)})
        return [((frame, 0), frame == self.anchor) for frame in ends]


def forward(order: int) -> Stencil:
    """The paper's stencil: lags k = 1 to `order` from the first frame, at (−1)ᵏ⁺¹ C(order, k) / k.

    >>> forward(2).terms
    ((0, 1, 2.0), (0, 2, -0.5))
    """
    return radiating(plain_weights(checked_order(order)), 0, order)


def centred(order: int = 2) -> Stencil:
    """As wide as `forward(order)`, but anchored at its middle frame, and so less noisy.

    >>> centred().terms
    ((0, 1, 1.0), (0, 2, -0.5), (1, 1, 1.0))
    """
    return anchored(checked_order(order), order // 2)


def noise_immune(order: int) -> Stencil:
    """Lags 1 to `order + 1` with weights that sum to zero, so that noise and blur cancel.

    >>> noise_immune(1).terms
    ((0, 1, -1.0), (0, 2, 1.0))
    """
    return radiating(immune_weights(checked_order(order)), 0, order)


def from_positions(order: int) -> Stencil:
    """For underdamped paths with no velocities: the path at dt, 2dt, ..., extrapolated to 0.

    >>> from_positions(2).width
    5
    """
    return radiating(plain_weights(checked_order(order)), 0, order, True)


def checked_order(order: int) -> int:
    """`order`, if a stencil can have it."""
    if whole(order, "order") > MAX_ORDER:
        raise InputError(f"order must be at most {MAX_ORDER}; higher ones only amplify noise.")
    return int(order)


def plain_weights(order: int) -> list[float]:
    """The slope at lag 0 of the polynomial through the lags 0 to `order`."""
    return [(-1) ** (lag + 1) * comb(order, lag) / lag for lag in range(1, order + 1)]


def immune_weights(order: int, spare: bool = False) -> list[float]:
    """The slope at lag 0 of the polynomial through the lags 1 to `order + 1`.

    Least squares over one `spare` lag more halves the part of the error that the noise makes.
    """
    lags = np.arange(1.0, order + 2 + spare)
    return np.polynomial.polynomial.polyfit(lags, np.eye(len(lags)), order)[1].round(10).tolist()


def radiating(weights: list[float], back: int, order: int, strided: bool = False) -> Stencil:
    """Each lag starts `back` of its own lengths before the anchor."""
    anchor = back * len(weights)
    terms = tuple((anchor - back * lag, lag, weight) for lag, weight in enumerate(weights, 1))
    return Stencil(terms, anchor, order, strided)


@cache
def anchored(order: int, anchor: int) -> Stencil:
    """The one stencil on `order + 1` frames that is exact for polynomials below that degree."""
    pairs = [(start, end) for start in range(order) for end in range(start + 1, order + 1)]
    powers = [(i, j) for i in range(order) for j in range(order - i)]
    matrix = [[(a - anchor) ** i * (b - anchor) ** j for a, b in pairs] for i, j in powers]
    shares = np.linalg.solve(np.array(matrix, float), np.eye(len(pairs))[0])
    # The solution is whole numbers; rounding removes the solver's dust.
    terms = tuple(
        (a, b - a, round(share) / (b - a))
        for (a, b), share in zip(pairs, shares, strict=True)
        if round(share)
    )
    return Stencil(terms, anchor, order)
