"""g = where the track was, long and not long ago: a memory, whatever the noise and the blur.

Those reach only a step's neighbour, so the state before that serves as an instrumental variable,
and this is Sargan's test of the regression.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxthermo.data.stretches import places
from jaxthermo.misfits.own_rates import states_of
from jaxthermo.misfits.scores import Columns, linear, opening, sure
from jaxthermo.models.embedding import whitener
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.records.steps import regressors

_LAGS = 1, 4, 16, 64, 256
# Frames that are read, and that are summed to make scores which do not correlate.
_FRAMES, _STRETCH = 2**18, 32
# A false alarm only costs a search. Where curved terms explain most of a seeming memory, what they
# lack may be the rest, up to this share of ⟨ΦᵀD⁻¹Φ⟩.
_CHANCE, _MATTERS = 0.01, 0.005


def recalls_its_past(paths: ContinuousPaths) -> bool:
    """Beside linear terms, and if so beside curved ones, which take longer."""
    z = states_of(paths, block := opening(paths, _FRAMES))
    (run, _), lag = places(block), 1 + paths.stream.states.lookahead
    seen = ~np.isnan(z[-1] + z[0])
    rows = np.flatnonzero(
        seen[: -lag - 1] & seen[lag:-1] & seen[lag + 1 :] & (run[: -lag - 1] == run[lag + 1 :])
    )
    if len(rows) < 16 * _STRETCH:
        return False
    rows, x = rows[: len(rows) // _STRETCH * _STRETCH], np.ascontiguousarray(block.values.T)
    steps = np.diff(z[-paths.dim :], axis=1).astype("f4").take(rows + lag, axis=1)
    now, first = x.take(rows, axis=1), block.offsets[run[rows]]
    past = (now - x.take(np.maximum(rows - back, first), axis=1) for back in _LAGS)
    earlier, z = np.vstack([own.astype("f4") for own in past]), z.astype("f4", order="C")
    earlier[np.isnan(earlier)] = 0
    z[np.isnan(z)] = 0

    straight = linear(paths, z).astype("f4")
    now, before = (straight.take(rows + n, axis=1) for n in (lag, 0))
    chance, missed = _sargan(steps, now, before, earlier)
    if chance > _CHANCE:
        return False
    # Fine terms are poor instruments for themselves, so they are taken at the earlier state.
    _, smooth, finest = regressors(z.take(rows, axis=1), paths.sample, True)
    now, before = (np.stack([*own, *smooth, *finest]) for own in (now, before))
    chance, left = _sargan(steps, now, before, earlier)
    return chance < _CHANCE and left > min(missed / 2, _MATTERS * paths.residuals.pushes)


def persists(innovations: Float[np.ndarray, "frame seen lanes"]) -> bool:
    """Whether a filter's, in standard deviations, correlate over neighbouring stretches."""
    white, scales = np.nan_to_num(innovations), (1, 4, 16)
    for frames in scales:
        sums = (
            white[: len(white) // frames * frames].reshape(-1, frames, *white.shape[1:]).sum(axis=1)
        )
        scores = (sums[1:] * sums[:-1]).sum(axis=(0, 1))
        if abs(scores.sum()) > sure(len(scales)) * np.linalg.norm(scores):
            return True
    return False


def _sargan(
    steps: Columns, features: Columns, instruments: Columns, past: Columns
) -> tuple[float, float]:
    """The chance of the residuals' correlation with the past, and the ΦᵀD⁻¹Φ that it would add."""
    inverse = np.linalg.pinv((instruments @ features.T).astype(float), 1e-6)
    residuals = steps - (steps @ instruments.T @ inverse.T).astype("f4") @ features
    past = past - (past @ features.T @ inverse).astype("f4") @ instruments
    residuals = whitener((residuals @ residuals.T).astype(float)).astype("f4") @ residuals
    left, right = (own.reshape(len(own), -1, _STRETCH).swapaxes(0, 1) for own in (residuals, past))
    scores = (left @ right.mT).astype(float)
    total, flat = scores.sum(axis=0), scores.reshape(-1, len(past))
    sizes = np.linalg.norm(flat, axis=0) + 1e-30
    covariance = (flat / sizes).T @ (flat / sizes) / len(steps)
    levels, axes = np.linalg.eigh(covariance)
    kept = levels > 1e-5 * levels[-1]
    statistic, freedom = (
        np.sum((total / sizes @ axes[:, kept]) ** 2 / levels[kept]),
        len(steps) * kept.sum(),
    )
    return special.chdtrc(freedom, statistic), 2 * (statistic - freedom) / steps.shape[1]
