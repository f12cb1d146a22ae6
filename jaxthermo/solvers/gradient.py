"""Train one network for each slice of time, on any loss."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxthermo._errors import InputError
from jaxthermo._hosts import host_share
from jaxthermo._progress import progress
from jaxthermo._threads import in_order
from jaxthermo.models.network import MLP
from jaxthermo.solvers.devices import map_items, sum_over_hosts

Network = Callable[[Float[Array, "batch inputs"]], Float[Array, "batch ..."]]
Indices = Int[Array, " batch"]
Losses = Float[Array, " batch"]
# loss(network, data, examples) gives each example's loss.
Loss = Callable[[Network, PyTree, Indices], Losses]

_CACHED_SLICES = 2
_MOST_VALIDATION = 3 * 2**14
_POOLED_STEPS = (100, 140)
_SLICE_STEPS = 10
_SURE = 2.5

Mask = Bool[np.ndarray, " examples"]


class Examples(NamedTuple):
    """For each example, its slice, its half of the data, and whether it is kept for validation.

    They must come in random order.
    """

    slices: Int[np.ndarray, " examples"]
    halves: Int[np.ndarray, " examples"]
    validates: Mask


class _Regime(NamedTuple):
    """How a stage trains. A check must beat the best by `margin` standard errors to count."""

    batch: int
    steps: int
    rate: float
    patience: int
    averaging: float = 0.0
    margin: float = 0.0
    anneal: float = 1.0


class _Task(NamedTuple):
    """One network's job. Its lists of examples are padded; the counts say how many are real."""

    params: PyTree
    training: Int[np.ndarray, "*tasks training"]
    training_count: Int[np.ndarray, "*tasks"]
    validation: Int[np.ndarray, "*tasks validation"]
    validation_count: Int[np.ndarray, "*tasks"]


