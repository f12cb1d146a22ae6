"""From states, events or counts to everything that a jump fit holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.data.counts import Counts
from jaxthermo.data.events import Events
from jaxthermo.data.layout import has_ensemble, row_folds
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.inference import diagnostics, orders
from jaxthermo.inference.clock import steady_by_design, timeline
from jaxthermo.inference.diagnostics import Findings
from jaxthermo.inference.jumps import review, tally
from jaxthermo.inference.jumps.paths import Ledger
from jaxthermo.inference.jumps.tables import Tables, TableSolver
from jaxthermo.inference.options import Options, time_step
from jaxthermo.models.network import MLP

# Higher orders amplify the noise of rare jumps, so they are used only if asked for.
_HIGHEST_CHOSEN_ORDER = 3


@dataclass(frozen=True, eq=False)
class _Record:
    """Any input in common form. Times count `unit`s from `origin`, which is itself in units."""

    tally: tally.Tally
    labels: tuple[str, ...]
    unit: float
    origin: float
    sampled: bool
    findings: Findings
    events: Events | None = None
    folds: np.ndarray | None = None
    points: int = 0


def learn(data: Trajectories | Events | Counts, dt: Any, options: Options) -> dict[str, Any]:
    """The parts of a `JumpFit`."""
    if not isinstance(data, Trajectories) and (options.order or options.measurement_error):
        raise InputError("Exact times need no stencil; leave order and measurement_error unset.")
    record = (
        _sampled(data, dt, options) if isinstance(data, Trajectories) else _timed(data, options)
    )
    watched = record.tally.pairs[:, :, 0].sum(axis=1)
    used, replica_of_fold, folds = orders.occupied_folds(watched, record.tally.adjoin)
    solver = TableSolver(record.tally.of_folds(used), folds, options)
    tables = _all_orders(solver)
    if options.stationary is None and all(c.basis.size == 1 for c in solver.choices.values()):
        solver = TableSolver(solver.tally.pooled(), folds, options)
        tables = _all_orders(solver)
    events, slices = record.events, solver.tally.times
    spans = (np.zeros(1), np.full(1, tally.EVENT_BINS)) if events is None else _spans(events)
    paths = data.paths if isinstance(data, Counts) else len(data.ids)
    times = timeline(slices, *spans)._replace(tracks=paths)
    tried = {p: t.rates for p, t in tables.items() if p <= _HIGHEST_CHOSEN_ORDER}
    order, models = options.order or orders.settle(tried, times, folds), solver.describe()
    if isinstance(options.model, MLP):
        from jaxthermo.inference.jumps.networks import network_tables

        tables = network_tables(solver, tables, order)
        models = {
            name: text if text == "zero" else repr(options.model) for name, text in models.items()
        }
    scales = {"dt": record.unit, "origin": record.origin}
    rates = {p: table.rates for p, table in tables.items()}
    numbers = orders.estimates(rates, order, times, folds, **scales)
    by_edge = {p: t.production.swapaxes(1, 2) @ times.quadrature for p, t in tables.items()}
    per_time = {p: total / (times.quadrature.sum() * record.unit) for p, total in by_edge.items()}
    table, graph = tables[order], solver.tally.graph
    ledger, totals = Ledger(graph, slices, table.forces, table.levels), np.empty(0)
    if events is not None:
        parts = ledger.dwell_totals(events, replica_of_fold[record.folds])
        totals = np.add.reduceat(parts, events.offsets[:-1])
    numbers["rate_by_order"] = numbers["rate_by_order"] if record.sampled else {}
    disagree = orders.disagrees(rates, order, times, folds)
    record.findings.add(diagnostics.judge_rate(numbers["rate"], numbers["rate_by_order"], disagree))
    findings = _reviewed(record, solver, totals)
    known = not isinstance(data, Counts) or data.occupancy is not None
    return numbers | {
        "entropies": totals,
        "ids": np.array(events.ids if events else (), str),
        "settings": {
            "model": models,
            "order": order if record.sampled else None,
            "stationary": len(slices) == 1,
            "measurement_error": bool(options.measurement_error),
            "centred": options.centred,
            "seed": options.seed,
        },
        "warnings": tuple(findings.warnings),
        "notes": tuple(findings.notes),
        "dt": record.unit if record.sampled else None,
        "paths": paths,
        "points": record.points,
        "time_unit": "" if isinstance(data, Counts) else data.time_unit,
        "states": record.labels,
        "edges": np.array(record.labels)[np.c_[graph.low, graph.high]],
        "edge_rates": orders.estimate(per_time, order, folds),
        "_ledger": Ledger(graph, slices, table.forces[:1].copy(), table.levels[:1].copy()),
        "_logs": np.log(np.c_[table.probabilities[0], table.jump_rates[0]])[None]
        if known
        else None,
        "_clock": (record.origin, record.unit),
    }


def _all_orders(solver: TableSolver) -> dict[int, Tables]:
    tried = range(1, solver.tally.pairs.shape[2] + 1 - bool(solver.options.measurement_error))
    available = orders.supported({p: solver.combination(p).weights for p in tried})
    if not available:
        raise InputError("There are too few consecutive frames to correct for measurement error.")
    orders.require(solver.options.order, available)
    usual = orders.nearest(available, solver.options.order or orders.USUAL_ORDER)
    first = solver.solve(usual)
    return {p: first if p == usual else solver.solve(p) for p in available}


def _spans(events: Events) -> tuple[np.ndarray, np.ndarray]:
    return events.starts[events.offsets[:-1]], events.ends[events.offsets[1:] - 1]


def _sampled(data: Trajectories, dt: Any, options: Options) -> _Record:
    step, counts, origin = time_step(dt, data.dt), np.diff(data.offsets), int(data.frames.min())
    events = Events._from_samples(replace(data, frames=data.frames - origin))
    pooled, reason = steady_by_design(counts, *_spans(events), options.stationary, data.clock)
    folds = row_folds(counts, in_time=not pooled, seed=options.seed)
    lags = max(4, (options.order or 0) + 1 + bool(options.measurement_error))
    found = tally.tally_samples(data, folds, lags, in_time=not pooled)
    opens = np.r_[True, np.diff(data.values[:, 0]) != 0] | np.r_[True, np.diff(data.frames) != 1]
    opens[data.offsets[:-1]] = True
    findings = Findings([*data.warnings], [*data.notes, *filter(None, [reason])])
    findings.warnings.extend(review.sampling_warnings(found, events.labels))
    return _Record(
        found, events.labels, step, origin, True, findings, events, folds[opens], len(folds)
    )


def _timed(data: Events | Counts, options: Options) -> _Record:
    if isinstance(data, Counts):
        found, unit = tally.tally_counts(data, options.seed), data.duration / tally.EVENT_BINS
        found = found.pooled() if options.stationary else found
        note = "Counts hold no order of jumps, so the error bar treats them as independent."
        return _Record(
            found, data.labels, unit, 0, False, Findings([], [note]), points=int(data.counts.sum())
        )
    origin, counts = data.starts.min(), np.diff(data.offsets)
    unit = (data.ends.max() - origin) / tally.EVENT_BINS
    if not unit > 0:
        raise InputError("The events take no time at all; give their durations or times.")
    events = replace(data, starts=(data.starts - origin) / unit, ends=(data.ends - origin) / unit)
    # A gap of one rounding step, which marks a lost dwell, must survive the change of units.
    parted = np.r_[
        False, (data.starts[1:] > data.ends[:-1]) & (events.starts[1:] == events.ends[:-1])
    ]
    events.starts[parted] = np.nextafter(events.starts[parted], np.inf)
    pooled, reason = steady_by_design(counts, *_spans(events), options.stationary, data.clock)
    folds = row_folds(counts, in_time=not pooled, seed=options.seed)
    found = tally.tally_events(events, folds, in_time=not pooled, adjoin=not has_ensemble(counts))
    findings = Findings([*data.warnings], [*data.notes, *filter(None, [reason])])
    return _Record(
        found, data.labels, unit, origin / unit, False, findings, events, folds, len(folds)
    )


def _reviewed(record: _Record, solver: TableSolver, totals: np.ndarray) -> Findings:
    findings, found, events = record.findings, solver.tally, record.events
    warnings = findings.warnings
    warnings += review.graph_warnings(found, record.labels)
    unknowns = len(found.graph.low) * solver.choices["force"].basis.size
    warnings += diagnostics.judge_amount(found.jumps[:, :, 0].sum(), unknowns, "jumps")
    if events is not None:
        firsts, lasts = _spans(events)
        warnings += diagnostics.judge_gaps(
            (events.ends - events.starts).sum(), (lasts - firsts).sum()
        )
        warnings += review.memory_warnings(events) if len(found.times) == 1 else []
        findings.add(diagnostics.fluctuation_theorem(totals))
    return findings
