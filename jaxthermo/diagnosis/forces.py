"""Choose the force that stands behind the instrument, and fit the two together."""

import math
from dataclasses import replace

import numpy as np

from jaxthermo.data.stretches import bridged, ensemble_mean, pieces, windows
from jaxthermo.models.dictionary import build, default_models
from jaxthermo.models.embedding import Sample
from jaxthermo.models.evaluation import polynomials, values
from jaxthermo.models.features import Features
from jaxthermo.models.linear import Polynomial
from jaxthermo.regression.drift import learn_drift
from jaxthermo.regression.selection import Measurement
from jaxthermo.statespace.model import Force, StateSpaceModel
from jaxthermo.statespace.observations import LONGEST_GAP, Course, Observations
from jaxthermo.statespace.search import ModelFit, Search
from jaxthermo.statespace.starts import around_regression

# The filter's time grows with the features of its force. They may be picked from a larger cubic,
# which in eight coordinates has 165 terms.
_MOST_FEATURES, _MOST_OFFERED = 45, 170
# The log likelihood that a curved force must gain: for each coefficient, and for each frame.
_PENALTY, _LEAST_GAIN = 2.5, 2e-4
# Once it is curved, detail is cheap: whatever the force lacked would pass for the instrument's.
_PENALTY_OF_DETAIL = 1.2


def about_the_mean(record: Observations) -> tuple[Observations, Course]:
    """Each track less the ensemble's mean, and that mean without its white noise."""
    from scipy.interpolate import make_smoothing_spline

    mean, counts = ensemble_mean(record.block, record.angles[: record.seen])
    frames = record.frames + record.origin - record.block.firsts.min()
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = np.where(counts >= 3, np.sqrt(counts / (counts - 1)), np.nan)
    apart = (record.block.values - mean[frames]) * gain[frames, None]
    if 5 <= len(mean) <= 4096:
        times, weights = np.arange(len(mean)), counts / counts.max() + 1e-6
        mean = np.stack([make_smoothing_spline(times, own, weights)(times) for own in mean.T], 1)
    course = mean.take(
        np.arange(record.frames.max() + 1) + frames[0] - record.frames[0], 0, mode="clip"
    )
    finer = record.finer and record.finer.less(course)
    return replace(record, block=record.block._replace(values=apart), finer=finer), course


def shape_of(apart: Observations) -> tuple[bool, bool]:
    """Whether tracks are Gaussian about their mean, and whether they also keep their spread."""
    y, parts = apart.block.values, apart.frames * 10 // (apart.frames.max() + 1)
    seen = ~np.isnan(y[:, 0])
    if apart.angles.any() or not seen.any():
        return False, False
    counts = np.bincount(parts[seen])
    used = counts > counts.max() / 10
    second, third, fourth = (
        np.array([np.bincount(parts[seen], own**n)[used] / counts[used] for own in y[seen].T])
        for n in (2, 3, 4)
    )
    bent = np.maximum(np.abs(third) / second**1.5 / 0.4, np.abs(fourth / second**2 - 3) / 0.7)
    gaussian = bool(bent.max() < 1)
    return gaussian, gaussian and bool((second.max(axis=1) < 1.3 * second.min(axis=1)).all())


def steady_model(search: Search, shape: tuple[Features, np.ndarray] | None) -> ModelFit | None:
    """Linear, unless the steps have a `curved_part`."""
    record = search.observations
    if shape is None:
        return search.straight
    (features, curved), (_, z, changes) = shape, record.rough_states()
    z, noisy = np.where(record.angles, z % (2 * np.pi), z), record.noisy
    phi, force = values(features, z), _force(record, features)
    weights = np.linalg.lstsq(phi, changes[:, -noisy:], rcond=1e-8)[0]
    left = np.atleast_2d(np.cov((changes[:, -noisy:] - phi @ weights).T)) / 2
    starts = [_with_force(around_regression(record).centre._replace(diffusion=left), weights)]
    if linear := search.linear_while_compiling(starts[0], force):
        model, bent = linear.model, phi @ curved
        straight = (z @ model.drift_matrix.T + model.drift_offset)[:, -noisy:]
        basis = np.c_[np.ones(len(z)), z[:, ~record.angles]]
        bent -= basis @ np.linalg.lstsq(basis, bent, rcond=1e-8)[0]
        starts.append(_with_force(model, np.linalg.lstsq(phi, straight + bent, rcond=1e-8)[0]))
    return search.curved(starts, force, linear.model if linear else None) or linear


