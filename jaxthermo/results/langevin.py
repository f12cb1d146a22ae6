"""The ledger of a fit to continuous paths, in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError, warn
from jaxthermo._tracing import namespace, require_untraced
from jaxthermo.data._inputs import whole
from jaxthermo.data.specimen import Specimen
from jaxthermo.data.units import metres
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger import gradients, local, split, twin
from jaxthermo.ledger.formula import Formula, formula
from jaxthermo.ledger.motion import TOO_OLD
from jaxthermo.ledger.parts import Parts
from jaxthermo.results.fields import States, When, Where
from jaxthermo.results.running import RunningFit
from jaxthermo.results.tables import Ledger
from jaxthermo.results.trap import Trap, trap, trap_replicas

_UNEXPLAINED = 0.05

Sampled = Float[np.ndarray, "paths frames dim"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LangevinFit(RunningFit):
    """What overdamped and underdamped fits share.

    >>> x = jt.systems.LinearSystem([[-1.0]], 1.0).sample(1, 100_000, 0.02)
    >>> fit = jt.overdamped.fit(x, 0.02, model=jt.models.Polynomial(1))
    >>> print(np.diff(fit.potential([0.0, 2.0]).value).round(), list(fit.formula().terms["x"]))
    [2.] ['x']
    >>> print(fit.simulate(paths=10, steps=50).shape, fit.diffusion_estimate.value.round(1))
    (10, 51, 1) [[1.]]
    >>> bead = jt.Trajectories.from_array(x / 10, 0.02, length_unit="µm", time_unit="s")
    >>> print(jt.overdamped.fit(bead, temperature=298).trap(radius=1.0).stiffness.value.round(1))
    [0.4]
    """

    @property
    def diffusion_estimate(self) -> Estimate[np.ndarray]:
        """`mean_diffusion` with its errors, which are 0 if it was given."""
        kept, lift = self._motion.replicas, self._lift / np.sqrt(self._step)
        errors = kept.folds.stderr(kept.diffusions - kept.diffusions[0]), kept.shift
        return Estimate(self.mean_diffusion, *(lift.T @ error @ lift for error in errors))

    @property
    def rate_map(self) -> Estimate[np.ndarray]:
        """Each coordinate's part of the `rate`, ⟨uᵢ (D⁻¹u)ᵢ⟩. The parts add up to it."""
        return Estimate(*map(np.copy, self._by_coordinate))

    @cached_property
    def _by_coordinate(self) -> Estimate[np.ndarray]:
        return split.by_coordinate(
            self._motion, self._lift / self._step, self._lift_gradient, self.rate
        )

    def potential(self, x: Where, t: float | None = None) -> Estimate[np.ndarray]:
        """The U in k_BT whose force −∇U is nearest to the fitted one, with a mean of 0.

        It is the true potential if the force is conservative.
        """
        points = self._points(x)
        xp, frame = namespace(points), self._frame(t)
        rest = xp.zeros_like(points) if self._motion.inertial else points[..., :0]
        z, _, shape = self._rows(xp.concatenate([points, rest], axis=-1), t)
        found = gradients.potential(self._motion, z[:, self._motion.positions], frame)
        return Estimate(*(part.reshape(shape) for part in found))

    def trap(self, radius: float | None = None) -> Trap:
        """Stiffness, corner frequency, friction and D, given the temperature and units.

        The bead's `radius`, in the positions' own unit, adds the viscosity.
        """
        return trap(self, radius)

    @cached_property
    def _trap_replicas(self) -> tuple[np.ndarray, ...]:
        return trap_replicas(self._motion, self.settings.get("damping") == "learned")

    def formula(self, t: float | None = None) -> Formula:
        """The drift as a few powers of the coordinates, or harmonics of angles, with errors."""
        names = [*self._variables, *(self._controls or (f"v_{n}" for n in self._variables))]
        named = [names[column] for column in self._chart.columns]
        found = formula(self._motion, self._chart, named, self._step, self._frame(t))
        if found.unexplained > _UNEXPLAINED and any(found.terms.values()):
            text = (
                f"The formula leaves {found.unexplained:.0%} of the fitted drift's mean square: "
                "the rest is noise, or is no short sum of such terms. See drift_estimate."
            )
            warn(text, stacklevel=2)
        return found

    def simulate(self, paths: int, steps: int, seed: int = 0) -> Sampled:
        """Positions of the fitted model on `steps + 1` frames, free of its instrument.

        The paths start as the data do, and have their `memory`. Angles are unwrapped.
        """
        self._check_times(self.times[0], self.times[0] + whole(steps, "steps") * (self.dt or 0))
        z = self._twin(whole(paths, "paths"), steps, 1, whole(seed, "seed", 0))
        end = 0.0 if self.stationary else steps * (self.dt or 0) / self._step
        found = self._positions_of(z)
        if not self.memory and (lost := twin.runaways(self._motion, z[:, -1], end)):
            text = (
                f"{lost:.1%} of these paths ran away: beyond the data the fitted drift pushes "
                "outwards. Leave them out, or fit a model of lower degree."
            )
            warn(text, stacklevel=2)
        elif self._chart.period.any() or not self.stationary:
            self._check_range(found[:, :: steps // 50 + 1].reshape(-1, found.shape[2]), 0.05)
        modes = self._reduction
        return modes.centre + found @ modes.patterns if modes else found

    def _twin(self, paths: int, steps: int, parts: int, seed: int, recalls: bool = True) -> Sampled:
        """States in standard units, in `parts` of a frame, with any memory if it `recalls`."""
        motion = self._motion
        if motion.controls:
            raise InputError("The fit has no model of its control, and so cannot simulate.")
        seen = motion.states if self.stationary else self._starts
        if seen is None or self.dt is None:
            raise InputError(TOO_OLD)
        starts = twin.drawn_starts(motion, seen, paths, np.random.default_rng(seed))
        if self.memory and recalls:
            per_frame = np.where(np.arange(starts.shape[1]) < motion.noisy, 1, self.dt / self._step)
            return self.memory._process.sample(starts * per_frame, steps, parts, seed) / per_frame
        return twin.simulate(motion, starts, steps * parts, self.dt / self._step / parts, seed)

    def _positions_of(self, z: Sampled) -> Sampled:
        chart, own = self._chart, self._motion.positions
        found = np.tile(self._bounds[0], (*z.shape[:2], 1))
        found[..., self._moving] = chart.centre[own] + chart.scale[own] * z[..., own]
        return found

    def _split(self) -> Parts:
        span = self.entropy.value / (self.rate.value or 1) / self._step
        return gradients.split(self._motion, self.entropy, self.rate_curve.value, span)

    def _own_ledger(self, specimen: Specimen) -> Ledger:
        raise NotImplementedError

    def _frame(self, t: float | None) -> float:
        require_untraced(t, "t")
        self._check_times(t, t)
        return 0.0 if t is None else float(t) / self._step - float(self._edges[0])

    def _rows(self, state: States, t: When) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
        z, frames, shape = self._placed(state, t)
        xp = namespace(z, frames)
        return xp.asarray(z), np.zeros(()) if self.stationary else xp.asarray(frames), shape

    def _drift_estimate(self, state: States, t: When) -> Estimate[np.ndarray]:
        z, frames, shape = self._rows(state, t)
        found = self._motion.scattered(local.drift, z, frames) @ self._lift / self._step
        found, kept = found.reshape(len(found), *shape, -1), self._motion.replicas
        return Estimate(found[0], kept.folds.stderr(found), kept.bias * abs(found[0]))

    def _force(self, state: States, t: When, unit: str | None) -> Float[np.ndarray, "*batch dim"]:
        scale = 1.0
        if unit not in (None, "pN"):
            raise InputError(f'unit must be "pN" or None, not {unit!r}.')
        if unit:
            if (length := metres(self.length_unit)) is None:
                raise InputError(
                    f"Forces in pN need a length unit such as nm or µm, not {self.length_unit!r}; "
                    "give length_unit to read or to Trajectories.from_array."
                )
            scale = 1e12 * self.thermal_energy() / length
        z, frames, shape = self._rows(state, t)
        per_length = self._lift_gradient / (self._step if self._motion.inertial else 1)
        found = self._motion.values(local.force, z, frames) @ per_length
        return scale * found.reshape(*shape, -1)

    def _local_rate(self, state: States, t: When) -> Estimate[np.ndarray]:
        z, frames, shape = self._rows(state, t)
        found = local.rate(self._motion, z, frames)
        return Estimate(*(part.reshape(shape) / self._step for part in found))
