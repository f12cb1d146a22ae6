"""Families of stencils. Each declares what a pass must measure for it, and how that is combined."""

from dataclasses import dataclass
from typing import ClassVar

from jaxthermo.currents.stencils import (
    Stencil,
    anchored,
    forward,
    immune_weights,
    plain_weights,
    radiating,
)

Stencils = tuple[Stencil, ...]


@dataclass(frozen=True)
class Scheme:
    """The stencils for frames that are taken as exact.

    Attributes:
        lags: Pairs are formed at the lags from 1 to this.
        centred: Whether stencils reach to both sides of their anchor where they can.
        gappy: Whether a longer lag's current is measured as its excess over its single steps.
            With gaps each lag sees other pairs, whose noise would not cancel in a stencil.
    """

    lags: int
    centred: bool
    gappy: bool = False
    corrects_noise: ClassVar[bool] = False

    @property
    def orders(self) -> range:
        return range(1, self.lags + 1 - self.corrects_noise)

    @property
    def products(self) -> tuple[tuple[int, int], ...]:
        """For each Gram matrix, the lag of its pairs and the frames between its two factors."""
        return ((0, 0),)

    def stencils(self, order: int) -> Stencils:
        """Stencils of one order, best first. Near a record's ends only the later ones fit."""
        anchors = sorted(range(order + 1), key=lambda a: abs(2 * a - order) if self.centred else a)
        return tuple(anchored(order, anchor) for anchor in anchors)

    def gram_stencils(self, order: int) -> Stencils:
        """The stencils that extrapolate the lagged Gram matrices to lag 0."""
        return ()

    def losses(self, order: int) -> list[tuple[float, Stencils]]:
        """A trained field is a sum of minimisers: each one's weight, and its loss's stencils."""
        return [(1.0, self.stencils(order))]


@dataclass(frozen=True)
class NoiseImmune(Scheme):
    """Leaves out lag 0, which noise and blur distort. `spare` spends a lag on averaging noise."""

    spare: bool = False
    corrects_noise = True

    @property
    def products(self) -> tuple[tuple[int, int], ...]:
        return ((0, 0), (1, 1), (2, 2))

    def stencils(self, order: int) -> Stencils:
        weights = immune_weights(order, self.spare and 1 < order < self.lags - 1)
        return tuple(radiating(weights, back, order) for back in (0, 1))

    def gram_stencils(self, order: int) -> Stencils:
        return Scheme(2, centred=True).stencils(2)

    def losses(self, order: int) -> list[tuple[float, Stencils]]:
        return [(1.0, NoiseImmune(self.lags, self.centred).stencils(order))]


class FromPositions(Scheme):
    """Each lag forms its own velocities, and so its own Gram matrix; all are extrapolated."""

    @property
    def products(self) -> tuple[tuple[int, int], ...]:
        return tuple((lag, 0) for lag in range(1, self.lags + 1))

    def stencils(self, order: int) -> Stencils:
        backs = (1, 0, 2) if self.centred else (0, 1, 2)
        return tuple(radiating(plain_weights(order), back, order, True) for back in backs)

    def gram_stencils(self, order: int) -> Stencils:
        return self.stencils(order)

    def losses(self, order: int) -> list[tuple[float, Stencils]]:
        """An extrapolated loss has no lower bound, so the fields are extrapolated instead."""

        def outward(lag: int) -> Stencils:
            anchors = sorted(range(2 * lag + 1), key=lambda anchor: abs(anchor - lag))
            return tuple(Stencil(((0, lag, 1 / lag),), anchor, 1, True) for anchor in anchors)

        return [(lag * weight, outward(lag)) for _, lag, weight in forward(min(order, 2)).terms]
