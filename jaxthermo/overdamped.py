"""Learn dx = Φ dt + √(2D) dW, and the entropy that it produces."""

from dataclasses import dataclass
from typing import ClassVar

from jaxthermo import checks, pipeline
from jaxthermo._shapes import MatrixLike
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.sources import PathsLike, as_source
from jaxthermo.dynamics.overdamped import OVERDAMPED
from jaxthermo.pipeline.options import Model, Options, Period, TimeFunctions
from jaxthermo.results.langevin import LangevinFit, Matrices, Running, Scalars, Vectors, When, Where

__all__ = ["OverdampedFit", "fit"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OverdampedFit(LangevinFit):
    """Fields take points `(..., dim)` and a time, or a time for each; `jit` and `grad` work.

    A stationary fit needs no time.

    >>> x = jt.systems.beads().sample(1, 100_000, 0.02)
    >>> fit, point = jt.overdamped.fit(x, 0.02, model=jt.models.Polynomial(1)), [1.0, 0.0]
    >>> print(fit.drift(point).round(), fit.diffusion(point).diagonal().round())
    [-2.  1.] [ 1. 10.]
    >>> print(fit.velocity(point).shape, fit.temporal_score(point), fit.path_entropy(x).shape)
    (2,) 0.0 (1, 100001)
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

    def path_entropy(self, x: PathsLike) -> Running:
        """The running total of ∫ D⁻¹u∘dx − ∂ₜ log f dt, from 0 at the first frame.

        `x` takes any form that `fit` does, on the same clock. The total holds still across a gap,
        and is float32 if `x` is. For the fitted paths, `entropies` has cross-fitted totals.
        """
        return self._running(as_source(x), OVERDAMPED)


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
        mend: Whether to undo leaps of the tracker and gaps that were filled in, with a warning.
        instrument: What is known of the `Instrument`; the rest is found from the data, and undone.
            False takes the record as it is.
        seed: Seeds the folds, restored paths, the radial centres and the networks.

    Raises:
        InputError: If the data or a setting cannot be used. Doubts raise `ReliabilityWarning`.

    >>> x = jt.systems.beads().sample(1, 100_000, 0.02)
    >>> round(fit(x, 0.02, model=jt.models.Polynomial(1)).rate.value)
    2
    """
    options = Options.among(locals())
    result, findings = pipeline.fit(as_source(x), OVERDAMPED, options, checks.OVERDAMPED)
    return OverdampedFit._of_paths(result, findings, {})._announced()
