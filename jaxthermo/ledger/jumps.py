"""The ledger of a jump process, in the fit's unit of time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from jaxthermo._errors import InputError
from jaxthermo._progress import progress
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger.parts import Parts, reconciled
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.solvers.jump_fields import Graph, JumpFields, Table

_MOST_NODES = 256


class JumpReplicas(NamedTuple):
    """The tables that each leave out a fold."""

    folds: Folds
    fields: JumpFields


class _Flows(NamedTuple):
    """Replicas at some times, with the whole fit's net flux over force on each edge."""

    rates: Table
    forces: Table
    conductances: Table


def heat_fields(fields: JumpFields) -> JumpFields:
    """Whose totals are Σ log(rate / reverse rate)."""
    logs, graph = known_logs(fields)[..., : fields.graph.states], fields.graph
    if fields.gains is not None:
        return fields._replace(gains=fields.gains - logs[:, 0, :, None] + logs[:, 0, None, :])
    forces = fields.forces - logs[..., graph.low] + logs[..., graph.high]
    return fields._replace(forces=forces, levels=0 * fields.levels)


def work_fields(fields: JumpFields) -> JumpFields:
    """Whose totals are −∫ ∂ₜ log π dt, with π the steady state of the rates of each time."""
    rates = np.exp(known_logs(fields)[0, :, fields.graph.states :])
    levels = np.log([_settled(fields.graph, own) for own in rates])[None]
    return fields._replace(forces=0 * fields.forces, levels=levels, gains=None)


def potential(whole: JumpFields, kept: JumpReplicas, t: float) -> Estimate[np.ndarray]:
    """−log π of each state."""
    graph, flows = whole.graph, _flows(whole, kept, np.array([t]))
    found = -np.log([_settled(graph, own) for own in flows.rates[:, 0]])
    return Estimate(found[0], kept.folds.stderr(found), np.zeros(graph.states))


def edge_rates(whole: JumpFields, kept: JumpReplicas, t: float) -> Estimate[np.ndarray]:
    """Net flux times force, without the product of their noises."""
    flows, folds = _flows(whole, kept, np.array([t])), kept.folds
    roots = (np.sqrt(flows.conductances) * flows.forces).mT
    rows = np.r_[folds.paired(roots, roots), folds.crossed(roots, roots)]
    return Estimate(rows[0], folds.stderr_of_square(rows), 0 * rows[0])


@progress("Parting excess from housekeeping")
def split(whole: JumpFields, kept: JumpReplicas, total: Estimate[float]) -> Parts:
    """Excess is the least entropy that moves the probabilities so, at the same conductances."""
    times, folds, incidence = whole.times, kept.folds, whole.graph.incidence()
    times = times if len(times) <= _MOST_NODES else np.linspace(times[0], times[-1], _MOST_NODES)
    flows, sums = _flows(whole, kept, times), []
    for forces, weights in zip(flows.forces.swapaxes(0, 1), flows.conductances[0], strict=True):
        laplacian = incidence.T @ sparse.diags_array(weights) @ incidence
        laplacian += sparse.diags_array(1e-10 * laplacian.diagonal() + 1e-300)
        gradient = (incidence @ spsolve(laplacian.tocsc(), incidence.T @ (weights * forces).T)).T
        parts = (np.sqrt(weights) * own[:, None] for own in (gradient, forces - gradient))
        sums.append([np.r_[folds.paired(own, own), folds.crossed(own, own)][:, 0] for own in parts])
    return reconciled(folds, total, np.trapezoid(sums, times, axis=0).T)


def known_logs(fields: JumpFields) -> Table:
    if fields.logs is None:
        raise InputError("The counts came without occupancy, so only the forces are known.")
    return fields.logs


def _flows(whole: JumpFields, kept: JumpReplicas, times: Float[np.ndarray, " times"]) -> _Flows:
    def scattered(own: Table, replicas: Table) -> Table:
        found = kept.fields.at(replicas, times)
        return whole.at(own, times) + found - found[0]

    graph, forces = whole.graph, scattered(whole.forces, kept.fields.forces)
    logs = scattered(known_logs(whole), known_logs(kept.fields))
    fluxes = logs[:1, :, graph.states :] + logs[:1, :, graph.origins]
    half, traffic = abs(forces[:1]).clip(1e-9, 60) / 2, sum(np.split(fluxes, 2, axis=-1)) / 2
    return _Flows(np.exp(logs[..., graph.states :]), forces, np.exp(traffic) * np.sinh(half) / half)


def _settled(graph: Graph, rates: Float[np.ndarray, " directed"]) -> Float[np.ndarray, " states"]:
    flow = sparse.csc_array((rates, (graph.targets, graph.origins)), (graph.states,) * 2)
    if connected_components(flow, directed=False)[0] > 1:
        raise InputError("No jumps connect all the states, so they have no one steady state.")
    flow = (flow - sparse.diags_array(flow.sum(axis=0))).tocsc()
    p = np.r_[1.0, np.atleast_1d(spsolve(flow[1:, 1:], -flow[1:, [0]].toarray().ravel()))]
    return np.maximum(p / p.sum(), 1e-300)
