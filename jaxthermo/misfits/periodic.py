"""g = the features × exp(iωt), scanned over ω: a periodic protocol in a record that was pooled."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxthermo.cleaning import lines
from jaxthermo.data import spectra
from jaxthermo.data.sources import Block
from jaxthermo.data.stretches import places
from jaxthermo.misfits.own_rates import Flow, own_rates, states_of
from jaxthermo.misfits.scores import linear, opening
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.records.steps import unexplained

PERIODIC = "periodic protocol"
# Coordinates whose every coupling is scanned, and that are scanned at all.
_COUPLED, _MOST_STATE, _HARMONICS = 2, 12, 3

Series = Float[np.ndarray, "rows columns"]


def periodic_protocol(record: ContinuousPaths, flow: Flow) -> Misfit | None:
    """Each track may have a phase of its own."""
    if len(record.sample.centre) > _MOST_STATE:
        return None
    z = states_of(record, block := opening(record))
    features, (run, frames) = linear(record, z), places(block)
    steps = np.diff(z[-record.dim :], axis=1, append=np.nan)
    seen = ~np.isnan(steps[0] + z[0]) & (np.diff(run, append=-1) == 0)
    if seen.sum() < 200:
        return None
    residuals = np.zeros(steps.shape, "f4")
    residuals[:, seen] = unexplained(steps[:, seen], z[:, seen], record.sample, None, False).fine
    own = np.nan_to_num(features[1:]).astype("f4")
    series = [*residuals, *residuals**2 - (residuals**2).mean(axis=1, keepdims=True) * seen]
    # Protocols often scale the force as a whole.
    series.append(
        np.sum(
            np.linalg.solve(residuals @ residuals.T, residuals) * (steps - residuals),
            axis=0,
            where=seen,
        )
    )
    series += [
        r * f
        for i, r in enumerate(residuals)
        for a, f in enumerate(own)
        if i == a or max(i, a // 2) < _COUPLED
    ]
    if not (frequency := fundamental(block, np.array(series, "f4").T)):
        return None
    phases = 2 * np.pi * frequency * np.arange(1, _HARMONICS + 1)[:, None] * frames
    timed = np.concatenate(
        [features, *(features * wave for wave in (*np.cos(phases), *np.sin(phases)))]
    )
    order = 2 - record.stream.states.lookahead
    with_time, without = (
        own_rates(block, z, f, flow, len(features), order) for f in (timed, features)
    )
    # The line is sure already.
    missed = with_time._replace(excess=with_time.excess - without.excess).missed(2.0)
    count = record.substeps
    return (
        Misfit(PERIODIC, {"period": 1 / frequency / count}, missed=count * missed)
        if missed
        else None
    )


def fundamental(block: Block, series: Series) -> float:
    """In cycles per frame, the lowest line in some series that has the strongest for a harmonic.

    0 if there is none. Each row of the series belongs to that of the block.
    """
    starts, length = spectra.segments(block, 2**16, 1)
    # NumPy is many times faster along contiguous frames.
    segments = np.lib.stride_tricks.sliding_window_view(series.T, length, 1)[:, starts]
    segments = np.moveaxis(segments, 0, 2)
    segments = segments - segments.mean(axis=1, keepdims=True)
    # Or a few segments would rule the mean, and make it noisier than their number allows.
    segments /= np.sqrt((segments**2).mean(axis=1, keepdims=True)) + 1e-30
    if not (found := [peak.line.frequency for peak in lines.peaks(segments)]):
        return 0.0

    def cost(frequency: float) -> float:
        wave = np.exp(2j * np.pi * frequency * np.arange(length))
        return -float(np.sum(np.abs(wave @ segments) ** 2))

    near = found[0] + np.array([-0.7, 0.7]) / length
    best = scipy.optimize.minimize_scalar(cost, bounds=near, options={"xatol": 1e-3 / length}).x
    cycles = (best / own for own in found)
    return float(
        best
        / max(
            round(n) for n in cycles if abs(n - round(n)) * best * length < 1.5 * n**2 and n < 8.5
        )
    )
