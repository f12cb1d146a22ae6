"""The second route for jumps: fit each log rate in time, and solve the master equation."""

from functools import partial

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxthermo.dynamics.discrete.fields import Graph, JumpFields, Table
from jaxthermo.dynamics.discrete.paths import JumpPaths
from jaxthermo.likelihood import shapes
from jaxthermo.likelihood.clock import Clock, Shares
from jaxthermo.likelihood.prior import OFFSET, Quadratic
from jaxthermo.likelihood.protocol import Design, Protocol, solved, towards
from jaxthermo.pipeline.forecast import batch, has_changed, production_of
from jaxthermo.pipeline.values import Forecast, Selection

_MOST_EDGES = 24
_FEWEST_STARTS = 10
_ROUNDS = 12
_TRACE, _LEAST_SHARE = 1e-4, 0.1
# Where a state is empty its rates are extrapolated, and could grow without bound.
_MOST_EXITS = {True: 0.9, False: 30.0}

ByReplica = Float[np.ndarray, "*replica slice directed"]


def forecast(
    paths: JumpPaths, selection: Selection, order: int, orders: list[int]
) -> Forecast[JumpFields] | None:
    """None for a large graph, for bare counts, or if few paths were seen to start."""
    averages, graph, events = selection.averages, paths.graph, paths.events
    if events is None or len(graph.low) > _MOST_EDGES or averages.scheme.corrects_noise:
        return None
    assert paths.folds is not None
    members, times = averages.folds.members, averages.bins.times
    begun = np.zeros((members.shape[1], graph.states))
    rows = np.flatnonzero(events.starts <= paths.firsts.min())
    np.add.at(begun, (averages.folds.blind[paths.folds[rows]] - 1, events.states[rows]), 1)
    if begun.sum() < max(_FEWEST_STARTS, paths.count / 4):
        return None
    clock, moments = Clock.over(paths.firsts.min(), paths.lasts.max()), averages.moments
    slices = clock.averaging(times + paths.sampled / 2)
    jumps = np.tensordot(members, moments.currents["force"][:, :, 0], 1)
    watched = np.tensordot(members, averages.grams[1] * moments.counts[:, :, :1], 1)
    logs, fits = _log_rates(jumps, watched[..., graph.origins], slices)

    count, others = len(members), [p for p in orders if p != order]
    chances = _bounded(graph, np.exp(logs.clip(-30, 30)), _MOST_EXITS[paths.sampled])
    doubles = paths.sampled * _doubles(graph, chances)
    expected = (slices @ doubles[0] * watched[0][:, graph.origins]).sum(axis=0)
    seen, expected = (
        np.tile(n.reshape(2, -1).sum(axis=0), 2) for n in (jumps[0].sum(axis=0), expected)
    )
    # An edge that two jumps within a frame explain carries no flux, and has the force of the two.
    real = seen > expected + 3 * np.sqrt(expected)
    each = [_corrected(graph, chances, order)]
    each += [_corrected(graph, chances[count : count + 1], p) for p in others]
    doubles = doubles[np.r_[np.arange(2 * count), np.full(len(others), count)]]
    rates = np.where(real, np.concatenate(each), _TRACE * doubles)
    p = _probabilities(graph, rates, (members @ begun)[batch(averages.folds, others)], clock.width)
    rates = np.concatenate([rates[:, :1], rates, rates[:, -1:]], axis=1)
    flux = rates * p[..., graph.origins]
    forces, net = (np.subtract(*np.split(part, 2, axis=-1)) for part in (np.log(flux), flux))
    amplitudes = (np.sign(net) * np.sqrt(np.abs(net * forces)))[:, 1:-1, :, None]
    production, doubts = production_of(
        amplitudes, clock.reading(times), averages.folds, order, others
    )

    logs = np.log(np.c_[p[:count], rates[:count]])
    fields = JumpFields(graph, clock.nodes, forces[:count], np.log(p[:count]), logs)
    usual = np.r_[1, watched[0].sum(axis=0) / watched[0].sum()]
    pooled = np.diag(usual)
    pooled[0], pooled[:, 0] = usual, usual
    first = np.r_[1, begun.sum(axis=0) / begun.sum()]
    changed = has_changed(shapes.change(fits), first, pooled, begun.sum())
    model = shapes.described("log rates", [shapes.likeliest(fits).shape.breaks])
    return Forecast(order, production, doubts, changed, fields, model)


