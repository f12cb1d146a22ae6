"""The pair law as a network of the distance.

The loss is quadratic in the law, so the moments of the fine splines hold all that it needs of the
data: the network gives their coefficients, and training never reads a frame.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from jaxthermo.interactions.lags import Limits
from jaxthermo.interactions.regression import Coefficients, gram_of
from jaxthermo.interactions.selection import Choice, mixer
from jaxthermo.models.network import MLP
from jaxthermo.models.pairs import FINE
from jaxthermo.models.perceptron import module_of

# Of the optimiser, in what counts as an epoch.
_STEPS = 100


def trained(
    model: MLP, limits: Limits, choices: Sequence[Choice], splines: Coefficients, seed: int
) -> Coefficients:
    """Of each kind, within the ranges that the `splines` have."""
    found = splines.copy()
    for kind, choice in enumerate(choices):
        pairs = {group: own for group, own in choice.items() if own}
        if not pairs:
            continue
        size, targets = found.shape[2], limits.drift[:, kind]
        gram = gram_of(limits, kind, np.eye(size))
        own = mixer({group: None for group in choice if group not in pairs}, size)
        fine = mixer(dict.fromkeys(pairs), size)
        # The particle's own terms are solved exactly, for any pair law.
        inverse = own @ np.linalg.pinv(own.T @ gram @ own, 1e-9) @ own.T
        beyond = fine - inverse @ gram @ fine
        loss = beyond.mT @ gram @ beyond, np.einsum("sf,sfg->sg", targets, beyond)
        within = np.arange(FINE) < np.array([[own.end] for own in pairs.values()])
        values = _minimised(model, *loss, splines[:, kind] @ fine, within, seed)
        found[:, kind] = (beyond @ values[..., None] + inverse @ targets[..., None])[..., 0]
    return found


def _minimised(
    model: MLP,
    gram: np.ndarray,
    targets: np.ndarray,
    splines: np.ndarray,
    within: np.ndarray,
    seed: int,
) -> np.ndarray:
    """All replicas alike, until the loss is as low as the splines'. Any lower would be noise."""
    scale, module = np.abs(splines[0]).max(), module_of(model, len(within))
    best = splines[0] @ targets[0] - splines[0] @ gram[0] @ splines[0] / 2
    gram, targets = (gram * scale**2 / best).astype("f4"), (targets * scale / best).astype("f4")
    inputs = np.linspace(-3, 3, FINE, dtype="f4")[:, None]
    optimizer = model.optimizer or optax.adam(model.learning_rate)

    def values(params: PyTree) -> Array:
        return (jnp.asarray(module.apply(params, inputs)).T * within).ravel()

    def loss(params: PyTree, gram: Array, targets: Array) -> Array:
        return values(params) @ (gram @ values(params) / 2 - targets)

    @jax.jit
    @jax.vmap
    def epoch(state: PyTree, gram: Array, targets: Array) -> PyTree:
        def step(state: PyTree, _: None) -> PyTree:
            updates, memory = optimizer.update(
                jax.grad(loss)(state[0], gram, targets), *state[::-1]
            )
            return (optax.apply_updates(state[0], updates), memory), None

        state = jax.lax.scan(step, state, length=_STEPS)[0]
        return state, values(state[0]), loss(state[0], gram, targets)

    params = module.init(jax.random.key(seed), inputs)
    state = jax.tree.map(lambda own: jnp.stack([own] * len(gram)), (params, optimizer.init(params)))
    lowest, waited, kept = np.inf, 0, splines / scale
    for _ in range(model.max_epochs):
        state, found, losses = epoch(state, gram, targets)
        waited += 1
        if losses[0] < lowest - 1e-6:
            lowest, waited, kept = float(losses[0]), 0, np.asarray(found, float)
        if lowest <= -1 or waited > model.patience:
            break
    return kept * scale
