"""What was found of a record's memory, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError, warn
from jaxthermo._shapes import ArrayLike, MatrixLike
from jaxthermo.data._inputs import positive, real_array, square_matrix
from jaxthermo.data.units import BOLTZMANN, metres
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.estimators.solution import Estimate
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.statespace.memory import linear
from jaxthermo.statespace.memory.process import HiddenProcess
from jaxthermo.statespace.model import StateSpaceModel


class ActiveForce(NamedTuple):
    """One reading of a record. Each is a mean over the coordinates.

    Attributes:
        strength: The force's standard deviation, in k_BT per unit length.
        persistence: The integral of its normalised autocorrelation.
        stiffness: Of the trap, in k_BT per length².
    """

    strength: Estimate[float]
    persistence: Estimate[float]
    stiffness: Estimate[float]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Memory:
    """Hidden coordinates. Many models give one record, and this is what they share.

    >>> x = jt.systems.active_bath().sample(1, 200_000, 0.05)
    >>> memory = jt.overdamped.fit(x, 0.05).memory
    >>> memory.hidden, memory.times.value.shape, memory.kernel([0.0, 1.0]).value.shape
    (1, (2,), (2, 1, 1))
    >>> print(round(memory.active_force(stiffness=1.0)[0].persistence.value, 1))
    0.5
    >>> x = jt.systems.viscoelastic_bead().sample(1, 200_000, 0.05)
    >>> storage, loss = jt.overdamped.fit(x, 0.05).memory.moduli([1.0], radius=1 / (6 * np.pi))
    >>> print(storage.value.round(), loss.value.round())
    [2.] [3.]
    """

    _process: HiddenProcess
    _rivals: tuple[tuple[float, StateSpaceModel], ...]
    _folds: Folds
    _scale: Float[np.ndarray, " dim"]
    _dt: float
    _pascal: float | None
    _bound: Estimate[float] | None
    _trace: Estimate[float] | None

    @classmethod
    def _of(cls, result: LangevinResult) -> Self | None:
        if (found := result.memory) is None or (past := result.solution.past) is None:
            return None
        record, temperature = result.record, result.options.temperature
        length = metres(record.length_unit)
        return cls(
            _process=found.process,
            _rivals=found.fit.rivals,
            _folds=result.selection.averages.folds,
            _scale=record.seen_chart.scale[: record.dim],
            _dt=record.unit,
            _pascal=length and temperature and BOLTZMANN * temperature / length**3,
            _bound=past.bound and past.bound._times(1 / record.unit),
            _trace=past.trace and past.trace._times(1 / record.unit),
        )

    @property
    def hidden(self) -> int:
        """How many coordinates were added to the recorded ones."""
        return self._process.model.hidden

    @property
    def times(self) -> Estimate[np.ndarray]:
        """The record's relaxation times, the longest first; an oscillation has its time twice.

        Under a curved force they are those of the hidden coordinates alone.
        """
        return self._estimated(lambda model: self._dt / linear.relaxation_rates(model).real)

    def active_force(self, stiffness: MatrixLike | None = None) -> tuple[ActiveForce, ...]:
        """The force that drives an overdamped particle, beside its trap and the thermal noise.

        The trap's time and the force's can be swapped, so without the `stiffness` there are two
        readings: the first has the slower trap. A free particle has one, and so has a curved force.
        """
        self._require_overdamped("An active force")
        whole = self._straight(self._process.model)
        traps: list[Callable[[StateSpaceModel], np.ndarray]]
        if stiffness is not None:
            known = checked_stiffness(stiffness, len(self._scale)) * np.outer(
                self._scale, self._scale
            )
            traps = [lambda model: model.own_diffusion @ known]
        else:
            orders = (True,) if linear.free(whole).any() else (True, False)
            traps = [partial(linear.trap_rates, slowest=own) for own in orders]
        if self._process.force:
            traps = [lambda model: 0 * model.own_diffusion]
        readings = [self._active_force(trap) for trap in traps]
        if not (
            real := tuple(own for own in readings if own.strength.value > 0 < own.persistence.value)
        ):
            raise InputError(
                "This memory is no active force: the medium is elastic, or the stiffness too low."
            )
        return real

    def kernel(self, t: Float[ArrayLike, " times"]) -> Estimate[np.ndarray]:
        """The friction K(t) that a velocity leaves behind, beside the prompt friction D⁻¹.

        It is in k_BT per length², or with inertia per unit mass. Under an active force it is only
        the kernel that a passive medium would need, and is negative.
        """
        frames, scale = _not_negative(t, "t") / self._dt, self._scale
        unit = (
            scale[:, None] / scale / self._dt**2
            if self._bound is None
            else 1 / np.outer(scale, scale)
        )
        return self._estimated(lambda model: linear.kernel(self._straight(model)).at(frames) * unit)

    def moduli(
        self,
        angular_frequency: Float[ArrayLike, " frequencies"],
        radius: float,
        *,
        unit: Literal["Pa"] | None = None,
    ) -> tuple[Estimate[np.ndarray], Estimate[np.ndarray]]:
        """G′ and G″ of the medium round a passive bead, in k_BT per length³ or in Pa.

        This is the generalised Stokes relation. A trap, or any lasting elasticity, is left out.
        """
        self._require_overdamped("The moduli")
        if unit not in (None, "Pa"):
            raise InputError(f'unit must be "Pa" or None, not {unit!r}.')
        if unit and not self._pascal:
            raise InputError(
                "Moduli in Pa need the temperature, and a length unit such as nm or µm."
            )
        if self._bound and self._bound.value > 3 * np.hypot(*self._bound[1:]):
            text = "The bead is not passive, so these are not the medium's moduli."
            warn(text, stacklevel=2)
        angular = _not_negative(angular_frequency, "angular_frequency") * self._dt
        gain = (self._pascal if unit and self._pascal else 1) / (
            6 * np.pi * positive(radius, "radius")
        )

        def modulus(model: StateSpaceModel) -> np.ndarray:
            friction = linear.kernel(self._straight(model)).transform(angular)
            return 1j * angular * gain * (friction.diagonal(0, 1, 2) / self._scale**2).mean(axis=1)

        return self._estimated(lambda own: modulus(own).real), self._estimated(
            lambda own: modulus(own).imag
        )

    def _active_force(self, trap: Callable[[StateSpaceModel], np.ndarray]) -> ActiveForce:
        def parts(model: StateSpaceModel) -> np.ndarray:
            rates = trap(model := self._straight(model))
            matrices = (
                *linear.active_force(model, rates),
                np.linalg.solve(model.own_diffusion, rates),
            )
            variance, integral, stiffness = (
                np.mean(own.diagonal() / self._scale**2) for own in matrices
            )
            return np.array([max(variance, 0) ** 0.5, integral / variance * self._dt, stiffness])

        return ActiveForce(
            *(Estimate(*row) for row in np.transpose(self._estimated(parts)).tolist())
        )

    def _straight(self, model: StateSpaceModel) -> StateSpaceModel:
        if not self._process.force:
            return model
        self._require_overdamped("Under a curved force, that")
        if linear.relaxation_rates(free := linear.released(model)).real.min() <= 0:
            raise InputError(
                "This memory drives an oscillation, and has no kernel or force of its own."
            )
        return free

    def _require_overdamped(self, what: str) -> None:
        if self._bound is None:
            raise InputError(f"{what} can be told only of overdamped motion.")

    def _estimated(self, quantity: Callable[[StateSpaceModel], np.ndarray]) -> Estimate[np.ndarray]:
        own = np.stack([quantity(self._process.models.take(n)) for n in self._folds.replicas])
        squares = 0 * own[0]
        for chance, rival in self._rivals:
            try:
                other = quantity(rival)
            except InputError:
                continue
            squares += chance * (other - own[0]) ** 2 if other.shape == squares.shape else 0
        return Estimate(own[0], self._folds.stderr(own), np.sqrt(squares))

    def __repr__(self) -> str:
        return (
            f"Memory(hidden={self.hidden}, times={np.array2string(self.times.value, precision=3)})"
        )


def checked_stiffness(stiffness: MatrixLike, dim: int) -> Float[np.ndarray, "dim dim"]:
    matrix = square_matrix(stiffness, dim, "stiffness")
    if np.linalg.eigvalsh(matrix + matrix.T).min() < -1e-9 * abs(matrix).max():
        raise InputError(
            "stiffness must not be negative: it is the trap's own, in k_BT per length²."
        )
    return matrix


def _not_negative(values: ArrayLike, name: str) -> Float[np.ndarray, " _"]:
    found = np.atleast_1d(real_array(values, name)).astype(float)
    if found.ndim != 1 or not (np.isfinite(found) & (found >= 0)).all():
        raise InputError(f"{name} must be a list of finite numbers, none of them negative.")
    return found
