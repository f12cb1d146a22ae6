"""From evidence and a choice of model to fields and to the rate ⟨uᵀD⁻¹u⟩."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxthermo.inference.evidence import Evidence
from jaxthermo.inference.options import Options
from jaxthermo.inference.orders import USUAL_ORDER, filled, nearest, neighbour
from jaxthermo.solvers.equations import Equations
from jaxthermo.solvers.fields import LinearField
from jaxthermo.solvers.selection import Choice, Menu, choose, refit

SCORES = ("temporal_score", "transport_score")


@dataclass(frozen=True, eq=False)
class Reading:
    """Evidence, with what is known beside it and the model chosen for each field.

    Attributes:
        diffusion_share: Turns the increments' mean product into D.
        states: Typical states, over which the friction is averaged.
        diffusion: D in standard units, if it is known.
        damping: Γ per frame in standard units if it is known, or its replicas for each order.
    """

    evidence: Evidence
    options: Options
    diffusion_share: float
    states: np.ndarray
    diffusion: np.ndarray | None = None
    damping: np.ndarray | dict[int, np.ndarray] | None = None
    choices: dict[str, Choice] = field(default_factory=dict)
    _dampings: dict[Any, np.ndarray] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The fields that the evidence bears on."""
        steady = len(self.evidence.times) == 1
        skipped = {"coasting", "temporal_score"} if steady else {"coasting"}
        return [name for name, _ in self.evidence.probe.currents if name not in skipped]

    def orders(self) -> list[int]:
        """The orders that the data support, and at which D is positive definite."""
        supported = self.evidence.orders()
        return [p for p in supported if np.linalg.eigvalsh(self.diffusions(p)).min() > 0]

    def usual_order(self) -> int:
        """The order at which models are first chosen."""
        return nearest(self.orders(), self.options.order or USUAL_ORDER)

    def chosen(self, order: int) -> "Reading":
        """With every field's model chosen at this order."""
        reading = replace(self, choices={}, _dampings={})
        whitener = np.linalg.inv(np.linalg.cholesky(self.diffusions(order)[0])).T
        nearby = neighbour(self.orders(), order)

        def problem(name: str) -> tuple[Equations, Menu, np.ndarray | None]:
            equations, mixers = reading._equations(name, order)
            metric = mixers[0] @ whitener if name in ("drift", "velocity") else mixers[0]
            doubt = None
            if nearby != order:
                other = self.evidence.targets(nearby, *self._currents(name))
                both = self.evidence.combination(nearby).weights > 0
                doubt = (other - equations.targets) * both[..., None, None, None] @ metric
            return equations.mixed(metric), self._menu(name), doubt

        with ThreadPoolExecutor(min(os.cpu_count() or 1, 3)) as pool:
            running: dict[str, Future[Choice]] = {}
            for name in sorted(self.names, key=lambda name: name == "velocity"):
                if "coasting" in self._currents(name) and "drift" in running:
                    # The velocity needs the damping that is found in the drift.
                    reading.choices["drift"] = running["drift"].result()
                running[name] = pool.submit(choose, *problem(name))
            reading.choices.update({name: running[name].result() for name in self.names})
        return reading

    def diffusions(self, order: int) -> np.ndarray:
        """Replicas of D."""
        if self.diffusion is not None:
            return self._repeated(self.diffusion)
        return self.diffusion_share * self.evidence.spread(order)

    def dampings(self, order: int) -> np.ndarray:
        """Replicas of Γ: unless known, minus the mean derivative of the drift by the velocity."""
        if isinstance(self.damping, dict):
            return self.damping[min(order, max(self.damping))]
        if self.damping is not None:
            return self._repeated(self.damping)
        if order not in self._dampings:
            drift, weights = self._solved("drift", order)
            if "slopes" not in self._dampings:
                self._dampings["slopes"] = np.asarray(_slopes(drift.features, self.states.T), float)
            theta = np.tensordot(weights / weights.sum(), drift.coefficients, (0, 1))
            self._dampings[order] = -theta.swapaxes(1, 2) @ self._dampings["slopes"]
        return self._dampings[order]

    def field(self, name: str, order: int) -> LinearField | None:
        """A field, with replica k + 1 blind to the layout's fold k; None if it is zero."""
        if name not in self.choices or self.choices[name].basis.size == 0:
            return None
        solved = self._solved(name, order)[0]
        replicas = np.r_[0, self.evidence.replica_of_fold]
        table = solved.coefficients[replicas].astype(np.float32)
        if self.choices[name].basis.size == 1:
            return LinearField(solved.features, solved.times[:1], table[:, :1])
        return LinearField(solved.features, solved.times, table)

    def rates(self, order: int) -> np.ndarray:
        """`(replica, slice)` cross-fitted entropy per frame."""
        equations, mixers = self._equations("velocity", order)
        choice = self.choices["velocity"]
        if self.options.time_functions is None:
            # Smoothing biases the rate and the pairing removes noise, so finer is safer here.
            choice = choice._replace(
                basis=choice.basis._replace(size=choice.basis.size * 3 // 2 + 2)
            )
        solution, sums = refit(equations, self._menu("velocity"), choice)
        weights, mixers = sums.weights[..., None, None], mixers[:, None]
        gram = sums.gram[:, :, 0] / np.maximum(weights, 1e-300)
        gram = np.where(weights > 0, gram, gram[:1])
        left = solution.unshrunk[:, :, 0] @ mixers
        right = gram @ solution.coefficients[:, :, 0] @ mixers
        right = right @ np.linalg.inv(self.diffusions(order))[:, None]
        flat = (*left.shape[:2], -1)
        factors, folds = (left.reshape(flat), right.reshape(flat)), self.evidence.folds
        rates = np.concatenate([folds.paired(*factors), folds.crossed(*factors)])
        return filled(rates, sums.weights[0] > 0, equations.times)

    def describe(self, name: str) -> str:
        """A field's model in words."""
        if name not in self.choices or self.choices[name].basis.size == 0:
            return "zero"
        choice = self.choices[name]
        parts = [self.evidence.dictionary.candidates[choice.candidate].name]
        parts += [f"{choice.basis.size} functions of time"] * (choice.basis.size > 1)
        return ", ".join(parts + [f"ridge {choice.ridge:g}"] * (choice.ridge > 0))

    def indices(self, name: str) -> np.ndarray:
        """The features of a field's model."""
        return self.evidence.dictionary.candidates[self.choices[name].candidate].indices

    def _solved(self, name: str, order: int) -> tuple[LinearField, np.ndarray]:
        equations, mixers = self._equations(name, order)
        choice = self.choices[name]
        solution, sums = refit(equations, self._menu(name), choice)
        theta = solution.coefficients[:, :, 0] @ mixers[:, None]
        theta = filled(theta, sums.weights[0] > 0, equations.times)
        features = self.evidence.dictionary.features.take(self.indices(name))
        return LinearField(features, equations.times, theta), sums.weights[0]

    def _equations(self, name: str, order: int) -> tuple[Equations, np.ndarray]:
        """A field's equations, and for each replica the matrix that mixes their outputs into it."""
        equations = self.evidence.equations(order, *self._currents(name))
        if "coasting" not in self._currents(name):
            return equations, self._repeated(np.eye(equations.targets.shape[-1]))
        friction = -self.dampings(order).swapaxes(1, 2)
        return equations, np.concatenate([self._repeated(np.eye(len(friction[0]))), friction], 1)

    def _currents(self, name: str) -> tuple[str, ...]:
        damped = name == "velocity" and "coasting" in self.evidence.moments.currents
        return (name, "coasting") if damped else (name,)

    def _menu(self, name: str) -> Menu:
        dictionary, slices = self.evidence.dictionary, len(self.evidence.times)
        sizes = self.options.time_sizes(slices, may_vanish=name in SCORES)
        return Menu(dictionary.candidates, dictionary.shrinkable, sizes, self.evidence.share)

    def _repeated(self, matrix: np.ndarray) -> np.ndarray:
        return np.broadcast_to(matrix, (len(self.evidence.folds.shares) + 1, *matrix.shape))


@jax.jit
def _slopes(features: Any, states: Any) -> Any:
    """`(features, dim)` mean derivatives by the velocity, the second half of a state."""

    def mean_features(boost: Any) -> Any:
        return features(states + jax.numpy.concatenate([0 * boost, boost])[:, None]).mean(axis=1)

    return jax.jacfwd(mean_features)(jax.numpy.zeros(len(states) // 2, states.dtype))
