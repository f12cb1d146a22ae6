"""Maximise a likelihood within bounds by Fisher's scoring, and see how each fold would move it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# No number is known worse than this, which keeps what the data cannot tell apart from wandering.
_PRECISION = 1.0
_SECANTS = 6
_LONGEST_STEP = 1.0

Vector = Float[np.ndarray, " parameters"]
Mask = Bool[np.ndarray, " parameters"]


class Slope(NamedTuple):
    """A log likelihood, each fold's part of its gradient, and its expected curvature."""

    value: float
    scores: Float[np.ndarray, "fold free"]
    information: Float[np.ndarray, "free free"]


class Peak(NamedTuple):
    """Where a likelihood is greatest among the `free` numbers, within their `bounds`."""

    numbers: Vector
    free: Mask
    bounds: Float[np.ndarray, "2 parameters"]
    slope: Slope

    @property
    def moves(self) -> Float[np.ndarray, "fold parameters"]:
        """How far each fold pulls the numbers."""
        (_, scores, information), own = self.slope, self.numbers[self.free]
        # A bound holds a number only if the data press it there by more than chance would.
        pressed = scores.sum(axis=0) ** 2 > 4 * np.diag(information)
        loose = ~(pressed & (own == self.bounds[:, self.free]).any(axis=0))
        curvature = _corrected(information, [])[np.ix_(loose, loose)]
        moves = np.zeros((len(scores), len(self.numbers)))
        moves[:, np.flatnonzero(self.free)[loose]] = np.linalg.solve(
            curvature, scores[:, loose].T
        ).T
        return moves

    def without(self, dropped: Mask) -> tuple[float, Vector]:
        """The value and the numbers to expect, by the curvature, if these were held at 0."""
        gradient, curvature = self.slope.scores.sum(axis=0), _corrected(self.slope.information, [])
        own, kept = self.numbers[self.free], ~dropped[self.free]
        step, room = np.where(kept, 0, -own), (self.bounds[:, self.free] - own)[:, kept]
        pushed = (gradient - curvature @ step)[kept]
        step[kept] = _bounded_step(pushed, curvature[np.ix_(kept, kept)], *room)
        numbers = self.numbers.copy()
        numbers[self.free] += step
        return self.slope.value + gradient @ step - step @ curvature @ step / 2, numbers


# Takes the numbers, and which of them are free.
Likelihood = Callable[[Vector, Mask], Slope]


def climb(
    likelihood: Likelihood,
    start: Vector,
    free: Mask,
    bounds: Float[np.ndarray, "2 parameters"],
    rounds: int = 40,
    enough: float = 0.05,
) -> Peak | None:
    """Stop once a further step promises less than `enough`. None if the start has no likelihood."""
    numbers, (low, high) = start.copy(), bounds[:, free]
    if not (here := _checked(likelihood, numbers, free)):
        return None
    secants: list[tuple[Vector, Vector]] = []
    damping = 0.0
    for _ in range(rounds):
        gradient, curvature = here.scores.sum(axis=0), _corrected(here.information, secants)
        room = low - numbers[free], high - numbers[free]
        best = _bounded_step(gradient, curvature, *room)
        if gradient @ best - best @ curvature @ best / 2 < enough or damping > 1e4:
            break
        step = _bounded_step(gradient, curvature + damping * np.diag(np.diag(curvature)), *room)
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        trial = numbers.copy()
        trial[free] += step
        if there := _checked(likelihood, trial, free):
            secants = [*secants, (step, gradient - there.scores.sum(axis=0))][-_SECANTS:]
        if there and _gains(here, there, step):
            numbers, here, damping = trial.clip(*bounds), there, damping / 10 * (damping > 2e-4)
        else:
            damping = max(8 * damping, 1e-3 if there else 0.1)
    return Peak(numbers, free, bounds, here)


def _gains(here: Slope, there: Slope, step: Vector) -> bool:
    """Near the top the gradients decide, since a filter's are not quite those of its value."""
    by_gradients = (here.scores + there.scores).sum(axis=0) @ step / 2
    return there.value > here.value or (
        by_gradients > 0 and here.value - there.value < 3 + by_gradients
    )


def _checked(likelihood: Likelihood, numbers: Vector, free: Mask) -> Slope | None:
    """None where the model is unstable or has no noise left."""
    with np.errstate(all="ignore"):
        try:
            found = likelihood(numbers, free)
        except (np.linalg.LinAlgError, OverflowError):
            return None
    return found if all(np.isfinite(part).all() for part in found) else None


def _corrected(information: np.ndarray, secants: list[tuple[Vector, Vector]]) -> np.ndarray:
    """By BFGS's rule, towards the curvature that the last steps met."""
    curvature = information + _PRECISION * np.eye(len(information))
    for step, change in secants:
        pushed = curvature @ step
        if 0.1 < step @ change / (step @ pushed) < 10:
            curvature = curvature + np.outer(change, change) / (step @ change)
            curvature -= np.outer(pushed, pushed) / (step @ pushed)
    return curvature


def _bounded_step(gradient: Vector, curvature: np.ndarray, low: Vector, high: Vector) -> Vector:
    from scipy.optimize import lsq_linear

    size = np.sqrt(np.diag(curvature))
    levels, axes = np.linalg.eigh(curvature / np.outer(size, size))
    roots = np.sqrt(np.maximum(levels, 1e-12))
    wanted, limits = axes.T @ (gradient / size) / roots, (low * size, high * size)
    return (lsq_linear(roots[:, None] * axes.T, wanted, limits, "bvls").x / size).clip(low, high)


def nudged(numbers: Vector, free: Mask, bounds: np.ndarray) -> tuple[np.ndarray, Vector]:
    """The numbers, then with each free one raised, then lowered; and the distances between."""
    steps = 1e-4 * np.eye(len(numbers))[free]
    # The shortest exposures and responses are all alike, so a difference must reach past them.
    steps *= np.where(np.isfinite(bounds[1]) & (numbers < 5e-3), 100, 1)
    up, down = np.clip(numbers + steps, *bounds), np.clip(numbers - steps, *bounds)
    return np.r_[numbers[None], up, down], (up - down).sum(axis=1)


def differences(values: np.ndarray, distances: Vector) -> np.ndarray:
    """The derivatives of whatever was computed from `nudged` numbers."""
    up, down = np.split(values[1:], 2)
    return (up - down) / distances.reshape(-1, *[1] * (values.ndim - 1))
