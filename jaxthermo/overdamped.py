"""Learn dx = Φ dt + √(2D) dW, and the entropy that it produces."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import jax.numpy as jnp
import numpy as np

from jaxthermo import checks, pipeline
from jaxthermo._errors import InputError
from jaxthermo._shapes import MatrixLike
from jaxthermo._tracing import is_traced
from jaxthermo.data.controls import Control, ControlLike, checked_control, control_names
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.sources import PathsLike, Source, as_source
from jaxthermo.data.specimen import Specimen
from jaxthermo.dynamics.base import Langevin
from jaxthermo.dynamics.controlled import controlled
from jaxthermo.dynamics.overdamped import OVERDAMPED
from jaxthermo.estimators.solution import Estimate
from jaxthermo.options import Model, Options, Period, TimeFunctions
from jaxthermo.reduction.paths import reduced
from jaxthermo.results.assembly import assembled
from jaxthermo.results.dissipation import dissipation
from jaxthermo.results.fields import Matrices, Scalars, Vectors, When, Where
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.memory import Memory
from jaxthermo.results.tables import Ledger, Running
from jaxthermo.results.traced import as_paths

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["Memory", "OverdampedFit", "fit"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OverdampedFit(LangevinFit):
    """Fields take points `(..., dim)` and a time, or a time for each.

    Fields and running totals work under `jit`, `vmap` and `grad`. A stationary fit needs no time.
    Under a control, its values follow each point's coordinates.

    >>> x = jt.systems.beads().sample(1, 100_000, 0.02)
    >>> fit, point = jt.overdamped.fit(x, 0.02, model=jt.models.Polynomial(1)), [1.0, 0.0]
    >>> print(fit.drift(point).round(), fit.diffusion(point).diagonal().round())
    [-2.  1.] [ 1. 10.]
    >>> print(fit.velocity(point).shape, fit.temporal_score(point), fit.path_entropy(x).shape)
    (2,) 0.0 (1, 100001)
    >>> print(fit.force(point).round(), fit.drift_estimate(point).stderr.shape)
    [-2.  0.] (2,)
    >>> print(round(fit.local_rate(x[0, :500]).value.mean() / fit.rate.value))
    1
    >>> heat, system = fit.path_heat(x), fit.path_system_entropy(x)
    >>> print(np.allclose(heat + system, fit.path_entropy(x)), fit.path_dissipated_work(x).any())
    True False
    >>> print(fit.dissipation() == fit.rate)  # These beads have no memory.
    True
    >>> list(fit.path_ledger(x))
    ['entropy', 'heat', 'system_entropy']
    """

    dynamics: ClassVar[str] = "overdamped"

    def drift(self, x: Where, t: When = None) -> Vectors:
        """The Itô drift Φ, which is the force times the mobility where D is constant."""
        return self._vector("drift", self._points(x), t)

    def velocity(self, x: Where, t: When = None) -> Vectors:
        """The probability velocity u = Φ − ∇·D − D∇log f."""
        return self._vector("velocity", self._points(x), t)

    def temporal_score(self, x: Where, t: When = None) -> Scalars:
        """∂ₜ log f."""
        return self._scalar("temporal_score", self._points(x), t)

    def diffusion(self, x: Where, t: When = None) -> Matrices:
        """The matrix D."""
        return self._matrix(self._points(x), t)

    def drift_estimate(self, x: Where, t: When = None) -> Estimate[np.ndarray]:
        """`drift` with its errors."""
        return self._drift_estimate(self._points(x), t)

    def force(self, x: Where, t: When = None, *, unit: Literal["pN"] | None = None) -> np.ndarray:
        """D⁻¹(Φ − ∇·D) in k_BT per unit length, or in pN."""
        return self._force(self._points(x), t, unit)

    def local_rate(self, x: Where, t: When = None) -> Estimate[np.ndarray]:
        """uᵀD⁻¹u, whose mean over the density is the rate."""
        return self._local_rate(self._points(x), t)

    def dissipation(self, stiffness: MatrixLike | None = None) -> Estimate[float]:
        """See `Fit.dissipation`."""
        return dissipation(self, stiffness)

    def path_entropy(self, x: PathsLike, *, control: ControlLike | None = None) -> Running:
        """The running total of ∫ D⁻¹u∘dx − ∂ₜ log f dt, from 0 at the first frame.

        `x` takes any form that `fit` does, on the same clock. The total holds still across a gap,
        and is float32 if `x` is. A fitted track gets the fields that did not see it.
        A fit under a control needs that of these paths, and gives their heat. With `memory` it is
        log P[x] − log P[x reversed] of the frames so far.
        """
        return self._totals(x, control, "entropy")[0]

    def path_heat(self, x: PathsLike, *, control: ControlLike | None = None) -> Running:
        """The running heat to the baths, ∫ D⁻¹(Φ − ∇·D)∘dx, in k_BT of each coordinate's bath."""
        return self._totals(x, control, "heat")[0]

    def path_system_entropy(self, x: PathsLike) -> Running:
        """−Δ log f, which without memory is `path_entropy` less `path_heat`."""
        self._settled()
        return self._totals(x, None, "system")[0]

    def path_dissipated_work(self, x: PathsLike) -> Running:
        """−∫ ∂ₜ log π dt, where π is the steady density of the forces of that moment.

        Under a conservative force this is W − ΔF in k_BT, and else Hatano and Sasa's quantity.
        """
        if is_traced(x) and not self._controls:
            return self._totals(x, None, "work")[0]
        return self._running(as_source(x), OVERDAMPED, ["work"])[0]

    def path_ledger(self, x: PathsLike, *, control: ControlLike | None = None) -> "DataFrame":
        """A table of all those running totals that are defined, by track and time."""
        return self._ledger(*self._under(x, control)).table()

    def _totals(self, x: PathsLike, control: ControlLike | None, *names: str) -> list[Running]:
        if not is_traced(x, control):
            source, dynamics, values = self._under(x, control)
            return self._running(source, dynamics, names, values)
        paths, count = as_paths(x, len(self.coordinates)), len(self._controls)
        if (control is None) != (count == 0):
            raise InputError(f"This fit has {count} control(s); give as many.")
        if count:
            control = jnp.broadcast_to(
                as_paths(control, count, "control"), (*paths.shape[:2], count)
            )
        dynamics = controlled(count) if count else OVERDAMPED
        return [self._traced(paths, control, dynamics, name) for name in names]

    def _under(
        self, x: PathsLike, control: ControlLike | None
    ) -> tuple[Source, Langevin, Control | None]:
        source = as_source(x)
        values = None if control is None else checked_control(control, source)
        if (0 if values is None else values.shape[2]) != len(self._controls):
            raise InputError(f"This fit has {len(self._controls)} control(s); give as many.")
        return source, OVERDAMPED if values is None else controlled(values.shape[2]), values

    def _own_ledger(self, specimen: Specimen) -> Ledger:
        dim = len(self.coordinates)
        control = np.pad(specimen.values[..., dim:], ((0, 0), (specimen.first, 0), (0, 0)))
        source = specimen._replace(values=specimen.values[..., :dim]).source(dim)
        if self._controls:
            return self._ledger(source, controlled(control.shape[2]), control)
        return self._ledger(source, OVERDAMPED)


