"""g = the features within each track, or its own past: tracks that do not share one law."""

import numpy as np
from scipy import special

from jaxthermo.data.layout import WINDOW
from jaxthermo.data.sharing import of_blocks
from jaxthermo.data.sources import Block
from jaxthermo.data.stretches import standardised
from jaxthermo.misfits.own_rates import Flow, OwnRates, own_features, own_rates, states_of
from jaxthermo.misfits.scores import CHANCE, sure
from jaxthermo.models.embedding import whitener
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.records.residuals import Steps
from jaxthermo.records.steps import unexplained

UNLIKE = "unlike tracks"
# A track's own velocity has a term for each pair of coordinates, too many beyond these.
_MOST_STATE, _PARTS = 12, 4
_FEW = 12
# Values in the sample that is tested, which bound only the time taken.
_VALUES = 2**20
# Frames after which neither noise nor blur joins a step to a state, with inertia too.
_DELAY = 3


def recall_their_past(paths: ContinuousPaths) -> bool:
    """Whether steps depend on where the track has been, as those about its own centre do."""
    order, tracks = _by_track(paths)
    axes = np.flatnonzero(paths.sample.frequencies[: min(paths.dim, _MOST_STATE)] == 0)
    if paths.count < 2 or not len(axes):
        return False
    x, seen = paths.windows.states.T[axes, :WINDOW], paths.residuals.present[:WINDOW]
    opens = np.flatnonzero(np.diff(tracks, prepend=-1))[tracks]
    firsts = np.r_[np.nan_to_num(x[:, 0]), seen[:1]][:, order].astype(float)
    sums = firsts.cumsum(axis=1)
    sums -= (sums - firsts)[:, opens]
    ends = sums[:, np.r_[np.flatnonzero(np.diff(tracks)), -1]]
    # The regression is supple enough to follow a few tracks that lie apart.
    if (
        paths.count <= _FEW
        and (
            (ends[:-1] / ends[-1].clip(1)).var(axis=1)
            > paths.sample.states[:, axes].var(axis=0) / 2
        ).any()
    ):
        return True
    past = (sums[:-1] / np.where(sums[-1] > 0, sums[-1], np.nan))[:, np.argsort(order)]
    # The residuals are orthogonal to the present place, so its part would only add to the error.
    now, back = np.nan_to_num(x), np.nan_to_num(past.astype("f4")[:, None] - x)
    slopes = np.einsum("ifr,ifr->i", now, back) / np.einsum("ifr,ifr->i", now, now).clip(1e-30)
    back = (back - slopes[:, None, None] * now).reshape(len(axes), -1)
    residuals = paths.residuals.white[axes].reshape(len(axes), -1)
    scores = residuals @ back.T / np.sqrt(residuals**2 @ back.T**2).clip(1e-30)
    pooled = scores.trace() / len(axes) ** 0.5
    return bool(pooled > sure(1) or np.abs(scores).max() > sure(scores.size))


def unlike_tracks(record: ContinuousPaths, flow: Flow, steady: bool) -> Misfit | None:
    """With each track's own rate less the pooled one; NaN for one that cannot tell its own."""
    if not (apart := record.disagreement):
        return None
    if not steady:
        # One track holds no ensemble, so its velocity is known only as far as its drift differs.
        return Misfit(UNLIKE, {"excess": np.nan}, missed=apart) if record.is_unlike else None

    def of_block(block: Block) -> tuple[np.ndarray, ...]:
        z = states_of(record, block := standardised(block, record.seen_chart))
        features, order = own_features(record, z), 2 - record.stream.states.lookahead
        return block.tracks, *own_rates(block, z, features, flow, len(features), order)

    tracks, *parts = map(
        np.concatenate, zip(*of_blocks(record.stream.source, of_block), strict=True)
    )
    found = OwnRates(*parts)
    excess, size = found.missed(sure(1)), len(record.survey.counts)
    if not excess:
        return None
    steps, count = np.bincount(tracks, found.steps, size), record.substeps
    own = np.bincount(tracks, found.steps * found.excess, size) / np.where(steps, steps, np.nan)
    facts = {"excess": count * own[record.survey.counts > 0], "shared": count * found.shared.mean()}
    return Misfit(UNLIKE, facts, missed=count * excess)