def scheduled_model(
    search: Search, before: ModelFit, restored: Measurement, substeps: int, watched: float
) -> ModelFit | None:
    """Under the drift that `restored` paths show in time, plus a correction that holds still.

    None if a constant, linear drift has room for it.
    """
    averages, dictionary, record = restored.averages, restored.plan.dictionary, search.observations
    diffusion = restored.plan.known["diffusion"][1][0]
    if len(averages.bins.times) < 4 or not isinstance(dictionary.features, Features):
        return None
    drift = learn_drift(averages, dictionary, diffusion)
    (table,) = drift.tables(
        averages, min(2, *averages.supported()[-1:]), wide=False, replicas=False
    )
    features = dictionary.features.take(drift.indices)
    if drift.linear and not before.force and not features.straight.periodic:
        slopes = table[:, 1:] - table[:, 1:].mean(axis=0)
        gain = np.einsum("tfi,ij,tfj->", slopes, np.linalg.inv(diffusion), slopes) / len(slopes)
        if gain * watched / 4 < 3 or np.abs(slopes).max() < 0.05 * np.abs(table[:, 1:]).max():
            return None
    force = _force(record, features)._replace(
        gain=np.where(np.arange(len(record.angles)) < record.noisy, 1, 1 / substeps),
        schedule=table * substeps ** (1 + record.inertial),
        span=drift.clock.stop / substeps,
    )
    return search.curved([_with_force(before.model, np.zeros(table.shape[1:]))], force)


def _with_force(model: StateSpaceModel, weights: np.ndarray) -> StateSpaceModel:
    """In the place of its linear drift."""
    return model.without_drift()._replace(force_weights=weights)


def _force(record: Observations, features: Features) -> Force:
    z = record.rough_states(10**6)[1]
    box = np.stack([z.min(axis=0), z.max(axis=0)]) + np.outer([-0.05, 0.05], np.ptp(z, axis=0))
    box[:, record.angles] = [[-np.inf], [np.inf]]
    return Force(features, box, np.ones(z.shape[1]))


def curved_part(
    record: Observations, typical: Sample, seed: int
) -> tuple[Features, np.ndarray] | None:
    """The features on which steps depend, beside three before them; None if they are linear.

    Whatever the instrument does, it leaves the record of a linear system Gaussian.
    """
    noisy, frames = record.noisy, bridged(record.block.values)
    from_positions = record.lacks_velocities
    length = 5 + from_positions
    rows = windows(pieces(record.block, 0 if record.window_frames else LONGEST_GAP), length, 1)
    if len(rows) < 200:
        return None
    z = frames[rows[:: len(rows) // 100_000 + 1] + np.arange(length)[:, None]]
    z = np.concatenate([(z[1:] + z[:-1]) / 2, np.diff(z, axis=0)], 2) if from_positions else z
    *earlier, steps = np.diff(z[..., -noisy:], axis=0)
    states = np.where(record.angles, z[-2] % (2 * np.pi), z[-2]).astype(np.float32)
    sample = typical._replace(states=states[:: len(states) // 20_000 + 1])
    models, most = default_models(sample), _MOST_FEATURES
    if most < math.comb(z.shape[2] + 3, 3) <= _MOST_OFFERED and not record.angles.any():
        models, most = [*map(Polynomial, (1, 2, 3))], _MOST_OFFERED
    dictionary = build(models, sample, seed)
    dictionary = dictionary.reduced(
        [own for *_, own in dictionary.candidates if len(own) <= most]
        or [dictionary.candidates[0].indices]
    )
    features = dictionary.features
    assert isinstance(features, Features)
    # Stacked as rows, in which form the features come; side by side they would be transposed.
    both = np.vstack([own.T for own in (values(features, states), *earlier, steps)]).T
    gram, others = both.T @ both, np.arange(features.size, both.shape[1] - noisy)

    def fitted(own: np.ndarray, each: float = _PENALTY) -> tuple[float, np.ndarray]:
        used = np.r_[own, others]
        weights = np.linalg.lstsq(gram[np.ix_(used, used)], gram[used, -noisy:], rcond=1e-12)[0]
        left = gram[-noisy:, -noisy:] - gram[-noisy:, used] @ weights
        penalty = (each + _LEAST_GAIN * len(both) / 20) * len(own) * noisy
        return -len(both) * np.linalg.slogdet(left)[1] / 2 - penalty, weights[: len(own)]

    def pruned(own: np.ndarray) -> np.ndarray:
        """The terms that gain most, one after another."""
        kept = straight
        while len(kept) < _MOST_FEATURES:
            best = max(
                (np.r_[kept, n] for n in np.setdiff1d(own, kept)), key=lambda k: fitted(k)[0]
            )
            if fitted(best)[0] <= fitted(kept)[0]:
                break
            kept = np.sort(best)
        return kept

    straight = np.asarray(polynomials(features, 1)[: 1 + np.count_nonzero(~record.angles)])
    plain, offered = fitted(straight)[0], (own for *_, own in dictionary.candidates)
    candidates = [own if len(own) <= _MOST_FEATURES else pruned(own) for own in offered]
    if max(fitted(own)[0] for own in candidates) - plain <= 4 + _LEAST_GAIN * len(both):
        return None
    best = max(candidates, key=lambda own: fitted(own, _PENALTY_OF_DETAIL)[0])
    return features.take(best), fitted(best)[1]