def fit(
    x: PathsLike,
    dt: float | None = None,
    *,
    model: Model | None = None,
    order: int | None = None,
    stationary: bool | None = None,
    measurement_error: bool | None = None,
    diffusion: MatrixLike | Model | None = None,
    period: Period = None,
    time_functions: TimeFunctions = None,
    centred: bool = True,
    propagate: bool | None = None,
    mend: bool = True,
    instrument: Instrument | bool | None = None,
    control: ControlLike | None = None,
    hidden: int | None = None,
    temperature: float | None = None,
    seed: int = 0,
) -> OverdampedFit:
    """Learn the fields and the entropy production ⟨uᵀD⁻¹u⟩ of overdamped paths.

    A setting left at None is chosen from the data, and recorded in the result's `settings`.

    Args:
        x: `(paths, frames, dim)`, `(frames, dim)` or `(frames,)`, in memory, memory-mapped or in
            HDF5; a list of unequal paths; `Trajectories`; or a function that returns an iterator
            over chunks of paths. NaN marks a missing point.
        dt: Time between frames, unless `x` carries it.
        model: One of `jaxthermo.models`, or a list of exactly solved ones to choose among.
        order: The time step's error falls as dt to this power.
        stationary: Whether the paths are in a steady state.
        measurement_error: Whether to correct for localisation noise and motion blur. False takes
            the frames as exact.
        diffusion: The known D (a number, a diagonal or a matrix), or a model to learn D(x, t).
            By default one constant matrix is learned.
        period: Of every coordinate, or one for each with None where there is none.
        time_functions: How many splines in time the fields use; "frames" fits each slice alone.
        centred: Whether stencils reach to both sides of a frame, or forward as the paper's do.
        propagate: Whether a transient's fields may also come from a fitted drift and start, which
            needs far fewer repeats. False leaves the paper's currents alone, as does giving a
            `model` or `time_functions`.
        mend: Whether to undo leaps of the tracker, filled gaps, and the tracks' own centres.
        instrument: What is known of the `Instrument`; the rest is found from the data, and undone.
            False takes the record as it is.
        hidden: How many unseen coordinates give a steady record its memory. They are not looked
            for if `instrument` is False or an `order` is given.
        control: A recorded protocol that need not repeat, such as a trap's position: `(frames,)`,
            `(frames, k)`, `(paths, frames, k)` or `Trajectories`. The rate is then the heat.
        temperature: Of the bath in kelvin, for energies in joules and forces in pN.
        seed: Seeds the folds, restored paths, the radial centres and the networks.

    Raises:
        InputError: If the data or a setting cannot be used. Doubts raise `ReliabilityWarning`.

    >>> x = jt.systems.beads().sample(1, 100_000, 0.02)
    >>> round(fit(x, 0.02, model=jt.models.Polynomial(1)).rate.value)
    2
    """
    options = Options.among(locals())
    source, options, modes = reduced(as_source(x), options)
    if control is None:
        found, settings = pipeline.fit(source, OVERDAMPED, options, checks.OVERDAMPED), {}
    else:
        values = checked_control(control, source)
        found = pipeline.fit((source, values), controlled(values.shape[2]), options, checks.HEAT)
        settings = {"controls": control_names(control, values.shape[2])}
    return assembled(OverdampedFit, *found, settings, modes)._announced()