def train(
    model: MLP,
    module: nn.Module,
    inputs: int,
    loss: Loss,
    data: PyTree,
    examples: Examples,
    seed: int,
    optional: bool = False,
) -> PyTree:
    """Parameters with the leading axes (member, slice).

    The parallel schedule has two members, each trained on one half; the sequential has one.
    An `optional` network is None unless its validation loss is surely below that of zero.
    """
    slices, data = int(examples.slices.max()) + 1, jax.device_put(data)
    fresh = _initial(module, inputs, seed)
    run = partial(_run, model, module, loss, data)
    validates = examples.validates
    if model.schedule == "sequential":
        tasks = _tasks(examples.slices, slices, validates, len(validates))
        return _sequential(model, run, _rows(fresh, slice(1)), tasks)
    pooled = _tasks(examples.halves, 2, validates, _MOST_VALIDATION)
    # More data can resolve smaller gains, which take longer to make.
    steps = int(np.clip(pooled.training_count.min() // (4 * model.batch_size), *_POOLED_STEPS))
    regime = _Regime(model.batch_size, steps, 1.0, model.patience, 1 - 1.5 / steps, anneal=0.4)
    shared, (sums, squares) = run(regime, pooled._replace(params=fresh), 1)
    if optional and sums.sum() > -_SURE * squares.sum() ** 0.5:
        return None
    if slices == 1:
        return jax.tree.map(lambda leaf: leaf[:, None], shared)
    # A slice alone has little data, so it moves slowly, and only for a gain that is sure.
    groups = examples.halves * slices + examples.slices
    tasks = _tasks(groups, 2 * slices, validates, _MOST_VALIDATION // 48)
    tasks = tasks._replace(params=jax.tree.map(lambda leaf: leaf.repeat(slices, axis=0), shared))
    batch = min(model.batch_size, 256)
    regime = _Regime(batch, _SLICE_STEPS, 0.03, min(model.patience, 2), 0.8, 3.0)
    tuned = run(regime, tasks, _CACHED_SLICES)[0]
    return jax.tree.map(lambda leaf: leaf.reshape(2, slices, *leaf.shape[1:]), tuned)


@partial(jax.jit, static_argnums=(0, 1))
def _initial(module: nn.Module, inputs: int, seed: int) -> PyTree:
    keys = jax.random.split(jax.random.key(seed))
    return jax.vmap(lambda key: module.init(key, jnp.zeros((1, inputs))))(keys)


def _sequential(model: MLP, run: Callable, params: PyTree, tasks: _Task) -> PyTree:
    """An epoch is one pass over a slice's training examples."""
    most = int(tasks.training_count.max())
    batch = min(model.batch_size, most)
    regime, trained = _Regime(batch, -(-most // batch), 1.0, model.patience), []
    with progress("Training", len(tasks.training)) as advance:
        for index in range(len(tasks.training)):
            task = _rows(tasks, slice(index, index + 1))._replace(params=params)
            params = run(regime, task, 1, shared=False)[0]
            trained.append(params)
            advance(1)
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *trained)


def _tasks(groups: Int[np.ndarray, " examples"], count: int, validates: Mask, most: int) -> _Task:
    def lists(wanted: Mask, most: int) -> tuple[np.ndarray, np.ndarray]:
        own = groups[wanted].astype(np.min_scalar_type(count))
        members = np.flatnonzero(wanted).astype(np.int32)[np.argsort(own, kind="stable")]
        sizes = np.bincount(own, minlength=count)
        if not len(members):
            raise InputError("There is too little data to train a network; use an exact model.")
        places = (np.cumsum(sizes) - sizes)[:, None] + np.arange(min(sizes.max(), most))
        return members[places.clip(0, len(members) - 1)], np.minimum(sizes, most).astype(np.int32)

    return _Task(None, *lists(~validates, len(validates)), *lists(validates, most))


def _rows(tree: PyTree, rows: slice | Int[np.ndarray, " rows"]) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def _run(
    model: MLP,
    module: nn.Module,
    loss: Loss,
    data: PyTree,
    regime: _Regime,
    tasks: _Task,
    block: int,
    shared: bool = True,
) -> PyTree:
    """Each task's parameters, with the sums of its validation losses and of their squares.

    The calls, of a block for each device, are dealt out among the hosts and their cores.
    """
    count, (host, hosts) = len(tasks.training), host_share() if shared else (0, 1)
    size = call_size(count, hosts, block)
    optimizer = model.optimizer or _adam(model.learning_rate, model.weight_decay)
    out = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), tasks.params)
    out = out, tuple(np.zeros((2, count)))

    def call(first: int) -> None:
        part = _rows(tasks, np.arange(first, first + size).clip(0, count - 1))
        done = _train_tasks(data, part, module, loss, optimizer, regime, model.max_epochs, block)
        for total, leaf in zip(jax.tree.leaves(out), jax.tree.leaves(done), strict=True):
            total[first : first + size] = np.asarray(leaf)[: count - first]

    with progress("Training", count / hosts if count > 2 else None) as advance:
        for _ in in_order(call, range(host * size, count, hosts * size)):
            advance(size)
    out = sum_over_hosts(out) if shared else out
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(out[0])):
        raise InputError("The network's training diverged; lower its learning_rate.")
    return out


def call_size(count: int, hosts: int, block: int) -> int:
    """A CPU takes a block at a time, and an accelerator its host's whole share of the tasks."""
    size = jax.local_device_count() * block
    return size if jax.default_backend() == "cpu" else size * -(-count // (size * hosts))


@cache
def _adam(learning_rate: float, weight_decay: float) -> optax.GradientTransformation:
    return optax.chain(optax.add_decayed_weights(weight_decay), optax.adam(learning_rate))


class _Progress(NamedTuple):
    params: PyTree
    average: PyTree
    state: PyTree
    rate: Float[Array, ""]
    epoch: Int[Array, ""]
    misses: Int[Array, ""]
    best: PyTree
    best_losses: Float[Array, " validation"]


@partial(jax.jit, static_argnums=(2, 3, 4, 5, 6, 7))
def _train_tasks(
    data: PyTree,
    tasks: _Task,
    module: nn.Module,
    loss: Loss,
    optimizer: optax.GradientTransformation,
    regime: _Regime,
    max_epochs: int,
    block: int,
) -> PyTree:
    def one(data: PyTree, task: _Task) -> PyTree:
        real = jnp.arange(len(task.validation)) < task.validation_count
        count = jnp.maximum(task.validation_count, 1)

        def losses(params: PyTree, examples: Indices) -> Losses:
            return loss(cast(Network, partial(module.apply, params)), data, examples)

        def validate(params: PyTree) -> Array:
            chunks = -(-len(task.validation) // regime.batch)
            padded = jnp.resize(task.validation, (chunks, regime.batch))
            return jax.lax.map(partial(losses, params), padded).ravel()[: len(real)] * real

        def step(now: _Progress, index: Int[Array, ""]) -> tuple[_Progress, None]:
            # The examples were shuffled once; walking round them shifts the batches every epoch.
            first = (now.epoch * regime.steps + index).astype(jnp.uint32) * regime.batch
            places = first + jnp.arange(regime.batch, dtype=jnp.uint32)
            batch = task.training[places % jnp.maximum(task.training_count, 1).astype(jnp.uint32)]
            gradient = jax.grad(lambda params: losses(params, batch).mean())(now.params)
            updates, state = optimizer.update(gradient, now.state, now.params)
            params = jax.tree.map(lambda p, u: p + now.rate * u, now.params, updates)
            average = optax.incremental_update(params, now.average, 1 - regime.averaging)
            return now._replace(params=params, average=average, state=state), None

        def epoch(now: _Progress) -> _Progress:
            now, _ = jax.lax.scan(step, now, jnp.arange(regime.steps))
            found = validate(now.average)
            gains = now.best_losses - found
            error = jnp.sqrt(jnp.sum(gains**2)) / count
            better = gains.sum() / count > regime.margin * error
            best, best_losses = jax.tree.map(
                partial(jnp.where, better), (now.average, found), (now.best, now.best_losses)
            )
            return now._replace(
                rate=now.rate * jnp.where(better, 1, regime.anneal),
                epoch=now.epoch + 1,
                misses=jnp.where(better, 0, now.misses + 1),
                best=best,
                best_losses=best_losses,
            )

        def unfinished(now: _Progress) -> Array:
            has_data = (task.training_count > 0) & (task.validation_count > 0)
            return (now.misses < regime.patience) & (now.epoch < max_epochs) & has_data

        params, zero = task.params, jnp.zeros((), jnp.int32)
        rate = jnp.float32(regime.rate)
        start = _Progress(
            params, params, optimizer.init(params), rate, zero, zero, params, validate(params)
        )
        last = jax.lax.while_loop(unfinished, epoch, start)
        return last.best, (last.best_losses.sum(), (last.best_losses**2).sum())

    return map_items(one, data, tasks, block)