def _log_rates(
    jumps: ByReplica, watched: ByReplica, slices: Shares
) -> tuple[Table, list[Protocol]]:
    """For the fields and then for the rate. All edges share a prior, which steadies rare ones."""
    levels = np.log((jumps.sum(axis=1) + 0.5) / np.maximum(watched.sum(axis=1), 1e-9))[:, None]
    watched, edges = np.maximum(watched, 1e-12) * np.exp(levels), levels.shape[-1]
    whole = partial(_poisson, jumps[0], watched[0])
    design = Design(np.full(edges, OFFSET), np.ones(edges), slices, whole, _ROUNDS)
    fits = shapes.search(design)
    logs = np.zeros((2, len(jumps), slices.shape[1], edges))
    for fit, weight in zip(fits, shapes.by_evidence([fit.evidence for fit in fits]), strict=True):
        for generous in (False, True) if weight else ():
            found = np.broadcast_to(fit.coefficients, logs.shape[1:])
            # Leaving out one rare jump can move a replica too far for a single Newton step.
            for _ in range(1 + 2 * generous):
                near = _poisson(jumps, watched, slices @ found)
                found = towards(solved(design, fit, slices, near, generous=generous), found)
            logs[int(generous)] += weight * found
    return np.concatenate(levels + logs), fits


def _poisson(jumps: ByReplica, watched: ByReplica, logs: ByReplica) -> Quadratic:
    """The likelihood near some log rates. Half a jump more keeps each finite, and free of bias."""
    expected = watched * np.exp(logs)
    totals = expected.sum(axis=-2, keepdims=True)
    slope = jumps + expected * (0.5 / totals - 1)
    value = (jumps * logs - expected).sum() + np.log(totals).sum() / 2
    constant = value - ((slope + expected * logs / 2) * logs).sum()
    return Quadratic(
        expected[..., None] * np.eye(logs.shape[-1]), slope + expected * logs, constant
    )


def _generator(graph: Graph, rates: Table) -> Float[np.ndarray, "model step states states"]:
    matrix, diagonal = np.zeros((*rates.shape[:2], graph.states, graph.states)), range(graph.states)
    matrix[..., graph.origins, graph.targets] = rates
    matrix[..., diagonal, diagonal] = -matrix.sum(axis=-1)
    return matrix


def _bounded(graph: Graph, rates: Table, most: float) -> Table:
    exits = -np.einsum("...ii->...i", _generator(graph, rates))
    return rates / np.maximum(exits / most, 1)[..., graph.origins]


def _doubles(graph: Graph, chances: Table) -> Table:
    """The chance to cross each edge by two other jumps within a frame."""
    hops = _generator(graph, chances).clip(0)
    return (hops @ hops)[..., graph.origins, graph.targets] / 2


def _corrected(graph: Graph, chances: Table, order: int) -> Table:
    """From the chances of a jump within a frame to rates, by the series of the matrix logarithm."""
    step = _generator(graph, chances)
    total = np.sum([-np.linalg.matrix_power(-step, n) / n for n in range(1, order + 1)], axis=0)
    return np.maximum(total[..., graph.origins, graph.targets], _LEAST_SHARE * chances)


def _probabilities(
    graph: Graph, rates: Table, start: Float[np.ndarray, "model states"], width: float
) -> Table:
    """At the start, in the middle of each step, and at the end; from the counts at the `start`."""
    generator = _generator(graph, rates)
    # One more path, spread as in the steady state, leaves no state empty.
    settled = np.linalg.inv(np.eye(graph.states) - 1e6 * generator[:, 0])
    p = start + (start[:, None] @ settled)[:, 0] / start.sum(axis=1, keepdims=True)
    p = (p / p.sum(axis=1, keepdims=True))[:, None]
    found = [p]
    for half in linalg.expm(generator * width / 2).swapaxes(0, 1):
        found.append(p @ half)
        p = found[-1] @ half
    return np.concatenate([*found, p], axis=1).clip(1e-30)
