"""Under a linear drift a Gaussian stays one, and its moments obey Lyapunov's equation.

Matrices act on (1, z), so that one holds a mean and a covariance, or a force and a stiffness.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxthermo._compiling import on_host
from jaxthermo.density.flow import Flow, Models
from jaxthermo.models.evaluation import affine, polynomials, values
from jaxthermo.statespace.discrete import exact_step


def gaussian_flow(
    models: Models,
    start: Float[np.ndarray, "model linear linear"],
    points: Float[np.ndarray, "points dim"],
) -> Flow:
    """`start` is the linear features' Gram matrix. The fields are matched at typical `points`."""
    lift, noisy = affine(models.features), models.drift.shape[-1]
    size, noisy_rows, lower = len(lift), slice(-noisy, None), np.linalg.inv(lift)
    coupling = np.zeros((*models.drift.shape[:2], size, size))
    coupling[..., noisy_rows, :] = models.drift.mT @ lift
    noise = np.zeros((len(coupling), 1, size, size))
    noise[:, 0, noisy_rows, noisy_rows] = models.diffusion
    irreversible = coupling[..., noisy_rows, :].copy()
    if models.damping is not None:
        coupling[..., 1:-noisy, noisy_rows] = np.eye(noisy)
        irreversible[:] = 0
        irreversible[..., noisy_rows] = -models.damping[:, None]
    half = models.clock.width / 2
    moments = _second_moments(half * coupling, half * noise, lower @ start @ lower.T)
    # Past its first row, the inverse of the moments takes (1, z) to −∇ log f.
    inverse = np.linalg.inv(moments)
    velocity = irreversible + (noise @ inverse)[..., noisy_rows, :]
    whitener = np.linalg.inv(np.linalg.cholesky(models.diffusion))[:, None]
    amplitudes = whitener @ velocity @ np.linalg.cholesky(moments)

    some, indices = slice(models.mapped), polynomials(models.features, 2)
    nodes = np.c_[np.ones(len(points)), points][: 20 * len(indices)]
    project = np.linalg.pinv(values(models.features, nodes[:, 1:])[:, indices])
    squares = np.einsum("fp,pi,pj->fij", project, nodes, nodes)
    change = coupling[some] @ moments[some] + noise[some]
    change = inverse[some] @ (change + change.mT)
    forms = {"temporal_score": change @ inverse[some] / 2}
    forms["temporal_score"][..., 0, 0] -= np.trace(change, axis1=2, axis2=3) / 2
    if models.damping is not None:
        forms["transport_score"] = -np.eye(size)[:, noisy_rows] @ inverse[some, :, 1:-noisy]
    fields = {k: np.tensordot(v, squares, ((2, 3), (1, 2)))[..., None] for k, v in forms.items()}
    fields["velocity"] = project @ nodes @ velocity[some].mT
    return Flow(amplitudes.reshape(*amplitudes.shape[:2], -1), indices, fields)


@on_host()
def _second_moments(drift: Array, diffusion: Array, start: Float[Array, "model dim dim"]) -> Array:
    """In the middle of each step, from the drift and the diffusion over half of one."""

    def step(moments: Array, half: tuple[Array, Array]) -> tuple[Array, Array]:
        transition, noise = half
        middle = transition @ moments @ transition.mT + noise
        return transition @ middle @ transition.mT + noise, middle

    halves = exact_step(drift.swapaxes(0, 1), diffusion.swapaxes(0, 1))
    return jax.lax.scan(step, start, halves)[1].swapaxes(0, 1)
