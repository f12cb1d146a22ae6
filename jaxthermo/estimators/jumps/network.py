"""Minimise the ratio and score losses with networks on learned embeddings of the states."""

from dataclasses import replace
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxthermo._errors import InputError
from jaxthermo.currents.jump import jump_score_loss, ratio_loss
from jaxthermo.diagnosis import JumpDiagnosis
from jaxthermo.estimators.jumps.stacked import stacked
from jaxthermo.estimators.solution import Production, Solution
from jaxthermo.models.network import MLP
from jaxthermo.models.perceptron import module_of
from jaxthermo.solvers.averages import Averages
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.gradient import Examples, Indices, Losses, Network, train
from jaxthermo.solvers.jump_fields import Index, JumpFields, Table
from jaxthermo.solvers.network_field import blind_members, clock_of

_EMBEDDING = 8
# Then an eighth of them, which is what validates, still has a dozen.
_FEWEST_JUMPS = 100


class _OnStates(nn.Module):
    """Rows (state, other state, clock) in; odd under exchange of the states if `odd`."""

    inner: nn.Module
    states: int
    odd: bool

    @nn.compact
    def __call__(self, rows: Float[Array, "batch 3"]) -> Float[Array, " batch"]:
        embed = nn.Embed(self.states, _EMBEDDING, embedding_init=nn.initializers.normal(1.0))
        first, second = (embed(rows[:, i].astype(int)) for i in range(2))

        def value(*states: Float[Array, "batch embedding"]) -> Float[Array, " batch"]:
            return self.inner(jnp.concatenate([*states, rows[:, 2:]], axis=1))[:, 0]

        return value(first, second) - value(second, first) if self.odd else value(first)


class _Data(NamedTuple):
    """Each example's inputs, the two sums of its loss, what its output adds to, and their scale."""

    inputs: Float[np.ndarray, "examples 3"]
    sums: Float[np.ndarray, "examples 2"]
    known: Float[np.ndarray, " examples"]
    scale: float


def _force_loss(network: Network, data: _Data, batch: Indices) -> Losses:
    # Unbounded, the loss would have no minimum in a slice that lacks a reverse jump.
    force = data.scale * jnp.tanh(network(jnp.asarray(data.inputs[batch])) / data.scale)
    return ratio_loss(force + data.known[batch], *data.sums[batch].T)


def _score_loss(network: Network, data: _Data, batch: Indices) -> Losses:
    occupancy, inflow = data.sums[batch].T
    score = network(jnp.asarray(data.inputs[batch])) + data.known[batch] / data.scale
    return jump_score_loss(score, occupancy, inflow / data.scale)


