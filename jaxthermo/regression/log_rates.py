"""The log rate of each jump in a transient, as a function of time under Poisson's likelihood."""

from functools import partial

import numpy as np
from jaxtyping import Float

from jaxthermo.protocols import shapes
from jaxthermo.protocols.clock import Shares
from jaxthermo.protocols.evidence import Design, Protocol, solved, towards
from jaxthermo.protocols.prior import OFFSET, Quadratic
from jaxthermo.solvers.jump_fields import Table

ByReplica = Float[np.ndarray, "*replica slice directed"]


def learn_log_rates(
    jumps: ByReplica, watched: ByReplica, slices: Shares
) -> tuple[Table, list[Protocol]]:
    """Replicas under the tuned prior, then the wide one. Sharing it steadies the rare edges."""
    levels = np.log((jumps.sum(axis=1) + 0.5) / np.maximum(watched.sum(axis=1), 1e-9))[:, None]
    watched, edges = np.maximum(watched, 1e-12) * np.exp(levels), levels.shape[-1]
    whole = partial(_poisson, jumps[0], watched[0])
    design = Design(np.full(edges, OFFSET), np.ones(edges), slices, whole, rounds=12)
    fits = shapes.search(design)
    logs = np.zeros((2, len(jumps), slices.shape[1], edges))
    for fit, weight in zip(fits, shapes.by_evidence([fit.evidence for fit in fits]), strict=True):
        for wide in (False, True) if weight else ():
            found = np.broadcast_to(fit.coefficients, logs.shape[1:])
            # Leaving out one rare jump can move a replica too far for a single Newton step.
            for _ in range(1 + 2 * wide):
                near = _poisson(jumps, watched, slices @ found)
                found = towards(solved(design, fit, slices, near, wide=wide), found)
            logs[int(wide)] += weight * found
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
