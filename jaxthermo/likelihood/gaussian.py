"""Under a linear drift a Gaussian stays one, and its moments obey Lyapunov's equation."""

import numpy as np
from jaxtyping import Float

from jaxthermo.likelihood.motion import Flow, Motions, affine, polynomials, values

# Matrices act on (1, z), so that one holds a mean and a covariance, or a force and a stiffness.
Square = Float[np.ndarray, "model _step dim dim"]
Matrices = Float[np.ndarray, "*#batch dim dim"]

_TERMS = 13


def gaussian_flow(
    motions: Motions,
    start: Float[np.ndarray, "model linear linear"],
    points: Float[np.ndarray, "points dim"],
) -> Flow:
    """`start` is the linear features' Gram matrix. The fields are matched at typical `points`."""
    lift, noisy = affine(motions.features), motions.drift.shape[-1]
    size, kicked, lower = len(lift), slice(-noisy, None), np.linalg.inv(lift)
    coupling = np.zeros((*motions.drift.shape[:2], size, size))
    coupling[..., kicked, :] = motions.drift.mT @ lift
    noise = np.zeros((len(coupling), 1, size, size))
    noise[:, 0, kicked, kicked] = motions.diffusion
    irreversible = coupling[..., kicked, :].copy()
    if motions.damping is not None:
        coupling[..., 1:-noisy, kicked] = np.eye(noisy)
        irreversible[:] = 0
        irreversible[..., kicked] = -motions.damping[:, None]
    moments = _carried(coupling, noise, lower @ start @ lower.T, motions.clock.width / 2)
    # Past its first row, the inverse of the moments takes (1, z) to −∇ log f.
    inverse = np.linalg.inv(moments)
    velocity = irreversible + (noise @ inverse)[..., kicked, :]
    whitener = np.linalg.inv(np.linalg.cholesky(motions.diffusion))[:, None]
    amplitudes = whitener @ velocity @ np.linalg.cholesky(moments)

    some, indices = slice(motions.mapped), polynomials(motions.features, 2)
    nodes = np.c_[np.ones(len(points)), points][: 20 * len(indices)]
    project = np.linalg.pinv(values(motions.features, nodes[:, 1:])[:, indices])
    squares = np.einsum("fp,pi,pj->fij", project, nodes, nodes)
    change = coupling[some] @ moments[some] + noise[some]
    change = inverse[some] @ (change + change.mT)
    forms = {"temporal_score": change @ inverse[some] / 2}
    forms["temporal_score"][..., 0, 0] -= np.trace(change, axis1=2, axis2=3) / 2
    if motions.damping is not None:
        forms["transport_score"] = -np.eye(size)[:, kicked] @ inverse[some, :, 1:-noisy]
    fields = {k: np.tensordot(v, squares, ((2, 3), (1, 2)))[..., None] for k, v in forms.items()}
    fields["velocity"] = project @ nodes @ velocity[some].mT
    return Flow(amplitudes.reshape(*amplitudes.shape[:2], -1), indices, fields)


def exact_step(coupling: Matrices, noise: Matrices) -> tuple[Matrices, Matrices]:
    """The map and the added covariance of dz = coupling z dt + √(2 noise) dW in a unit of time."""
    halvings = int(np.ceil(np.log2(max(4 * np.abs(coupling).sum(axis=-1).max(), 1))))
    # A series for a short step, which is then doubled; so nothing overflows, however stiff.
    a, power = coupling / 2**halvings, np.eye(coupling.shape[-1])
    term = 2 * noise / 2**halvings + 0 * a
    move, added = power, term
    for n in range(1, _TERMS):
        power, term = a @ power / n, a @ term / (n + 1)
        term = term + term.mT
        move, added = move + power, added + term
    for _ in range(halvings):
        move, added = move @ move, added + move @ added @ move.mT
    return move, added


def _carried(
    coupling: Square, noise: Square, start: Float[np.ndarray, "model dim dim"], half: float
) -> Square:
    """The second moments in the middle of each step."""
    move, added = exact_step(coupling * half, noise * half)
    middles = np.empty_like(move)
    for step in range(move.shape[1]):
        middles[:, step] = move[:, step] @ start @ move[:, step].mT + added[:, step]
        start = move[:, step] @ middles[:, step] @ move[:, step].mT + added[:, step]
    return middles
