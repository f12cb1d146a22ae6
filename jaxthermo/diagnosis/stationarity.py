"""Tests of whether an ensemble changes in time. The diagnosis alone acts on them.

The instrument's model must be told before any field can be learned, so a flawed record is judged
by its frames. An exact one is judged by its fields, which is the sharper test.
"""

import numpy as np
from scipy import special

from jaxthermo.data.stretches import ensemble_mean, places
from jaxthermo.diagnosis.transient import Transient
from jaxthermo.records.jumps import JumpPaths
from jaxthermo.regression.selection import Selection
from jaxthermo.statespace.observations import Observations

# How rarely each test may take a steady ensemble for a transient.
_CHANCE = 1e-3
# The record is cut into so many periods, for its circulation.
_PERIODS = 10


def fields_change(selection: Selection, transient: Transient | None) -> bool:
    """Whether a field varies, the dynamics do by odds of e³, or the start differs from the mean."""
    if selection.varies or transient is None:
        return selection.varies
    start, pooled, count = transient.opening
    shift, spread = (start - pooled[0])[1:], (pooled - np.outer(pooled[0], pooled[0]))[1:, 1:]
    chi_square = count * shift @ np.linalg.pinv(spread, 1e-8) @ shift
    return bool(transient.log_odds > 3 or special.chdtrc(len(shift), max(chi_square, 0)) < _CHANCE)


def counts_change(paths: JumpPaths) -> bool:
    """Whether early and late, at any scale, differ by over 4.3 errors among the folds."""
    moments = paths.moments(False, paths.graph, 1)[0]
    sums = np.concatenate([moments.gram[:, :, 0], moments.currents["force"][:, :, 0]], axis=2)
    sums, watched = sums.cumsum(axis=1), moments.gram_counts[:, :, :1].cumsum(axis=1)
    used = watched[:, -1, 0] > 0
    sums, watched = sums[used], watched[used]
    ends = np.unique((sums.shape[1] * np.array([0.02, 0.06, 0.2, 0.4, 0.6, 0.8])).astype(int))
    excess = (sums - watched * sums[:, -1:] / watched[:, -1:])[:, ends]
    scores = excess.mean(axis=0) / (excess.std(axis=0, ddof=1) + 1e-9) * np.sqrt(len(excess))
    return bool(np.abs(scores).max() > 4.3)


def frames_change(observations: Observations, slack: float = 0.0) -> bool:
    """Whether the ensemble's mean or spread, or its flow, moves by more than its noise.

    Centring distorts the ends of tracks, by up to a `slack` in standard deviations.
    """
    y, angles = observations.block.values, observations.angles[: observations.seen]
    if not slack and _flow_changes(observations):
        return True
    y = np.c_[y[:, ~angles], np.cos(y[:, angles]), np.sin(y[:, angles])]
    y = np.c_[y, (y - np.nanmean(y, axis=0)) ** 2]
    y = (y - np.nanmean(y, axis=0)) / (np.nanstd(y, axis=0) + 1e-300)
    means, counts = ensemble_mean(observations.block._replace(values=y), np.zeros(y.shape[1], bool))
    scores = (np.abs(means) - slack).clip(0) ** 2 * counts[:, None]
    plain = scores[:, : y.shape[1] // 2][counts >= 8]
    peak = plain.max(initial=0) > 16 + 2 * np.log(max(plain.size, 1))
    return bool(peak or scores.mean(axis=0).max() > 4 or scores[counts >= 100].max(initial=0) > 50)


def _flow_changes(observations: Observations) -> bool:
    """A circulation can come and go while the density stays as it is."""
    y = observations.block.values
    angles = observations.angles[: observations.seen]
    run = places(observations.block)[0]
    y, (first, second) = y - np.nanmean(y, axis=0), np.triu_indices(int((~angles).sum()), 1)
    now, later = y[:-1, ~angles], y[1:, ~angles]
    areas = now[:, first] * later[:, second] - now[:, second] * later[:, first]
    flows = np.c_[areas, np.diff(y[:, angles], axis=0)]
    flows[np.diff(run) != 0] = np.nan
    flows, tracks = np.nan_to_num(flows - np.nanmean(flows, axis=0)), run[-1] + 1
    cells = (run * _PERIODS + observations.frames * _PERIODS // (observations.frames.max() + 1))[
        :-1
    ]
    for flow in flows.T:
        sums = np.bincount(cells, flow, tracks * _PERIODS).reshape(tracks, -1)
        chi_square = (sums.sum(axis=0) ** 2 / ((sums**2).sum(axis=0) + 1e-300)).sum()
        if special.chdtrc(_PERIODS, chi_square) * flows.shape[1] < _CHANCE:
            return True
    return False


def gain_from_time(paths: JumpPaths) -> float:
    """In log likelihood: what rates that change would gain, and at most a start of its own."""
    moments, graph = paths.moments(False, paths.graph, 1)[0], paths.graph
    heads = np.unique(np.linspace(0, moments.gram.shape[1], _PERIODS, endpoint=False).astype(int))
    jumps, times = (
        np.add.reduceat(own[:, :, 0].sum(axis=0), heads)
        for own in (moments.currents["force"], moments.gram)
    )
    expected = jumps.sum(axis=0) * (times / times.sum(axis=0).clip(1e-30))[:, graph.origins]
    excess = ((jumps - expected) ** 2 / expected.clip(1e-30) - 1)[expected > 1].sum()
    return max(excess / 2, 0) + paths.count * np.log(graph.states)
