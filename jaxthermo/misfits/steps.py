"""The residuals' own distribution: a cut tail, a pile, mixtures, and regular outliers."""

import numpy as np
from scipy import special

from jaxthermo.cleaning.breaks import regular
from jaxthermo.data.layout import WINDOW
from jaxthermo.misfits.scores import CHANCE, sure
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import ContinuousPaths

CUT_TAIL, CLIPPING, DROPPED, JOINS = "missing long steps", "clipping", "dropped frames", "joins"
SWITCHING = "switching diffusion"
# The relative variance of a D that switches evenly between two values, one 1.6 times the other.
_LEAST_SWITCHING = 0.05
# Steps that are simulated, of which so many must outrun all the record's. Chance makes one do so.
_SIMULATED, _OUTRUN = 20_000, 8
# A Gaussian that loses its longest steps loses 3.3 to 5 times their share of its variance.
_VARIANCE_LOST = 4.0
# A flaw of fewer steps than this share moves the results by about 1%.
_LEAST_PILE, _LEAST_DROPPED = 0.003, 0.02


def cut_tail(paths: ContinuousPaths) -> Misfit | None:
    """No step is longer than a linker's range, and tracks break where one would be."""
    found, dim = paths.residuals, paths.dim
    at_the_end = np.count_nonzero(paths.lasts == paths.lasts.max())
    breaks = 1 - (paths.watched + at_the_end) / paths.points
    if breaks * _SIMULATED < _OUTRUN or paths.sample.frequencies.all():
        return None
    seen, scale = (
        found.present[:WINDOW] > 0,
        paths.stream.chart.scale[paths.covariates :][:dim, None],
    )
    steps = found.steps[:, :WINDOW]
    if paths.inertial:
        steps = steps + np.nan_to_num(paths.windows.states[:, :WINDOW, -dim:].T) * seen
    lengths = ((steps * scale[..., None].astype("f4")) ** 2).sum(axis=0)
    rng = np.random.default_rng(0)
    some = np.flatnonzero(seen)
    frame, row = np.unravel_index(rng.choice(some, min(_SIMULATED, len(some))), seen.shape)
    residuals = found.fine[:, frame, row]
    levels, axes = np.linalg.eigh(residuals @ residuals.T / len(row))
    noise = axes * np.sqrt(levels.clip(0)) @ rng.standard_normal((dim, len(row)))
    simulated = (steps[:, frame, row] - residuals + noise) * scale
    beyond = (simulated**2).sum(axis=0) > lengths.max()
    beyond |= (np.abs(simulated) > np.abs(steps).max(axis=(1, 2))[:, None] * scale).any(axis=0) & (
        dim <= 3
    )
    if beyond.sum() < _OUTRUN + 4 * dim * len(row) / seen.sum() or breaks < beyond.mean() / 2:
        return None
    # The steps that are left make the noise seem weaker, so fewer outrun them than were lost.
    lost = breaks if paths.inertial else min(breaks, 4 * beyond.mean())
    share = _VARIANCE_LOST * lost
    return Misfit(CUT_TAIL, {"range": lengths.max() ** 0.5, "lost": lost}, share, diffusion=share)


def clipping(paths: ContinuousPaths) -> Misfit | None:
    """Points pile up at the very end of a coordinate's range."""
    shares, found = np.zeros(paths.dim), paths.survey
    for axis, column in enumerate(paths.moving):
        # Paths may all start at one end.
        x = paths.recorded[:, 1:WINDOW, column]
        for end, sign in ((found.lowest[column], 1), (found.highest[column], -1)):
            if (pile := np.count_nonzero(x == end)) > max(_LEAST_PILE * x.size / 2, 20):
                inside = x[sign * (x - end) > 0]
                # Pixels pile up at every level.
                beside = np.count_nonzero(inside == sign * np.min(sign * inside, initial=np.inf))
                shares[axis] += (
                    pile
                    / (pile + len(inside))
                    * (pile > 3 * beside + 20 and beside < len(inside) / 10)
                )
    if not shares.any():
        return None
    share = shares.sum() + paths.flaws.filled / (paths.points + paths.flaws.filled)
    # A wall stops a velocity within one frame, which outweighs the noise of many.
    cost = min((10 if paths.inertial else 2) * share, 1.0)
    return Misfit(CLIPPING, {"axes": np.flatnonzero(shares), "share": share}, cost, diffusion=cost)


def dropped_frames(paths: ContinuousPaths) -> Misfit | None:
    """If each is dropped with the chance p, steps have (1 + p) times a Gaussian's fourth moment.

    A D that varies raises it too, but then as much for the product of neighbouring squares.
    """
    found, dim = paths.residuals, paths.dim
    seen = found.present[:WINDOW]
    # Leaps are no part of the mixture.
    squares = (found.white**2).sum(axis=0).clip(max=4 * dim + 30)
    count, mean = seen.sum(), squares.sum() / seen.sum()
    excess = np.vdot(squares, squares) / count / mean**2 * dim / (dim + 2) - 1
    shared = np.vdot(squares[1:], squares[:-1]) / max(np.vdot(seen[1:], seen[:-1]), 1) / mean**2 - 1
    shared -= 2 * np.mean(found.correlations[0, 0] ** 2) / dim
    # A force that changes within a step bends its distribution too.
    least = max(1.5 * sure(1) * np.sqrt(8 / (dim * (dim + 2) * count)), _LEAST_DROPPED)
    if excess < least + found.drift_rate**2 or shared > excess / 4 or paths.spacing.uneven:
        return None
    return Misfit(DROPPED, {"share": float(excess)}, min(excess, 1), diffusion=min(excess, 1))


def switching(paths: ContinuousPaths) -> Misfit | None:
    """The squares of steps some frames apart correlate, by more than a memory gives."""
    found, half = paths.residuals, WINDOW // 2
    seen, white = found.present[:WINDOW], found.white
    squares = (white**2).mean(axis=0).clip(max=25)
    squares = squares * seen.sum() / squares.sum() - seen
    early, late = np.s_[..., : half - 1, :], np.s_[..., half + 1 :, :]
    pairs, products = (own[early].sum(axis=0) * own[late].sum(axis=0) for own in (seen, squares))
    if not pairs.any():
        return None
    shared = white[early].sum(axis=1) @ white[late].sum(axis=1).T / pairs.sum()
    variance = products.sum() / pairs.sum() - 4 * np.sum(shared**2) / paths.dim**2
    if variance < max(_LEAST_SWITCHING, 1.5 * sure(1) * np.linalg.norm(products) / pairs.sum()):
        return None
    return Misfit(SWITCHING, {"spread": float(variance) ** 0.5})


def joins(paths: ContinuousPaths) -> Misfit | None:
    """Runs of one length, saved end to end, whose joins are too short to be cut as leaps."""
    squares, windows = (paths.residuals.white**2).sum(axis=0), paths.windows
    frame, row = np.nonzero(squares > special.chdtri(paths.dim, CHANCE))
    ends = windows.starts[row] + paths.origin + frame + 1 + paths.stream.states.lookahead
    ends -= paths.survey.firsts[windows.tracks[row]]
    sampled = paths.residuals.present[:WINDOW].sum()
    if not (length := regular(ends, float(sampled))):
        return None
    share = float(2 * squares[frame, row][ends % length == 0].sum() / squares.sum())
    return Misfit(JOINS, {"length": length}, share, diffusion=share)
