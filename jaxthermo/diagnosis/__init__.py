"""What a record is like, decided once: is it flawed or coarse, and is it steady?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from jaxthermo.currents.schemes import NoiseImmune, Scheme
from jaxthermo.diagnosis import hidden_states, instrument, memory, misreading, stationarity
from jaxthermo.diagnosis.curvature import followed
from jaxthermo.diagnosis.hidden_states import HiddenStatesFit
from jaxthermo.diagnosis.memory import MemoryFit, Sought
from jaxthermo.diagnosis.misreading import ChainCorrection
from jaxthermo.diagnosis.record import CENTRES, tested
from jaxthermo.diagnosis.smoothing import Smoothing, observations_of, replicas_and_constants
from jaxthermo.diagnosis.transient import (
    ContinuousTransient,
    JumpTransient,
    Transient,
    continuous_transient,
    jump_transient,
)
from jaxthermo.dynamics.base import Jumps, Langevin
from jaxthermo.dynamics.fokker_planck import is_fokker_planck
from jaxthermo.misfits import jumps
from jaxthermo.misfits.channels import SLOW_FORCE
from jaxthermo.models.linear import LinearModel, Polynomial
from jaxthermo.models.waves import Waves
from jaxthermo.options import Options
from jaxthermo.records.base import Paths
from jaxthermo.records.continuous import LATE_CHANNEL, ContinuousPaths
from jaxthermo.records.jumps import JumpPaths
from jaxthermo.regression import continuous, tables
from jaxthermo.regression.plans import plans
from jaxthermo.regression.selection import Measurement, Selection

P = TypeVar("P", bound=Paths)
D = TypeVar("D", Langevin, Jumps)
C = TypeVar("C", Smoothing, ChainCorrection)
T = TypeVar("T", bound=Transient)
M = TypeVar("M", MemoryFit, HiddenStatesFit)


@dataclass(frozen=True, eq=False)
class Diagnosis(Generic[P, D, C, T, M]):
    """The findings, with the fits on which they rest, so that no estimator repeats those.

    Attributes:
        record: As it was recorded, less any lines and drift.
        paths: What the currents read: the record, or paths restored by the instrument's model.
        dynamics: As it suits those paths.
        correction: That model, if one was needed.
        selection: The paths' moments, with each field's model. A steady state pools all time.
        transient: The dynamics as functions of time, if the paths are repeats that allow it.
        memory: The model with hidden coordinates or states, if the record has any.
    """

    record: P
    paths: P
    dynamics: D
    options: Options
    correction: C | None
    selection: Selection
    transient: T | None
    memory: M | None

    @property
    def steady(self) -> bool:
        return self.selection.steady

    @property
    def is_repeated(self) -> bool:
        """Whether the paths are repeats of a transient, whose density may be carried forward."""
        return self.transient is not None and not self.steady


ContinuousDiagnosis = Diagnosis[
    ContinuousPaths, Langevin, Smoothing, ContinuousTransient, MemoryFit
]
JumpDiagnosis = Diagnosis[JumpPaths, Jumps, ChainCorrection, JumpTransient, HiddenStatesFit]


def diagnose(record: ContinuousPaths, dynamics: Langevin, options: Options) -> ContinuousDiagnosis:
    sought = memory.sought(record, dynamics, options)
    paths, smoothing, steady = _observed(record, dynamics, options, sought)
    if smoothing:
        dynamics = dynamics.with_velocities or dynamics
    constants = smoothing.constants if smoothing else {}
    if sought.memory and not smoothing:
        constants = replicas_and_constants(sought.memory.fit, paths)[1]
    # All the fields of a Gaussian ensemble are linear or quadratic.
    models = [Polynomial(1), Polynomial(2)] if smoothing and smoothing.is_gaussian else []

    def selected(steady: bool, models: Sequence[LinearModel | Waves]) -> Selection:
        wanted = plans(paths, dynamics, options, steady, constants, models)
        return continuous.select(paths, continuous.measure(paths, wanted))

    selection, plain = selected(bool(steady), models), is_fokker_planck(dynamics)
    transient = continuous_transient(paths, selection) if plain else None
    selection = _pooled_if(steady, selection, transient, lambda own: continuous.select(paths, own))
    record = record if smoothing else paths
    if plain and record.is_testable:
        larger, misfit = followed(paths, selection, partial(selected, True))
        selection, transient = larger, transient if larger is selection else None
        record = tested(record.showing(misfit), paths, selection, smoothing)
    if sought.memory:
        record = record.without(SLOW_FORCE)
    elif smoothing and smoothing.fit.model.response:
        record = record.showing(sought.doubt)
    paths = paths if smoothing else record
    return Diagnosis(
        record, paths, dynamics, options, smoothing, selection, transient, sought.memory
    )


def _observed(
    record: ContinuousPaths, dynamics: Langevin, options: Options, sought: Sought
) -> tuple[ContinuousPaths, Smoothing | None, bool | None]:
    """The paths behind the instrument, its model, and whether they are steady, if decided."""
    if found := sought.memory:
        return *instrument.through_memory(record, found.search, found.fit, options.seed), True
    paths, smoothing, centred = record, None, record.misfits.get(CENTRES)
    need = instrument.need(record, options) if dynamics.is_closed else None
    # Centring, unlike tracks and a delay upset the test of the fields, as an instrument does.
    upset = bool(centred or record.is_unlike or LATE_CHANNEL in record.misfits)
    slack = centred.facts["drawn"] if centred else 0.0
    # Whether frames are too coarse depends on this, and for that an opening part will do.
    part = instrument.MOST_VALUES if need == "flawed" else 2**20
    changes = bool((need or upset) and not record.steady) and (
        record.adjoin or stationarity.frames_change(observations_of(record, part), slack)
    )
    coarse = need and instrument.is_coarse(record, record.residuals.drift_rate, changes)
    if need == "flawed" or coarse:
        paths, smoothing = instrument.undone(record, dynamics, options, changes, sought.plain)
    decided = smoothing or (upset and not changes)
    return paths, smoothing, _steady(record, options, changes if decided else None)


def diagnose_jumps(record: JumpPaths, dynamics: Jumps, options: Options) -> JumpDiagnosis:
    paths, correction, found, changes = _observed_jumps(record, options)
    modelled = bool(correction and correction.gains is not None)
    steady = _steady(record, options, False if found else changes if modelled else None)
    # The first order gives the recorded sequence's own rate, which is a lower bound.
    single = modelled or not paths.sampled or bool(correction and correction.bounded)
    scheme = Scheme(1 if single else options.lags(2 if paths.graph.is_huge else 4), options.centred)
    if options.measurement_error and (not correction or correction.limit):
        scheme = NoiseImmune(options.lags(4, spent=1), options.centred)
    selection = tables.select(paths, tables.measure(paths, dynamics, options, scheme, bool(steady)))
    transient = jump_transient(paths, selection)
    selection = _pooled_if(steady, selection, transient, lambda own: tables.select(paths, own))
    if record.events is not None:
        timed_by = jumps.periodic_protocol(record) if selection.steady else None
        record = record.showing(jumps.joins(record), jumps.unlike_tracks(record), timed_by)
    return Diagnosis(record, paths, dynamics, options, correction, selection, transient, found)


def _observed_jumps(
    record: JumpPaths, options: Options
) -> tuple[JumpPaths, ChainCorrection | None, HiddenStatesFit | None, bool | None]:
    """The paths behind the instrument, its model, any hidden states, and whether they change."""
    if not (need := misreading.need(record, options)):
        return record, None, hidden_states.sought(record, options, None), None
    # A network with hidden states puts back the jumps between frames by itself.
    flawed = need.misread or need.dead_time
    if not flawed and (found := hidden_states.sought(need.paths, options, None)):
        return need.paths, None, found, False
    timed = options.stationary is False or bool(options.propagate) or bool(need.limit)
    changes = not record.steady and (timed or stationarity.counts_change(need.paths))
    paths, correction = misreading.undone(record, need, options, changes)
    return (
        paths,
        correction,
        hidden_states.sought(paths, options, correction) if flawed else None,
        changes,
    )


def _steady(record: Paths, options: Options, changes: bool | None) -> bool | None:
    """By what was asked, or by what the instrument's model was told; None if that is still open."""
    if record.steady or options.stationary is False:
        return record.steady
    return None if changes is None else not changes


def _pooled_if(
    steady: bool | None,
    selection: Selection,
    transient: Transient | None,
    select: Callable[[Measurement], Selection],
) -> Selection:
    if steady is not None or selection.steady or stationarity.fields_change(selection, transient):
        return selection
    return select(selection.pooled())
