"""The prior on coefficients that change in time: its terms and their hyperparameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxthermo.protocols.clock import Shares

# Kinds of feature: a constant, a linear one, a curved one, a mixture of the others whose strength
# may change, and one whose coefficient does not.
OFFSET, SLOPE, CURVED, SCALED, FIXED = range(5)
# Parts of a coefficient. Each has a size for every kind of feature but the last.
_STATIC, _TREND, _CURVE, _BREAK = range(4)
_SIZES = 16
# Variances are in units of the variance with which the data fix a constant.
_FLAT = 1e8
_LOG_SIZES = (-7.0, 16.0)
_MOST_TERMS = {OFFSET: 240, SLOPE: 120, CURVED: 180, SCALED: 48}
_MOST_WAVES = {OFFSET: 64, SLOPE: 48, CURVED: 24, SCALED: 48}
_SLOW_WAVES = 4

ByTerm = Float[np.ndarray, " terms"]
Kinds = Int[np.ndarray, " features"]
Coefficients = Float[np.ndarray, "*set step features"]
# The log of each size; then the log of the cutoff beyond which waves fade, and how steeply they do.
Hyperparameters = Float[np.ndarray, " 18"]


class Quadratic(NamedTuple):
    """A log likelihood, `constant` + Σ θ·targets − ½ θ·gram·θ over the slices."""

    gram: Float[np.ndarray, "*set slice features features"]
    targets: Float[np.ndarray, "*set slice features"]
    constant: float = 0.0


class Shape(NamedTuple):
    """Whether a protocol has a trend and a curve, and the steps before which it breaks."""

    smooth: bool = False
    breaks: tuple[int, ...] = ()


class Terms(NamedTuple):
    """Each term is a feature times a function of time, with a Gaussian prior.

    Attributes:
        wavenumbers: How many half waves its function has.
        units: Its prior variance at size 1.
    """

    features: Int[np.ndarray, " terms"]
    curves: Float[np.ndarray, "terms step"]
    kinds: Int[np.ndarray, " terms"]
    parts: Int[np.ndarray, " terms"]
    wavenumbers: ByTerm
    units: ByTerm

    @property
    def flat(self) -> Bool[np.ndarray, " terms"]:
        """The constants of a linear model, which the prior leaves free."""
        return (self.parts == _STATIC) & (self.kinds != CURVED)

    def take(self, kept: Bool[np.ndarray, " terms"]) -> "Terms":
        return Terms(*(part[kept] for part in self))

    def normal(
        self, slices: Shares, likelihood: Quadratic
    ) -> tuple[Float[np.ndarray, "terms terms"], ByTerm]:
        """The likelihood's curvature, and its slope at zero."""
        seen, curvature = self.curves @ slices.T, np.empty((len(self.parts),) * 2)
        for feature in np.unique(self.features):
            rows = self.features == feature
            curvature[rows] = seen[rows] @ (seen.T * likelihood.gram[:, feature, self.features])
        return curvature, (seen * likelihood.targets.T[self.features]).sum(axis=1)

    def summed(self, values: Float[np.ndarray, "*set terms"], features: int) -> Coefficients:
        """The coefficients that these values of the terms make."""
        return self.curves.T @ (values[..., None] * np.eye(features)[self.features])

    def variances(
        self, hyperparameters: Hyperparameters
    ) -> tuple[ByTerm, Float[np.ndarray, "terms hyperparameters"]]:
        """With the derivatives of their logarithms by the hyperparameters."""
        wave, (cutoff, steepness) = self.parts == _CURVE, hyperparameters[_SIZES:]
        beyond = np.log(np.where(wave, self.wavenumbers, 1)) - cutoff
        sized = np.eye(_SIZES)[FIXED * self.parts + self.kinds % FIXED] * ~self.flat[:, None]
        logs = sized @ hyperparameters[:_SIZES] - np.logaddexp(0, steepness * beyond) * wave
        fading = special.expit(steepness * beyond) * wave
        return self.units * np.exp(logs), np.c_[sized, steepness * fading, -beyond * fading]

    def slack(self) -> ByTerm:
        """Variances that leave room for slow change which the data would barely show."""
        alike = np.bincount(self.kinds[self.flat], minlength=FIXED + 1).clip(1)[self.kinds]
        room = (3 * (self.kinds == OFFSET) + (self.kinds == SLOPE)) / alike
        return self.units * room / (1 + (self.wavenumbers / 3) ** 4)


def terms_of(
    kinds: Kinds, units: Float[np.ndarray, " features"], shape: Shape, steps: int
) -> Terms:
    """A shape that is not smooth still has the slowest waves, for the `slack`."""
    s, rows = (np.arange(steps) + 0.5) / steps, []
    # Cosines are flat at both ends, which a line and a parabola make up for.
    line, parabola = 3**0.5 * (2 * s - 1), 5**0.5 * (6 * s * (s - 1) + 1)
    smooth: list[tuple] = [(line, _TREND, 1), (parabola, _CURVE, 2)]
    smooth += [(2**0.5 * np.cos(np.pi * n * s), _CURVE, n) for n in range(1, steps)]
    sudden = [(curve, _BREAK, np.inf) for curve in break_curves(steps, shape.breaks)]
    for feature, (kind, unit) in enumerate(zip(kinds.tolist(), units, strict=True)):
        if kind != SCALED:
            rows.append(
                (feature, 1 + 0 * s, kind, _STATIC, 0, unit * (_FLAT if kind != CURVED else 1))
            )
        if kind != FIXED:
            most = _MOST_WAVES[kind] if shape.smooth else _SLOW_WAVES
            waves = min(_MOST_TERMS[kind] // int(np.sum(kinds == kind)), most)
            own = smooth[: 2 + waves] * (shape.smooth or kind in (OFFSET, SLOPE)) + sudden
            rows += [(feature, curve, kind, part, cutoff, unit) for curve, part, cutoff in own]
    return Terms(*map(np.array, zip(*rows, strict=True)))


def break_curves(steps: int, breaks: Sequence[int]) -> Float[np.ndarray, "breaks step"]:
    after = np.arange(steps) >= np.array(breaks, int)[:, None]
    return 2 * (after - after.mean(axis=1, keepdims=True))


def search_ranges(
    shape: Shape, like: Hyperparameters | None
) -> tuple[Hyperparameters, list[tuple[float, float]]]:
    """Where a search starts, and its bounds."""
    bounds = [_LOG_SIZES] * _SIZES + [(0.0, np.log(_MOST_WAVES[OFFSET])), (2.0, 8.0)]
    if not shape.smooth:
        bounds[FIXED * _TREND : FIXED * _BREAK] = [(_LOG_SIZES[0], _LOG_SIZES[0])] * 2 * FIXED
    # The evidence is flat in a size near zero, so a search from there would not move.
    return np.r_[np.full(_SIZES, 2.0), 1.5, 4.0] if like is None else like.clip(0), bounds