def _by_track(paths: ContinuousPaths) -> tuple[np.ndarray, np.ndarray]:
    """The windows in the order of track and time, and the rank of each one's track."""
    order = np.lexsort((paths.windows.starts, paths.windows.tracks))
    return order, np.unique(paths.windows.tracks[order], return_inverse=True)[1]


def difference(paths: ContinuousPaths) -> float:
    """The mean of δΦᵀD⁻¹δΦ, with δΦ a track's own drift less the pooled; 0 unless it is sure."""
    if paths.count < 2 or len(paths.sample.centre) > _MOST_STATE:
        return 0.0
    found = _between_tracks(paths, paths.residuals.white)
    # Noise is in a step and in the state before it, and so fakes a drift that depends on the place.
    if found and paths.residuals.shows_measurement_error():
        return _between_tracks(paths, _delayed(paths))
    return found


def _delayed(paths: ContinuousPaths) -> Steps:
    """At each state, the white residual of a later step in a regression on that state."""
    z = paths.windows.states.T
    steps, states = np.diff(z[-paths.dim :], axis=1)[:, _DELAY : WINDOW + _DELAY], z[:, :WINDOW]
    frame, row = np.nonzero(~np.isnan(steps.sum(axis=0) + states.sum(axis=0)))
    white = np.zeros_like(steps)
    if len(row):
        order = np.argsort(times := paths.windows.starts[row] + frame, kind="stable")
        seen = np.s_[:, frame[order], row[order]]
        times = None if paths.steady else times[order]
        left = unexplained(steps[seen], states[seen], paths.sample, times).residuals
        white[seen] = whitener(left @ left.T / len(row)) @ left
    return white


def _between_tracks(paths: ContinuousPaths, white: Steps) -> float:
    """An analysis of the scores' variance, between tracks and among the parts of each.

    Memory, which spreads both alike, is then no difference.
    """
    order, tracks = _by_track(paths)
    kept = slice(_VALUES // (WINDOW * len(paths.sample.centre)))
    order, tracks = order[kept], tracks[kept]
    features = np.tanh(np.nan_to_num(own_features(paths, paths.windows.states[order, :WINDOW].T)))
    features /= np.sqrt((features**2).mean(axis=(1, 2), keepdims=True)) + 1e-30
    # A window's first step is left out, since noise and blur join it to the window before.
    scores = np.einsum("ifr,afr->ria", white[:, 1:, order], features[:, 1:]).reshape(len(order), -1)
    opens, sizes = np.flatnonzero(np.diff(tracks, prepend=-1)), np.bincount(tracks)
    cells = tracks * _PARTS + (np.arange(len(tracks)) - opens[tracks]) * _PARTS // sizes[tracks]
    heads, several = np.flatnonzero(np.diff(cells, prepend=-1)), sizes > 1
    if not several.any():
        return 0.0

    def squares(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each track's sum, and of its parts' sums. Noise adds as much to both."""
        whole, parts = (
            (np.add.reduceat(values, own, dtype=float) ** 2).sum(axis=1) for own in (opens, heads)
        )
        return (whole / sizes)[several], (np.bincount(tracks[heads], parts) / sizes)[several]

    (whole, parts), freedom = squares(scores), np.bincount(tracks[heads])[several] - 1
    # Each track's own, since their noises may differ.
    noise = parts + (parts - whole) / freedom + 1e-30
    alike = noise.sum() ** 2 / np.sum(noise**2) * scores.shape[1]
    if special.fdtrc(alike, alike * freedom.mean(), whole.sum() / noise.sum()) >= CHANCE:
        return 0.0
    pairs = np.subtract(*squares(paths.residuals.present[1:WINDOW, order].sum(axis=0)[:, None]))
    return 2 * np.sum(whole - parts) / pairs.sum()
