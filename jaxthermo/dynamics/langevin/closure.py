"""The rate of a Gaussian ensemble, which needs no stencil and none of the noise of drawn paths.

It is given as amplitudes whose squares sum to it, so that their noise can be paired out.
"""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxthermo.data.layout import FOLDS
from jaxthermo.likelihood.hidden.model import Hidden
from jaxthermo.likelihood.hidden.record import Record
from jaxthermo.likelihood.hidden.restorer import Nodes
from jaxthermo.pipeline.values import Production
from jaxthermo.solvers.averages import Averages
from jaxthermo.solvers.jackknife import Folds, filled

_FEWEST_TRACKS = 400

Amplitudes = Float[np.ndarray, "*replica time amplitudes"]


def steady(model: Hidden) -> Amplitudes:
    """Per frame, in the model's own steady state; NaN if it has none."""
    size, noisy = len(model.force), len(model.diffusion)
    kicks = np.pad(model.diffusion, (size - noisy, 0))
    covariance = linalg.solve_continuous_lyapunov(model.coupling, -2 * kicks)
    if np.linalg.eigvalsh(covariance).min() <= 0:
        return np.full((1, noisy * (size + 1)), np.nan)
    return _amplitudes(model, np.zeros((1, size)), covariance[None])


def in_time(models: Hidden, record: Record, states: Nodes) -> Amplitudes | None:
    """With inertia, from the restored `states` at each frame; None if those are too few."""
    seen, frames = ~np.isnan(states[:, 0]), record.frames.max() + 1
    cells, terms = (
        (record.folds * frames + record.frames)[seen],
        np.c_[np.ones(seen.sum()), states[seen]],
    )
    sums = np.array([[np.bincount(cells, a * b, FOLDS * frames) for a in terms.T] for b in terms.T])
    sums = np.moveaxis(sums, -1, 0).reshape(FOLDS, frames, len(sums), -1)
    counts = sums[..., 0, 0]
    if counts.sum(axis=0).min() < _FEWEST_TRACKS or counts.any(axis=1).sum() + 1 != len(
        models.force
    ):
        return None
    sums = np.tensordot(Folds.of(counts.sum(axis=1), False).members, sums[counts.any(axis=1)], 1)
    sums /= sums[..., :1, :1]
    means = sums[..., 0, 1:]
    covariances = sums[..., 1:, 1:] - means[..., None] * means[..., None, :]
    replicas = zip(zip(*models, strict=True), means, covariances, strict=True)
    return np.stack([_amplitudes(Hidden(*model), *moments) for model, *moments in replicas])


def production(amplitudes: Amplitudes, substeps: int, averages: Averages) -> Production:
    """From replicas at each frame to the bins of time."""
    times, folds = averages.bins.times, averages.folds
    frames = substeps * np.arange(amplitudes.shape[1])
    shares = np.eye(len(times))[np.abs(frames[:, None] - times).argmin(axis=1)]
    parts, crossed = (
        filled(own(amplitudes, amplitudes) @ shares / shares.sum(0).clip(1), shares.any(0), times)
        for own in (folds.paired, folds.crossed)
    )
    return Production(parts[..., None], crossed)


def _amplitudes(
    model: Hidden, means: Float[np.ndarray, "time z"], covariances: Float[np.ndarray, "time z z"]
) -> Amplitudes:
    """D^(−1/2) times the irreversible velocity: its mean, and its slope times C^(1/2)."""
    size, noisy = len(model.force), len(model.diffusion)
    drag = model.coupling[-noisy:] * (np.arange(size) >= size - noisy)
    slopes = drag + model.diffusion @ np.linalg.inv(covariances)[:, -noisy:]
    both = np.concatenate([drag @ means[..., None], slopes @ np.linalg.cholesky(covariances)], 2)
    return np.linalg.solve(np.linalg.cholesky(model.diffusion), both).reshape(len(means), -1)