def estimate(diagnosis: JumpDiagnosis, exact: Solution[JumpFields]) -> Solution[JumpFields]:
    """The exact solution, with the forces, the score and the rate replaced by the networks'.

    A network that must find the forces from nothing stops early on so few jumps. On the parallel
    schedule they therefore learn only what it lacks, and count as far as held-out jumps agree.
    Edges with few jumps in either direction keep the table's values: their loss has no minimum
    that a validation set could find.
    """
    model = diagnosis.options.model
    assert isinstance(model, MLP)
    averages, table, graph = exact.selection.averages, exact.fields, exact.fields.graph
    weights = averages.combinations[exact.order].weights[..., None]
    counts = averages.current("force", exact.order) * weights
    plain = averages.moments.currents["force"][:, :, 0].sum(axis=(0, 1))
    enough = counts.sum(axis=(0, 1)) > np.maximum(_FEWEST_JUMPS, plain / 3)
    if not (busy := np.logical_and(*np.split(enough, 2))).any():
        raise InputError("There are too few jumps to train a network; use the table.")
    both = np.stack(np.split(counts, 2, axis=-1), axis=-1)
    # Weighting an edge does not move its minimum, and evens out the steepness of the loss.
    times, corrects = averages.bins.times, model.schedule == "parallel"
    typical = both[:, :, busy].mean(axis=(0, 1, 3))
    known = table.at(table.forces, times)[0][:, busy]

    def finer(found: Table) -> Table:
        return table._replace(times=times).at(found, table.times)

    weight = 1 / (np.sqrt(typical * typical.mean()) * np.cosh(known).mean(axis=0))
    limit, forces, levels = 1.5 * np.abs(known).max() + 1, table.forces.copy(), table.levels
    ends, sums = (graph.low[busy], graph.high[busy]), both[:, :, busy] * weight[:, None]
    outputs = _trained(model, exact, *ends, sums, limit, corrects * known)
    forces[..., busy] = corrects * forces[..., busy] + finer(limit * np.tanh(outputs / limit))
    if exact.models["temporal_score"] != "zero":
        occupancy, states = averages.grams[1] * weights, np.arange(graph.states)
        inflow = (both[..., 0] - both[..., 1]).reshape(-1, len(graph.low)) @ graph.incidence()
        known = table.at(np.gradient(levels, table.times, axis=1), times)[0]
        scale = np.sqrt(np.mean(known**2))
        sums = np.stack([occupancy, inflow.reshape(occupancy.shape)], axis=-1) / occupancy.mean()
        scores = scale * finer(
            _trained(model, exact, states, states, sums, scale, corrects * known)
        )
        added = scipy.integrate.cumulative_trapezoid(scores, table.times, axis=1, initial=0)
        added -= added.mean(axis=1, keepdims=True)
        levels = corrects * levels + added
        # A force holds the log of the ratio of probabilities, which must move with them.
        forces += corrects * (added[..., graph.low] - added[..., graph.high])
    fields = table._replace(forces=forces, levels=levels)
    if corrects:
        fields = stacked(exact, table, fields)[1]
    # The sequential recipe holds no paths out, so the table keeps the rate.
    rated, on_slices = busy & corrects, fields.at(fields.forces, times)

    def production(order: int, own: Production) -> Production:
        return Production(
            np.where(rated, _held_out_rate(averages, order, on_slices), own.parts), own.crossed[:0]
        )

    return replace(
        exact,
        method="network",
        fields=fields,
        models={
            name: text if text == "zero" else repr(model) for name, text in exact.models.items()
        },
        production=production(exact.order, exact.production),
        by_order={order: production(order, own) for order, own in exact.by_order.items()},
        scatter=table,
    )


def _trained(
    model: MLP,
    exact: Solution[JumpFields],
    first: Index,
    second: Index,
    sums: Float[np.ndarray, "fold slice item 2"],
    scale: float,
    known: Float[np.ndarray, "slice item"],
) -> Table:
    """A network's outputs for each pair of states, or for each state paired with itself."""
    times, seed = exact.selection.averages.bins.times, exact.selection.plan.options.seed
    fold, odd = np.arange(len(sums)), bool((first != second).any())
    groups = fold % 2 * 2 + (fold >= len(fold) - max(len(fold) // 4, 2))
    grouped = np.stack([sums[groups == group].mean(axis=0) for group in range(4)])
    # A stencil can leave a rare jump's count below zero, where the ratio loss has no minimum.
    grouped = grouped.clip(0) if odd else grouped
    group, slices, item = np.indices(grouped.shape[:3]).reshape(3, -1)
    clock = clock_of(times, model.schedule == "sequential")
    inputs = np.c_[first[item], second[item], clock[slices]]
    module = _OnStates(module_of(model, 1), exact.fields.graph.states, odd)
    mixed = np.random.default_rng(seed).permutation(len(inputs))
    data = _Data(inputs[mixed], grouped.reshape(-1, 2)[mixed], known[slices, item][mixed], scale)
    examples = Examples(slices[mixed], group[mixed] // 2, group[mixed] % 2 == 1)
    params = train(model, module, 3, _force_loss if odd else _score_loss, data, examples, seed)
    each = inputs.reshape(4, len(times), len(first), 3)[0]
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(module.apply), (0, None)))(params, each), float)
    return np.r_[values.mean(axis=0)[None], values[blind_members(len(fold), len(values))[1:]]]


def _held_out_rate(averages: Averages, order: int, forces: Table) -> Table:
    """Σ n (f + 1 − e⁻ᶠ) on held-out jumps: the rate at the true forces, and flat around them."""
    weights, f = averages.combinations[order].weights[..., None], forces[1:]
    forward, backward = np.split(averages.current("force", order), 2, axis=-1)
    gains = forward * (f + 1 - np.exp(-f)) + backward * (1 - f - np.exp(f))
    members = leave_one_out(len(f))
    totals = np.maximum(np.tensordot(members, weights, 1), 1e-300)
    return np.tensordot(members, gains * weights, 1) / totals
