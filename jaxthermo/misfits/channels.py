"""g = earlier residuals, of each channel: a filter, a channel that is read late, a slow force."""

import numpy as np

from jaxthermo.data import spectra
from jaxthermo.data.layout import WINDOW
from jaxthermo.misfits.scores import MATTERS, opening, sure
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import LATE_CHANNEL, SMOOTHING, ContinuousPaths
from jaxthermo.records.steps import MOST_COUPLED

SLOW_FORCE, _STRETCHES = "slow force", (WINDOW, 8 * WINDOW)
# Frames of a spectrum's segment, and the segments with which it is known to a third.
_SEGMENT, _FEWEST_SEGMENTS = 128, 12
# Inertia under a full exposure lowers the flattened spectrum to 0.4, and chance by half again.
_STOP_BAND = 0.2
# The longest delay, in frames. A smaller correlation fakes under 0.01 k_B in a relaxation.
_LAGS, _LEAST_CORRELATION = 4, 0.02


def smoothing(paths: ContinuousPaths) -> Misfit | None:
    """The steps' spectrum has a stop band: it falls more steeply than exposure and lag allow."""
    # Smoothing makes steps alike. Noise does the opposite, and a sharp beat has as steep a flank.
    due = [[paths.stream.states.increment_correlation], [0], [0]]
    if (paths.residuals.correlations[0] - due).max() < 0.1:
        return None
    block, twice = opening(paths), paths.stream.states.lookahead
    starts, length = spectra.segments(block, _SEGMENT, 4 * _FEWEST_SEGMENTS, overlap=2)
    if len(starts) < _FEWEST_SEGMENTS or length < 12:
        return None
    steps = np.diff(spectra.steps_of(block.values[:, -paths.dim :], starts, length), twice, axis=1)
    power = (np.abs(spectra.transforms(steps, 1.0)) ** 2).mean(axis=0)[1:]
    angles = np.pi * np.arange(1, len(power) + 1)[:, None] / steps.shape[1]
    # Behind a full exposure and the slowest detector, this is level; otherwise it rises.
    flattened = power * np.sin(angles) ** 2 / ((2 + np.cos(2 * angles)) / 3) ** (1 + twice)
    before = np.array([np.median(flattened[n // 2 : n], axis=0) for n in range(2, len(power))])
    # A resonance falls as steeply, but not to below where it rose from, two octaves earlier.
    earlier = flattened[(np.arange(3, len(power) + 1) // 4 - 1).clip(0)]
    stopped = flattened[2:] < np.minimum(_STOP_BAND * before, earlier / 2)
    if not stopped.any():
        return None
    axis = np.argmax(stopped.sum(axis=0))
    edge = 2 + int(np.argmax(stopped[:, axis]))
    zero = edge + np.argmax(np.diff(power[edge:, axis], append=np.inf) > 0)
    # A moving average or a polynomial filter has a zero there; one that has none goes on falling.
    width = round(steps.shape[1] / (1 + min(float(zero), 1.3 * edge)))
    ratio = np.quantile(power[: edge // 2 + 1, axis], 0.75) / paths.residuals.covariance[axis, axis]
    # D is too low by this ratio if the filter is ignored, and may be overcorrected as far.
    # In random records the rate was never off by more than five times itself.
    share = max(ratio - 1, 0.5)
    return Misfit(SMOOTHING, {"width": width}, min(share, 2), diffusion=share)


def late_channel(paths: ContinuousPaths) -> Misfit | None:
    """The noise that two channels share shows in one a little sooner, and at no other lag."""
    found, dim = paths.residuals, paths.dim
    if dim == 1:
        return None
    (lagged, errors), sizes = found.lagged(_LAGS + 3), np.sqrt(np.diag(found.covariance)) + 1e-30
    # Noise and blur pass to another channel up to half of what the drift turns in a frame.
    drift = found.lagged(1, np.diff(found.steps - found.fine, axis=1, prepend=np.float32(0)))[0, 0]
    turned = abs(drift - drift.T) / 2 + 2 * found.drift_rate * np.abs(lagged[0].diagonal()).max()
    errors, odd = np.sqrt(2) * errors, np.abs(lagged - lagged.mT)
    least = np.maximum(1.2 * sure(_LAGS * dim**2) * errors, _LEAST_CORRELATION + turned)
    lag, early, late = np.unravel_index(np.argmax((odd / least)[:_LAGS]), odd[:_LAGS].shape)
    signed = (lagged - lagged.mT)[lag : lag + 4, early, late]
    lasts = signed[2:].mean() / (signed[0] or 1) > 0.2
    if odd[lag, early, late] < least[lag, early, late] or lasts:
        return None
    if abs(lagged[lag, late, early]) > abs(lagged[lag, early, late]):
        early, late = late, early
    # A curl force that acts late correlates each channel with the other's past, by opposite signs.
    if lagged[lag, late, early] / lagged[lag, early, late] < -0.5:
        return None
    shared = np.abs(
        np.r_[
            found.covariance[early, late] / sizes[early] / sizes[late],
            lagged[: lag + 2, early, late],
        ]
    )
    area = ((lagged - lagged.mT) * (odd > least))[: lag + 2].sum(axis=0)
    spread = np.atleast_2d(np.cov(paths.sample.states[:, -dim:].T)) / np.outer(sizes, sizes)
    diffusion = found.covariance / np.outer(sizes, sizes) / 2
    faked = np.trace(np.linalg.pinv(diffusion) @ area @ np.linalg.pinv(spread) @ area.T)
    facts = {
        "early": early,
        "late": late,
        "frames": np.average(np.arange(len(shared)), weights=shared),
    }
    return Misfit(LATE_CHANNEL, facts, faked=float(faked), diffusion=np.abs(area))


def slow_force(paths: ContinuousPaths) -> Misfit | None:
    """Sums of residuals over neighbouring stretches correlate, though single steps hardly do."""
    found, windows = paths.residuals, paths.windows
    order = np.lexsort((windows.starts, windows.tracks))
    # The frames at a window's ends are left out, since blur joins them to their neighbours.
    rows = np.r_[found.white[:, 1:].sum(axis=1), found.present[None, 1:WINDOW].sum(axis=1)].T[order]
    # What the regression lacks of a curved force persists too, and more in many coordinates.
    lacking = MATTERS * found.pushes * (1 if len(paths.sample.centre) <= MOST_COUPLED else 4)
    for frames in _STRETCHES:
        keys = (
            windows.tracks.astype(np.int64) * (paths.lasts.max() // frames + 4)
            + windows.starts // frames
        )[order]
        heads = np.flatnonzero(np.diff(keys, prepend=-9))
        sums = np.add.reduceat(rows, heads, dtype=float)
        products = (sums[1:] * sums[:-1])[np.diff(keys[heads]) == 1]
        scores, missed = (
            products[:, :-1].sum(axis=1),
            2 * products[:, :-1].sum() / max(products[:, -1].sum(), 1),
        )
        if scores.sum() > sure(len(_STRETCHES)) * np.linalg.norm(scores) and missed > lacking:
            return Misfit(SLOW_FORCE, missed=missed)
    return None
