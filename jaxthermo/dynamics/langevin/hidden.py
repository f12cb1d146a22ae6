"""Choose the model of the system that stands behind the instrument, and fit the two together."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxthermo.data.stretches import bridged, ensemble_mean, pieces, places, windows
from jaxthermo.dynamics.langevin.drift import Drift
from jaxthermo.likelihood.hidden import guess, search
from jaxthermo.likelihood.hidden.filter import Forces
from jaxthermo.likelihood.hidden.model import Hidden
from jaxthermo.likelihood.hidden.record import GAP, Record
from jaxthermo.likelihood.hidden.restorer import deviations
from jaxthermo.likelihood.hidden.search import Found, Known
from jaxthermo.likelihood.motion import polynomials, values
from jaxthermo.models.dictionary import build, default_models
from jaxthermo.models.embedding import Sample
from jaxthermo.models.features import Features

_MOST_FEATURES, _POINTS, _EARLIER_STEPS = 45, 100_000, 3
# The log likelihood that a curved force must gain: for each number, and for each frame.
_PRICE, _LEAST_GAIN = 2.5, 2e-4
# Once it is curved, detail is cheap: whatever the force lacked would pass for the instrument's.
_PRICE_OF_DETAIL = 1.2
_MOST_SMOOTHED, _PERIODS, _CHANCE = 4096, 10, 1e-3

Course = Float[np.ndarray, "frame seen"]


def changes_in_time(record: Record) -> bool:
    """Whether the ensemble's mean or spread, or its flow, moves by more than its noise."""
    y, angles = record.block.values, record.angles[: record.seen]
    if _flow_changes(record):
        return True
    y = np.c_[y[:, ~angles], np.cos(y[:, angles]), np.sin(y[:, angles])]
    y = np.c_[y, (y - np.nanmean(y, axis=0)) ** 2]
    y = (y - np.nanmean(y, axis=0)) / (np.nanstd(y, axis=0) + 1e-300)
    means, counts = ensemble_mean(record.block._replace(values=y), np.zeros(y.shape[1], bool))
    scores = means**2 * counts[:, None]
    plain = scores[:, : y.shape[1] // 2][counts >= 8]
    peak = plain.max(initial=0) > 16 + 2 * np.log(max(plain.size, 1))
    return bool(peak or scores.mean(axis=0).max() > 4 or scores[counts >= 100].max(initial=0) > 50)


def _flow_changes(record: Record) -> bool:
    """A circulation can come and go while the density stays as it is."""
    y, angles, run = record.block.values, record.angles[: record.seen], places(record.block)[0]
    y, (first, second) = y - np.nanmean(y, axis=0), np.triu_indices(int((~angles).sum()), 1)
    now, later = y[:-1, ~angles], y[1:, ~angles]
    areas = now[:, first] * later[:, second] - now[:, second] * later[:, first]
    flows = np.c_[areas, np.diff(y[:, angles], axis=0)]
    flows[np.diff(run) != 0] = np.nan
    flows, tracks = np.nan_to_num(flows - np.nanmean(flows, axis=0)), run[-1] + 1
    cells = (run * _PERIODS + record.frames * _PERIODS // (record.frames.max() + 1))[:-1]
    for flow in flows.T:
        sums = np.bincount(cells, flow, tracks * _PERIODS).reshape(tracks, -1)
        surprise = (sums.sum(axis=0) ** 2 / ((sums**2).sum(axis=0) + 1e-300)).sum()
        if special.chdtrc(_PERIODS, surprise) * flows.shape[1] < _CHANCE:
            return True
    return False


def about_the_mean(record: Record) -> tuple[Record, Course]:
    """Each track less the ensemble's mean, and that mean without its white noise."""
    from scipy.interpolate import make_smoothing_spline

    mean, counts = ensemble_mean(record.block, record.angles[: record.seen])
    frames = record.frames + record.origin - record.block.firsts.min()
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = np.where(counts >= 3, np.sqrt(counts / (counts - 1)), np.nan)
    apart = (record.block.values - mean[frames]) * gain[frames, None]
    if 5 <= len(mean) <= _MOST_SMOOTHED:
        times, weights = np.arange(len(mean)), counts / counts.max() + 1e-6
        mean = np.stack([make_smoothing_spline(times, own, weights)(times) for own in mean.T], 1)
    course = mean.take(
        np.arange(record.frames.max() + 1) + frames[0] - record.frames[0], 0, mode="clip"
    )
    finer = record.finer and deviations(record.finer, course)
    return replace(record, block=record.block._replace(values=apart), finer=finer), course


def shape_of(apart: Record) -> tuple[bool, bool]:
    """Whether tracks are Gaussian about their mean, and whether they also keep their spread."""
    y, parts = apart.block.values, apart.frames * _PERIODS // (apart.frames.max() + 1)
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


def steady_model(record: Record, known: Known, seed: int) -> Found | None:
    """Linear, unless the steps surely depend on the state in some other way."""
    found, shape = search.linear(record, known, True), _curved_part(record, seed)
    if shape is None:
        return found
    (features, curved), plain = shape, guess.plain_family(record).centre
    _, z, changes = record.states()
    forces, z = _forces(record, features), np.where(record.angles, z % (2 * np.pi), z)
    phi, noisy = values(features, z), record.noisy
    kicks = np.linalg.lstsq(phi, changes[:, -noisy:], rcond=1e-8)[0]
    left = np.atleast_2d(np.cov((changes[:, -noisy:] - phi @ kicks).T)) / 2
    starts = [_kicked(plain._replace(diffusion=left), kicks)]
    if found:
        model = found.model
        linear = (z @ model.coupling.T + model.force)[:, -noisy:]
        bent = phi @ curved
        basis = np.c_[np.ones(len(z)), z[:, ~record.angles]]
        bent -= basis @ np.linalg.lstsq(basis, bent, rcond=1e-8)[0]
        starts.append(_kicked(model, np.linalg.lstsq(phi, linear + bent, rcond=1e-8)[0]))
    rival = found.model if found else None
    return search.curved(record, starts, forces, _of_instrument(known), True, rival) or found


def scheduled_model(
    record: Record,
    before: Found,
    known: Known,
    drift: Drift,
    table: np.ndarray,
    features: Features,
    substeps: int,
) -> Found | None:
    """With the drift that was learned from restored paths, plus a correction that holds still."""
    gain = np.where(np.arange(len(record.angles)) < record.noisy, 1, 1 / substeps)
    forces = _forces(record, features)._replace(
        gain=gain,
        schedule=table * substeps ** (1 + record.inertial),
        span=drift.clock.stop / substeps,
    )
    start = _kicked(before.model, np.zeros(table.shape[1:]))
    return search.curved(record, [start], forces, _of_instrument(known), False)


def _of_instrument(known: Known) -> Known:
    return {name: part for name, part in known.items() if name != "coupling"}


def _kicked(model: Hidden, kicks: np.ndarray) -> Hidden:
    """With all the force in the kicks."""
    coasting = np.eye(len(model.force), k=len(model.diffusion))
    return model._replace(coupling=coasting, force=0 * model.force, kicks=kicks)


def _forces(record: Record, features: Features) -> Forces:
    z = record.states(10**6)[1]
    box = np.stack([z.min(axis=0), z.max(axis=0)]) + np.outer([-0.05, 0.05], np.ptp(z, axis=0))
    box[:, record.angles] = [[-np.inf], [np.inf]]
    return Forces(features, box, np.ones(z.shape[1]))


def _curved_part(record: Record, seed: int) -> tuple[Features, np.ndarray] | None:
    """The features on which steps depend, beside the steps before them; None if they are linear.

    Whatever the instrument does, it leaves the record of a linear system Gaussian.
    """
    noisy, frames = record.noisy, bridged(record.block.values)
    from_positions = record.seen < len(record.angles)
    length = _EARLIER_STEPS + 2 + from_positions
    rows = windows(pieces(record.block, 0 if record.window_frames else GAP), length, 1)
    if len(rows) < 200:
        return None
    z = frames[rows[:: len(rows) // _POINTS + 1] + np.arange(length)[:, None]]
    z = np.concatenate([(z[1:] + z[:-1]) / 2, np.diff(z, axis=0)], 2) if from_positions else z
    *earlier, steps = np.diff(z[..., -noisy:], axis=0)
    states = np.where(record.angles, z[-2] % (2 * np.pi), z[-2]).astype(np.float32)
    frequencies, nothing = record.angles.astype(float), np.zeros(len(record.angles))
    sample = Sample(states[:: len(states) // 20_000 + 1], frequencies, nothing, nothing + 1)
    dictionary = build(default_models(frequencies), sample, seed)
    dictionary = dictionary.reduced(
        [own for *_, own in dictionary.candidates if len(own) <= _MOST_FEATURES]
        or [dictionary.candidates[0].indices]
    )
    features = dictionary.features
    assert isinstance(features, Features)
    both = np.c_[values(features, states), *earlier, steps]
    gram, others = both.T @ both, np.arange(features.size, both.shape[1] - noisy)

    def fitted(own: np.ndarray, each: float = _PRICE) -> tuple[float, np.ndarray]:
        used = np.r_[own, others]
        weights = np.linalg.lstsq(gram[np.ix_(used, used)], gram[used, -noisy:], rcond=1e-12)[0]
        left = gram[-noisy:, -noisy:] - gram[-noisy:, used] @ weights
        price = (each + _LEAST_GAIN * len(both) / 20) * len(own) * noisy
        return -len(both) * np.linalg.slogdet(left)[1] / 2 - price, weights[: len(own)]

    plain = fitted(polynomials(features, 1)[: 1 + np.count_nonzero(~record.angles)])[0]
    candidates = [own for *_, own in dictionary.candidates]
    if max(fitted(own)[0] for own in candidates) - plain <= 4 + _LEAST_GAIN * len(both):
        return None
    best = max(candidates, key=lambda own: fitted(own, _PRICE_OF_DETAIL)[0])
    return features.take(best), fitted(best)[1]
