"""Minimise the ratio and score losses with networks on learned embeddings of the states."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import cumulative_trapezoid

from jaxthermo._errors import InputError
from jaxthermo.currents.jump import jump_score_loss, ratio_loss
from jaxthermo.inference.jumps.tables import Tables, TableSolver
from jaxthermo.models.perceptron import module_of
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.gradient import Examples, train
from jaxthermo.solvers.network_field import blind_members, clock_of

_EMBEDDING = 8
_FEWEST_JUMPS = 100


class _OnStates(nn.Module):
    """Rows (state, other state, clock) in; odd under exchange of the states if `odd`."""

    inner: nn.Module
    states: int
    odd: bool

    @nn.compact
    def __call__(self, rows: Array) -> Array:
        embed = nn.Embed(self.states, _EMBEDDING, embedding_init=nn.initializers.normal(1.0))
        first, second, clock = (
            embed(rows[:, 0].astype(int)),
            embed(rows[:, 1].astype(int)),
            rows[:, 2:],
        )
        if not self.odd:
            return self.inner(jnp.c_[first, clock])[:, 0]
        return (
            self.inner(jnp.c_[first, second, clock]) - self.inner(jnp.c_[second, first, clock])
        )[:, 0]


class _Data(NamedTuple):
    """Each example's inputs, the two sums that its loss needs, and the outputs' scale."""

    inputs: Any
    sums: Any
    scale: Any


def _force_loss(apply: Any, data: _Data, examples: Array) -> Array:
    # Unbounded, the loss would have no minimum in a slice that lacks a reverse jump.
    force = _bounded(apply(data.inputs[examples]), data.scale)
    return ratio_loss(force, *data.sums[examples].T)


def _score_loss(apply: Any, data: _Data, examples: Array) -> Array:
    occupancy, inflow = data.sums[examples].T
    return jump_score_loss(apply(data.inputs[examples]), occupancy, inflow / data.scale)


def _bounded(values: Any, limit: Any) -> Array:
    return limit * jnp.tanh(values / limit)


def network_tables(solver: TableSolver, exact: dict[int, Tables], order: int) -> dict[int, Tables]:
    """The exact tables, with the forces, the score and the rate replaced by the networks'.

    Edges with few jumps in either direction keep the table's values: their loss has no minimum
    that a validation set could find.
    """
    tally, table, graph = solver.tally, exact[order], solver.tally.graph
    combination = solver.combination(order)
    counts = combination(tally.jumps) * combination.weights[..., None]
    totals, plain = counts.sum(axis=(0, 1)), tally.jumps[:, :, 0].sum(axis=(0, 1))
    busy = np.logical_and(*np.split(totals > np.maximum(_FEWEST_JUMPS, plain / 3), 2))
    if not busy.any():
        raise InputError("There are too few jumps to train a network; use the table.")
    both = np.stack(np.split(counts, 2, axis=-1), axis=-1)
    # Weighting an edge does not move its minimum, and evens out the steepness of the loss.
    typical, known = both[:, :, busy].mean(axis=(0, 1, 3)), table.forces[0][:, busy]
    weight = 1 / (np.sqrt(typical * typical.mean()) * np.cosh(known).mean(axis=0))
    limit, forces = 1.5 * np.abs(known).max() + 1, table.forces.copy()
    outputs = _trained(
        solver, graph.low[busy], graph.high[busy], both[:, :, busy] * weight[:, None], limit
    )
    forces[..., busy] = _bounded(outputs, limit)
    # The sequential recipe holds no paths out, so the table keeps the rate.
    levels, held_out = table.levels, solver.options.model.schedule == "parallel"
    if solver.choices["temporal_score"].basis.size > 1:
        shares = tally.occupancy / np.maximum(tally.occupancy.sum(axis=2, keepdims=True), 1e-300)
        net = (both[..., 0] - both[..., 1]).reshape(-1, len(graph.low))
        occupancy, inflow = shares * combination.weights[..., None], net @ graph.incidence()
        scale = np.sqrt(np.mean(np.gradient(levels[0], tally.times, axis=0) ** 2))
        sums = np.stack([occupancy, inflow.reshape(shares.shape)], axis=-1) / occupancy.mean()
        states = np.arange(graph.states)
        scores = scale * _trained(solver, states, states, sums, scale)
        levels = cumulative_trapezoid(scores, tally.times, axis=1, initial=0)
    return {
        p: tables._replace(
            forces=forces,
            levels=levels,
            crossed=tables.crossed[:0],
            production=np.where(busy & held_out, _production(solver, p, forces), tables.production),
        )
        for p, tables in exact.items()
    }


def _trained(
    solver: TableSolver, first: np.ndarray, second: np.ndarray, sums: np.ndarray, scale: float
) -> np.ndarray:
    """`(replica, slice, item)` outputs, from `sums` of shape `(fold, slice, item, 2)`."""
    model, times, odd = solver.options.model, solver.tally.times, bool((first != second).any())
    fold = np.arange(len(sums))
    groups = fold % 2 * 2 + (fold >= len(fold) - max(len(fold) // 4, 2))
    grouped = np.stack([sums[groups == group].mean(axis=0) for group in range(4)])
    # A stencil can leave a rare jump's count below zero, where the ratio loss has no minimum.
    grouped = grouped.clip(0) if odd else grouped
    group, slices, item = np.indices(grouped.shape[:3]).reshape(3, -1)
    inputs = np.c_[
        first[item], second[item], clock_of(times, model.schedule == "sequential")[slices]
    ]
    module = _OnStates(module_of(model, 1), solver.tally.graph.states, odd)
    mixed = np.random.default_rng(solver.options.seed).permutation(len(inputs))
    data = _Data(inputs[mixed], grouped.reshape(-1, 2)[mixed], scale)
    examples = Examples(slices[mixed], group[mixed] // 2, group[mixed] % 2 == 1)
    params = train(
        model, module, 3, _force_loss if odd else _score_loss, data, examples, solver.options.seed
    )
    each = inputs.reshape(4, len(times), len(first), 3)[0]
    values = np.asarray(jax.vmap(jax.vmap(module.apply), (0, None))(params, each), float)
    return np.r_[values.mean(axis=0)[None], values[blind_members(len(fold), len(values))[1:]]]


def _production(solver: TableSolver, order: int, forces: np.ndarray) -> np.ndarray:
    """Σ n (f + 1 − e⁻ᶠ) on held-out jumps: the rate at the true forces, and flat around them."""
    combination, f = solver.combination(order), forces[1:]
    forward, backward = np.split(combination(solver.tally.jumps), 2, axis=-1)
    gains = forward * (f + 1 - np.exp(-f)) + backward * (1 - f - np.exp(f))
    members = leave_one_out(len(f))
    weights = np.maximum(members @ combination.weights, 1e-300)
    return np.tensordot(members, gains * combination.weights[..., None], 1) / weights[..., None]
