"""The rate of a Gaussian ensemble, which needs no stencil and none of the noise of drawn paths.

It is formed from amplitudes whose squares sum to it, so that their noise can be paired out.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxthermo.data.layout import FOLDS
from jaxthermo.data.stretches import joined, standardised
from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.diagnosis.smoothing import FEWEST_GAUSSIAN_TRACKS, FLAWS, Smoothing
from jaxthermo.estimators import propagated, smoothed
from jaxthermo.estimators.solution import Production, Solution
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.solvers.fields import Fields
from jaxthermo.solvers.jackknife import Folds, filled
from jaxthermo.statespace.model import StateSpaceModel

Amplitudes = Float[np.ndarray, "*replica time amplitudes"]


def estimate(diagnosis: ContinuousDiagnosis) -> Solution[Fields] | None:
    """The fields are still those of the restored paths. None if some frame has too few tracks."""
    smoothing, paths, averages = diagnosis.correction, diagnosis.paths, diagnosis.selection.averages
    assert smoothing is not None
    amplitudes = (
        _of_replicas(smoothing.replicas) if smoothing.steady else _in_time(smoothing, paths)
    )
    if amplitudes is None:
        return None
    solution = (propagated if diagnosis.is_repeated else smoothed).estimate(diagnosis)
    times, frames = averages.bins.times, paths.substeps * np.arange(amplitudes.shape[1])
    shares = np.eye(len(times))[np.abs(frames[:, None] - times).argmin(axis=1)]
    parts, crossed = (
        filled(rows @ shares / shares.sum(axis=0).clip(1) / paths.substeps, shares.any(0), times)
        for rows in (
            averages.folds.paired(*[amplitudes] * 2),
            averages.folds.crossed(*[amplitudes] * 2),
        )
    )
    relative, systematic = dict(solution.relative), {}
    if smoothing.steady:
        # Each rival has a rate of its own, which tells more than its D.
        changes = [
            probability
            * np.nan_to_num((_in_steady_state(rival) ** 2 - amplitudes[0] ** 2).sum()) ** 2
            for probability, rival in smoothing.fit.rivals
        ]
        del relative[FLAWS]
        systematic[FLAWS] = np.sqrt([sum(changes)]) / paths.substeps
    return replace(
        solution,
        method="gaussian",
        production=Production(parts[..., None], crossed),
        by_order={},
        systematic=systematic,
        relative=relative,
    )


def _of_replicas(models: StateSpaceModel) -> Amplitudes:
    return np.stack([_in_steady_state(models.take(i)) for i in range(len(models.diffusion))])


def _in_steady_state(model: StateSpaceModel) -> Amplitudes:
    """Per frame, with the covariance from Lyapunov's equation; NaN if there is none."""
    size, noisy = len(model.drift_offset), len(model.diffusion)
    diffusion = np.pad(model.diffusion, (size - noisy, 0))
    covariance = linalg.solve_continuous_lyapunov(model.drift_matrix, -2 * diffusion)
    if np.linalg.eigvalsh(covariance).min() <= 0:
        return np.full((1, noisy * (size + 1)), np.nan)
    return _amplitudes(model, np.zeros((1, size)), covariance[None])


def _in_time(smoothing: Smoothing, paths: ContinuousPaths) -> Amplitudes | None:
    """With inertia, from the moments of the restored states at each frame."""
    record, models = smoothing.observations, smoothing.replicas
    states = standardised(joined(paths.stream.source.blocks()), paths.stream.chart).values
    states = states[:: paths.substeps] * np.repeat([1, paths.substeps], paths.dim)
    seen, frames = ~np.isnan(states[:, 0]), record.frames.max() + 1
    cells = (record.folds * frames + record.frames)[seen]
    terms = np.c_[np.ones(seen.sum()), states[seen]]
    sums = np.array([[np.bincount(cells, a * b, FOLDS * frames) for a in terms.T] for b in terms.T])
    sums = np.moveaxis(sums, -1, 0).reshape(FOLDS, frames, len(sums), -1)
    counts, used = sums[..., 0, 0], sums[..., 0, 0].any(axis=1)
    if counts.sum(axis=0).min() < FEWEST_GAUSSIAN_TRACKS or used.sum() + 1 != len(models.diffusion):
        return None
    sums = np.tensordot(Folds.of(counts.sum(axis=1), False).members, sums[used], 1)
    sums /= sums[..., :1, :1]
    means = sums[..., 0, 1:]
    covariances = sums[..., 1:, 1:] - means[..., None] * means[..., None, :]
    return np.stack(
        [_amplitudes(models.take(i), means[i], covariances[i]) for i in range(len(sums))]
    )


def _amplitudes(
    model: StateSpaceModel,
    means: Float[np.ndarray, "time z"],
    covariances: Float[np.ndarray, "time z z"],
) -> Amplitudes:
    """D^(−1/2) times the irreversible velocity: its mean, and its slope times C^(1/2)."""
    size, noisy = len(model.drift_offset), len(model.diffusion)
    drag = model.drift_matrix[-noisy:] * (np.arange(size) >= size - noisy)
    slopes = drag + model.diffusion @ np.linalg.inv(covariances)[:, -noisy:]
    both = np.concatenate([drag @ means[..., None], slopes @ np.linalg.cholesky(covariances)], 2)
    return np.linalg.solve(np.linalg.cholesky(model.diffusion), both).reshape(len(means), -1)
