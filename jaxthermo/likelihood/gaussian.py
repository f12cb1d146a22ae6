"""Under a linear drift a Gaussian stays one, and its moments obey Lyapunov's equation."""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxthermo.likelihood.motion import Flow, Motions, affine, polynomials, values

# Matrices act on (1, z), so that one holds a mean and a covariance, or a force and a stiffness.
Square = Float[np.ndarray, "model _step dim dim"]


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


def _carried(
    coupling: Square, noise: Square, start: Float[np.ndarray, "model dim dim"], half: float
) -> Square:
    """The second moments in the middle of each step."""
    size = start.shape[-1]
    # Van Loan's block exponential overflows at long lags, so a short one is doubled instead.
    halvings = int(np.ceil(np.log2(max(np.abs(coupling).sum(axis=-1).max() * half, 1))))
    block = np.block([[coupling, 2 * noise + 0 * coupling], [0 * coupling, -coupling.mT]])
    exponential = linalg.expm(block * half / 2**halvings)
    move = exponential[..., :size, :size]
    added = exponential[..., :size, size:] @ move.mT
    for _ in range(halvings):
        move, added = move @ move, added + move @ added @ move.mT
    middles = np.empty_like(move)
    for step in range(move.shape[1]):
        middles[:, step] = move[:, step] @ start @ move[:, step].mT + added[:, step]
        start = move[:, step] @ middles[:, step] @ move[:, step].mT + added[:, step]
    return middles
