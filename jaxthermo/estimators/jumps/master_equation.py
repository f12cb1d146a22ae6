"""For few repeats of jumps: solve the master equation under the fitted rates."""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxthermo.diagnosis import JumpDiagnosis
from jaxthermo.estimators.jumps import counts
from jaxthermo.estimators.jumps.stacked import stacked
from jaxthermo.estimators.propagation import Propagation, batch, combined, production_of
from jaxthermo.estimators.solution import Solution
from jaxthermo.solvers.jump_fields import Graph, JumpFields, Table
from jaxthermo.statespace.hmm.model import generator


def estimate(diagnosis: JumpDiagnosis) -> Solution[JumpFields]:
    direct = counts.estimate(diagnosis)
    found = propagate(diagnosis, direct.order)
    return combined("master-equation", direct, found, *stacked(direct, found.fields, direct.fields))


def propagate(diagnosis: JumpDiagnosis, order: int) -> Propagation[JumpFields]:
    paths, graph, transient = diagnosis.paths, diagnosis.paths.graph, diagnosis.transient
    assert transient is not None
    averages, clock, count = transient.selection.averages, transient.clock, len(transient.starts)
    others = [p for p in averages.supported() if p != order]
    # Where a state is empty its rates are extrapolated, and could grow without bound.
    chances = _bounded(
        graph, np.exp(transient.log_rates.clip(-30, 30)), 0.9 if paths.sampled else 30
    )
    doubles = paths.sampled * _doubles(graph, chances)
    both_ways = transient.jumps, (doubles[0] * transient.watched).sum(axis=0)
    seen, expected = (np.tile(own.reshape(2, -1).sum(axis=0), 2) for own in both_ways)
    each = [_corrected(graph, chances, order)]
    each += [_corrected(graph, chances[count : count + 1], p) for p in others]
    doubles = doubles[np.r_[np.arange(2 * count), np.full(len(others), count)]]
    # An edge that two jumps within a frame explain carries no flux, and has the force of the two.
    rates = np.where(seen > expected + 3 * np.sqrt(expected), np.concatenate(each), 1e-4 * doubles)
    p = _probabilities(graph, rates, transient.starts[batch(averages.folds, others)], clock.width)
    rates = np.concatenate([rates[:, :1], rates, rates[:, -1:]], axis=1)
    flux = rates * p[..., graph.origins]
    forces, net = (np.subtract(*np.split(part, 2, axis=-1)) for part in (np.log(flux), flux))
    amplitudes = (np.sign(net) * np.sqrt(np.abs(net * forces)))[:, 1:-1, :, None]
    reading = clock.reading(averages.bins.times)
    by_order = production_of(amplitudes, reading, averages.folds, order, others)
    logs = np.log(np.c_[p[:count], rates[:count]])
    fields = JumpFields(graph, clock.nodes, forces[:count], np.log(p[:count]), logs)
    return Propagation(by_order, fields, transient.model)


def _generator(graph: Graph, rates: Table) -> Float[np.ndarray, "model step states states"]:
    matrix = np.zeros((*rates.shape[:2], graph.states, graph.states))
    matrix[..., graph.origins, graph.targets] = rates
    return generator(matrix)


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
    return np.maximum(total[..., graph.origins, graph.targets], chances / 10)


def _probabilities(
    graph: Graph, rates: Table, start: Float[np.ndarray, "model states"], width: float
) -> Table:
    """At the start, in the middle of each step, and at the end; from the counts at the `start`."""
    matrices = _generator(graph, rates)
    # One more path, spread as in the steady state, leaves no state empty.
    settled = np.linalg.inv(np.eye(graph.states) - 1e6 * matrices[:, 0])
    p = start + (start[:, None] @ settled)[:, 0] / start.sum(axis=1, keepdims=True)
    p = (p / p.sum(axis=1, keepdims=True))[:, None]
    found = [p]
    for half in linalg.expm(matrices * width / 2).swapaxes(0, 1):
        found.append(p @ half)
        p = found[-1] @ half
    return np.concatenate([*found, p], axis=1).clip(1e-30)
