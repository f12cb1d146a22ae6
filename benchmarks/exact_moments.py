"""What a loss learns from infinitely many paths of a Gaussian system, with no sampling.

For a quadratic w, every term of the loss is a polynomial of degree at most 4 in the window, whose
mean a cubature rule of degree 5 gives exactly. The tests use this too.
"""

from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np

import jaxthermo as jt


def cubature(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights that are exact to degree 5 for a standard Gaussian."""
    axes = np.eye(size) * np.sqrt(3)
    singles = [sign * axis for axis in axes for sign in (1, -1)]
    pairs = [s * a + t * b for a, b in combinations(axes, 2) for s, t in product((1, -1), repeat=2)]
    centre = 1 + (size**2 - 7 * size) / 18
    weights = np.r_[centre, np.full(len(singles), (4 - size) / 18), np.full(len(pairs), 1 / 36)]
    return np.array([np.zeros(size), *singles, *pairs]), weights


def windows(system, stencil, dt: float, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Weighted windows of a `LinearSystem`, with the stencil's anchor at time `t`."""
    mean, covariance = system.moments(t - stencil.anchor * dt)
    propagator, added = system.transition(dt)
    nodes, weights = cubature(stencil.width * len(mean))
    draws = nodes.reshape(len(nodes), stencil.width, -1)
    frames = [mean + draws[:, 0] @ np.linalg.cholesky(covariance).T]
    for frame in range(1, stencil.width):
        frames.append(frames[-1] @ propagator.T + draws[:, frame] @ np.linalg.cholesky(added).T)
    return np.stack(frames, axis=1), weights


def quadratic(params, point):
    """A quadratic field; `params` is (features, outputs)."""
    padded = jnp.concatenate([jnp.ones(1), point])
    rows, columns = np.triu_indices(len(padded))
    return (padded[rows] * padded[columns]) @ params


def error_of_minimiser(system, current, stencil, dt, t, truth) -> float:
    """Relative root-mean-square distance from the loss's minimiser to `truth(points)`."""
    samples, weights = windows(system, stencil, dt, t)
    dim = samples.shape[2]
    if stencil.positions_only:
        samples = samples[..., : dim // 2]
    mean, covariance = system.moments(t)
    points = np.random.default_rng(0).multivariate_normal(mean, covariance, 200)
    wanted = np.reshape(truth(points), (len(points), -1))
    with jax.enable_x64():
        params = jnp.zeros(((dim + 1) * (dim + 2) // 2, wanted.shape[1]))
        slope, curvature = _derivatives(params, samples, weights, dt, current, stencil)
        params = -np.linalg.solve(curvature, slope)
        learned = np.asarray(jax.vmap(quadratic, (None, 0))(params, points))
    return float(np.sqrt(np.mean((learned - wanted) ** 2) / np.mean(wanted**2)))


@jax.jit(static_argnums=(4, 5))
def _derivatives(params, samples, weights, dt, current, stencil):
    def loss(params):
        each = jt.currents.quadratic_loss(
            params, samples, dt, w=quadratic, current=current, stencil=stencil
        )
        return weights @ each

    # The outputs do not interact, so the first one's curvature serves all.
    curvature = jax.jacfwd(lambda first: jax.grad(loss)(params.at[:, 0].set(first))[:, 0])
    return jax.grad(loss)(params), curvature(params[:, 0])
