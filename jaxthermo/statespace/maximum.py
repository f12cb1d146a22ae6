"""Maximum likelihood within bounds, and how far each fold moves it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, PyTree

Parameters = Float[np.ndarray, " parameters"]
Mask = Bool[np.ndarray, " parameters"]
Bounds = Float[np.ndarray, "2 parameters"]

# Iterations, and the change of any parameter, after which the information is taken afresh.
_ITERATIONS, _TRUSTED_STEP = 4, 1.0


class LogLikelihood(NamedTuple):
    """Its value, each fold's part of its gradient, and Fisher's information."""

    value: float
    scores: Float[np.ndarray, "fold parameters"]
    information: Float[np.ndarray, "parameters parameters"]


class Maximum(NamedTuple):
    """Where a likelihood is greatest among the `free` parameters, which are of the order of 1."""

    parameters: Parameters
    free: Mask
    bounds: Bounds
    likelihood: LogLikelihood

    @property
    def value(self) -> float:
        return self.likelihood.value

    def precision(self, among: Mask) -> Float[np.ndarray, "among among"]:
        """With a unit prior, which keeps what the data cannot tell apart from wandering."""
        return self.likelihood.information[np.ix_(among, among)] + np.eye(among.sum())

    def influences(
        self, shares: Float[np.ndarray, " fold"]
    ) -> Float[np.ndarray, "fold parameters"]:
        """How far each fold, with its share of the data, moves the parameters. They sum to 0."""
        _, scores, information = self.likelihood
        # A bound holds a parameter only if the data press it there by two standard errors.
        pressed = scores.sum(axis=0) ** 2 > 4 * np.diag(information)
        loose = self.free & ~(pressed & (self.parameters == self.bounds).any(axis=0))
        moves = np.zeros(scores.shape)
        moves[:, loose] = np.linalg.solve(self.precision(loose), scores[:, loose].T).T
        return moves - shares[:, None] * moves.sum(axis=0)

    def without(self, dropped: Mask) -> tuple[float, Parameters]:
        """The value and the parameters to expect, to second order, if these were held at 0."""
        every, kept = np.ones_like(dropped), self.free & ~dropped
        gradient, precision = self.likelihood.scores.sum(axis=0), self.precision(every)
        step, root = -self.parameters * dropped, np.linalg.cholesky(self.precision(kept))
        wanted = np.linalg.solve(root, (gradient - precision @ step)[kept])
        room = (self.bounds - self.parameters)[:, kept]
        step[kept] = scipy.optimize.lsq_linear(root.T, wanted, room, "bvls").x.clip(*room)
        return self.value + gradient @ step - step @ precision @ step / 2, self.parameters + step


def with_slopes(function: Callable[..., PyTree], parameters: Array) -> tuple[PyTree, PyTree]:
    """A function's values, and their derivatives by each parameter along a first axis."""

    def along(direction: Array) -> tuple[PyTree, PyTree]:
        return jax.jvp(function, (parameters,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(parameters)))


def maximise(
    likelihood: Callable[[Parameters], LogLikelihood],
    start: Parameters,
    free: Mask,
    bounds: Bounds,
    evaluations: int = 40,
    tolerance: float = 0.05,
) -> Maximum | None:
    """Until a step promises less than `tolerance`. None if the start has no likelihood.

    SciPy's SLSQP runs on parameters that the information has whitened. Its first step is then
    Fisher's scoring, and BFGS's rule corrects the later ones.
    """
    tried: list[Maximum] = []

    def evaluated(parameters: Parameters) -> LogLikelihood | None:
        """None where the model is unstable or has no noise left."""
        nonlocal evaluations
        evaluations -= 1
        with np.errstate(all="ignore"):
            try:
                found = likelihood(parameters)
            except np.linalg.LinAlgError:
                return None
        if not all(np.isfinite(part).all() for part in found):
            return None
        tried.append(Maximum(parameters, free, bounds, found))
        return found

    if not evaluated(np.where(free, start.clip(*bounds), start)):
        return None
    best, converged = tried[0], False
    while evaluations >= 0 and not converged:
        before, converged = best, _improve(best, evaluated, evaluations + 1, tolerance)
        best = max(tried, key=lambda maximum: maximum.value)
        converged |= best.value < before.value + tolerance
    return best


def _improve(
    start: Maximum,
    evaluated: Callable[[Parameters], LogLikelihood | None],
    iterations: int,
    tolerance: float,
) -> bool:
    """Search near the start, and say whether the maximum lay there."""
    free, (low, high) = start.free, start.bounds[:, start.free]
    centre = start.parameters[free]
    axes = np.linalg.inv(np.linalg.cholesky(start.precision(free))).T

    def cost(whitened: Parameters) -> tuple[float, Parameters]:
        moved, parameters = centre + axes @ whitened, start.parameters.copy()
        parameters[free] = np.select([moved < low + 1e-9, moved > high - 1e-9], [low, high], moved)
        found = evaluated(parameters) if whitened.any() else start.likelihood
        if found is None:
            return 1e9, 0 * whitened
        return start.value - found.value, -found.scores.sum(axis=0)[free] @ axes

    room = np.r_[centre - low, high - centre].clip(max=_TRUSTED_STEP)
    sides = np.r_[axes, -axes]
    result = scipy.optimize.minimize(
        cost,
        0 * centre,
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda u: room + sides @ u, "jac": lambda u: sides},
        options={"ftol": 2 * tolerance, "maxiter": min(iterations, _ITERATIONS)},
    )
    return bool(result.success and np.abs(axes @ result.x).max() < 0.99 * _TRUSTED_STEP)


def promise(maximum: Maximum) -> float:
    """What one step of Newton's would gain, if it keeps to the bounds."""
    return maximum.without(np.zeros_like(maximum.free))[0] - maximum.value
