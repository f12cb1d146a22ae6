"""What every kind of fit holds."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from flax.core import FrozenDict
from jaxtyping import Float, Shaped
from numpy import ndarray

from jaxthermo import __version__
from jaxthermo._errors import InputError, warn
from jaxthermo._shapes import MatrixLike
from jaxthermo.checks.base import Findings
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.units import BOLTZMANN, ENERGIES
from jaxthermo.estimators.errors import UNSEEN
from jaxthermo.estimators.result import Result
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger.parts import Parts
from jaxthermo.options import time_step
from jaxthermo.results import tables, wording
from jaxthermo.results.fitted import FittedTracks

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What was learned from a set of paths. Entropy is in units of k_B.

    Attributes:
        entropy: Mean entropy that a path produces between its first and last points.
        rate: Mean entropy per unit time and path.
        irreversibility: The rate of log P[x] − log P[x reversed]. It differs from `rate` only with
            inertia or a control, and is None unless the record is steady.
        rate_curve: The rate at each of `times`.
        times: Times on the data's clock.
        method: The name of the estimator; "unknown" if an earlier release saved the fit.
        error_budget: By cause, the parts of the rate's error. They add in quadrature to its
            `stderr`, which is the part "statistical", and its `systematic` together.
        rate_by_order: `rate` at each order of stencil that the data allow; empty if it uses none.
        entropies: Each track's total, from a fit that did not see it.
        ids: The name, or index, of each of those tracks. Tracks with no points are left out.
        settings: What was used, whether given or chosen from the data.
        warnings: What to know before quoting a number.
        notes: What was understood, assumed and checked.
        dt: Time between frames; None for events with exact times.
        paths: Number of tracks with at least one point.
        points: Number of points, or dwells, used.
        time_unit: Unit of time, if known.
        instrument: What was found or given of the `Instrument`; None for a clean record.
        spectral_rate: The rate that a steady record's spectrum shows, without any model. None for
            jumps and transients.
        memory: What was found of hidden coordinates or states; None if there are none.
        version: Of the jaxthermo that made the fit.

    >>> counts = jt.Counts.from_matrix([[0, 2000, 1000], [1000, 0, 2000], [2000, 1000, 0]], 3000.0)
    >>> fit = jt.jump.fit(counts, temperature=298)
    >>> round(fit.thermal_energy("pN nm"), 2), list(fit.by_path()), list(fit.by_time())
    (4.11, ['entropy', 'rate'], ['rate', 'stderr', 'systematic', 'entropy'])
    >>> fit.memory is None and fit.dissipation() == fit.rate
    True
    """

    dynamics: ClassVar[str]

    entropy: Estimate[float]
    rate: Estimate[float]
    rate_curve: Estimate[ndarray]
    times: Float[ndarray, " times"]
    method: str
    error_budget: Mapping[str, float]
    rate_by_order: Mapping[int, Estimate[float]]
    entropies: Float[ndarray, " tracks"]
    ids: Shaped[ndarray, " tracks"]
    settings: Mapping[str, Any]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    dt: float | None
    paths: int
    points: int
    time_unit: str
    _codes: tuple[str | None, ...]
    instrument: Instrument | None = None
    spectral_rate: Estimate[float] | None = None
    irreversibility: Estimate[float] | None = None
    memory: Any = None
    version: str = __version__
    _by_path: Mapping[str, ndarray] | None = None
    _fitted: FittedTracks | None = None

    @classmethod
    def _of(
        cls,
        result: Result,
        findings: Findings,
        settings: Mapping[str, object],
        columns: Mapping[str, ndarray],
        **own: Any,
    ) -> Self:
        """Given the `settings`, `columns` by track and attributes that only its kind has."""
        paths, solution, numbers = result.record, result.solution, result.estimates
        plan, stencils = solution.selection.plan, bool(numbers.rate_by_order)
        shared = {
            "model": solution.models,
            "order": solution.order if stencils else None,
            "stationary": result.steady,
            "measurement_error": plan.scheme.corrects_noise,
            "stride": paths.spacing.stride,
            "substeps": result.paths.substeps,
            "centred": plan.options.centred if stencils else None,
            "propagated": solution.propagated or 0.0,
            "temperature": plan.options.temperature,
            "seed": plan.options.seed,
        }
        fit = cls(
            entropy=numbers.entropy,
            rate=numbers.rate,
            rate_curve=numbers.rate_curve,
            times=numbers.times,
            method=solution.method,
            error_budget=numbers.error_budget,
            rate_by_order=numbers.rate_by_order,
            entropies=result.by_track.entropies,
            ids=paths.ids,
            settings={**shared, **settings},
            warnings=findings.warnings,
            notes=findings.notes,
            dt=paths.unit if paths.sampled else None,
            paths=paths.count,
            points=paths.points,
            time_unit=paths.time_unit,
            _codes=findings.codes,
            spectral_rate=numbers.spectral,
            irreversibility=numbers.irreversibility,
            _by_path={"rate": result.own_rates, **columns},
            **own,
        )
        return replace(fit, notes=(*fit.notes, *wording.if_zero(fit)))

    @property
    def _may_change(self) -> bool:
        """Whether it is an ensemble that was followed in time, whatever that showed."""
        return not self.stationary or UNSEEN in self.error_budget

    @property
    def _could_circulate(self) -> bool:
        """Whether a record of this shape can show a current at all."""
        return True

    @property
    def _size(self) -> str:
        return f"{self.paths:,} path{'s' * (self.paths != 1)}, {self.points:,} points"

    def _announced(self) -> Self:
        """Raise the warnings at the caller of the front door."""
        for text in self.warnings:
            warn(text, stacklevel=3)
        return self

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, dict):
                object.__setattr__(self, field.name, FrozenDict(value))
            for part in value if isinstance(value, Estimate) else [value]:
                if isinstance(part, ndarray):
                    part.flags.writeable = False

    @property
    def order(self) -> int | None:
        """Order of the stencil; None if the rate uses none."""
        return self.settings["order"]

    @property
    def stationary(self) -> bool:
        """Whether the data were treated as a steady state."""
        return self.settings["stationary"]

    @property
    def measurement_error(self) -> bool:
        """Whether noise and blur were corrected for."""
        return self.settings["measurement_error"]

    @property
    def model(self) -> Mapping[str, str]:
        """The model of each field."""
        return self.settings["model"]

    @property
    def temperature(self) -> float | None:
        """Of the bath, in kelvin, if it was given."""
        return self.settings.get("temperature")

    @property
    def excess(self) -> Estimate[float]:
        """The least entropy that could move the density as it moves; 0 in a steady state."""
        return Estimate(0.0, 0.0, 0.0) if self._settled() else self._parts.excess

    @property
    def housekeeping(self) -> Estimate[float]:
        """The rest of `entropy`, which forces that are not conservative keep up."""
        return self.entropy if self._settled() else self._parts.housekeeping

    def _settled(self) -> bool:
        if self.settings.get("controls"):
            raise InputError(
                "Under a control the density depends on its history, and is not known."
            )
        return self.stationary

    @cached_property
    def _parts(self) -> Parts:
        return self._split()

    def _split(self) -> Parts:
        raise NotImplementedError

    def dissipation(self, stiffness: MatrixLike | None = None) -> Estimate[float]:
        """The least that the whole system dissipates per unit time, whatever was not recorded.

        An overdamped fit takes its trap's own `stiffness`, in k_BT per length², and then gives the
        heat to a viscous medium. With inertia it is the irreversibility.
        """
        if stiffness is not None:
            raise InputError("Only an overdamped fit takes a stiffness.")
        return self.irreversibility or self.rate

    def thermal_energy(self, unit: Literal["J", "pN nm"] = "J") -> float:
        """k_BT, by which a heat, a work or a potential becomes an energy."""
        if self.temperature is None:
            raise InputError("That needs the temperature; give it to the fit, in kelvin.")
        if unit not in ENERGIES:
            raise InputError(f'unit must be "J" or "pN nm", not {unit!r}.')
        return BOLTZMANN * self.temperature / ENERGIES[unit]

    def by_path(self) -> "DataFrame":
        """By track: `entropies`, its own rate, and for continuous paths its D's mean diagonal.

        Tracks about their own centres have those too.
        """
        return tables.by_path(self.ids, {"entropy": self.entropies, **(self._by_path or {})})

    def by_time(self) -> "DataFrame":
        """A table of `rate_curve`, with the mean entropy so far, by time."""
        return tables.by_time(self.times, self.rate_curve)

    def _repr_html_(self) -> str:
        return wording.card(self)

    def _frames_in_one(self, recorded: float | None, sparse: bool) -> float:
        """How many frames of other paths, whose dt may be `recorded`, make one of this fit's."""
        if sparse and self.dt:
            return self.dt / recorded if recorded else self.settings.get("stride", 1)
        time_step(self.dt, recorded)
        return 1

    def _check_times(self, first: float | None, last: float | None) -> None:
        """A fit that changes with time needs times, and knows only those of its record."""
        if self.stationary:
            return
        if first is None or last is None:
            raise InputError("This fit changes with time; give t.")
        slack = (self.dt or self.times[1] - self.times[0]) / 2
        if first < self.times[0] - slack or last > self.times[-1] + slack:
            warn(
                f"Times outside the fitted range of {self.times[0]:g} to {self.times[-1]:g} were "
                "given the fields of the nearest end; fit a record that covers them.",
                stacklevel=4,
            )

    def __repr__(self) -> str:
        state = "steady state" if self.stationary else "time-dependent"
        method = [self.method, state] + [f"order {self.order}"] * (self.order is not None)
        method += ["corrected for measurement error"] * self.measurement_error
        lines = [
            f"{self.dynamics.capitalize()} fit of {self._size}",
            *wording.leading_lines(self),
            f"  entropy  {self.entropy} k_B per path",
            f"  rate     {self.rate} k_B/{self.time_unit or 'unit time'}",
            *wording.kind_lines(self),
            *wording.memory_lines(self),
            *([f"  power    {', or '.join(wording.power(self))}"] if self.temperature else []),
            f"  method   {', '.join(method)}",
        ]
        wrapper = textwrap.TextWrapper(100, "  warning  ", " " * 11)
        return "\n".join([*lines, *map(wrapper.fill, self.warnings)])
