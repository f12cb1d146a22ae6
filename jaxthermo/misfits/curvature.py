"""g = waves and cubics of the state: fields that are more curved than their features."""

from itertools import pairwise
from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.data.layout import FOLDS, WINDOW
from jaxthermo.misfits.own_rates import Flow
from jaxthermo.misfits.scores import MATTERS, Columns, linear
from jaxthermo.models import waves
from jaxthermo.models.embedding import whitener
from jaxthermo.models.evaluation import Indices, values
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression.selection import Selection

CURVATURE, _FIELDS = "curvature", ("drift", "velocity")
# Windows, and random waves for each coordinate. They find a few hundred k_B in those windows.
_ROWS, _WAVES = 2048, 6
# Of windows times coordinates, which bounds the time taken.
_VALUES = 12 * _ROWS
# Windows for each coordinate. With fewer, a step's noise returns through the fit to later states:
# linear chains score 1.2 with 43 of them, 2.6 with 13, and 5.1 with 4.
_ROWS_EACH = 20
# Standard errors. Products of noises have longer tails than a Gaussian's, which would need 3.3.
# That many do for the velocity, once the drift is surely curved.
_SURE, _CONFIRMED = 4.5, 3.3
# A score that chance passes in 7% of tries is worth a look at every window.
_SUSPECT = 1.5
# So few waves hold only a part of what is missing, and cubes about half of their share.
_UNSEEN = 2.0
# From so many coordinates on, the default features lack cubics and smooth waves hold next to none.
# Cubes along random directions hold their share of all cubics, so that a few tell of the whole.
WIDE, _CUBES, _MOST_CUBES = 6, 5, 120


class Curvature(NamedTuple):
    """What the velocity lacks, and whether it or the drift asks for larger models."""

    misfit: Misfit | None = None
    asks: bool = False


def curvature(paths: ContinuousPaths, selection: Selection, *, thorough: bool = True) -> Curvature:
    """Of a steady fit. The drift shows it sooner, since it holds the reversible force too.

    A `thorough` test of a wide record looks again at every window, if the first look leaves doubt.
    So does any test whose first look had too few of them.
    """
    sample, windows = paths.sample, paths.windows
    folds = paths.stream.layout.folds(windows.tracks, windows.starts + paths.origin)
    if not selection.steady or len(folds) < 8 * FOLDS:
        return Curvature()
    most = min(len(folds), _ROWS, max(_VALUES // len(sample.centre), 8 * FOLDS))

    def tested(count: int) -> tuple[Curvature, float]:
        # Runs of neighbouring windows, along which the current of a gradient cancels.
        rows = (np.arange(FOLDS) * len(folds) // FOLDS)[:, None] + np.arange(count // FOLDS)
        return _tested(paths, selection, np.argsort(folds, kind="stable")[rows.ravel()])

    found, score = tested(count := 2 ** int(np.log2(most)))
    crowded = count < _ROWS_EACH * len(sample.centre) <= len(folds)
    doubtful = (thorough or crowded) and score > _SUSPECT and len(sample.centre) >= WIDE
    return tested(len(folds))[0] if doubtful else found


def _tested(paths: ContinuousPaths, selection: Selection, rows: Indices) -> tuple[Curvature, float]:
    """On these windows, fold after fold. With the largest score, in standard errors."""
    sample, z = paths.sample, paths.windows.states[rows, : WINDOW + 1]
    seen, z = ~np.isnan(z.sum(axis=2)), np.nan_to_num(z).reshape(-1, z.shape[2]).T
    seen[:, :-1], seen[:, -1] = seen[:, :-1] & seen[:, 1:], False
    own = np.union1d(selection.indices("drift"), selection.indices("velocity"))
    vectors = waves.smooth_waves(sample, _WAVES * min(len(z), 6)).vectors
    vectors = vectors if sample.lattice is None else np.r_[vectors, waves.harmonics(sample, 2)]
    families = [(waves.plane_waves(vectors, z), _UNSEEN), *_cubes(paths, z)]
    features = values(selection.plan.dictionary.features.take(own), z.T).T.astype("f4")
    features = _by_fold(np.concatenate([features, *(family for family, _ in families)]))
    gram = ((features * _by_fold(seen.reshape(1, -1))) @ features.mT).astype(float)
    flow = Flow.of(paths, selection, paths)
    early, late = flow.weights(z, seen.ravel(), 1)
    steps = flow.whitener @ (np.roll(z, -1, axis=1) - z)[-paths.dim :] * seen.ravel()
    edges = np.cumsum([len(own), *(len(family) for family, _ in families)])
    drifts, velocities = (
        features @ _by_fold(weights.astype("f4")).mT
        for weights in (steps, early + np.roll(late, 1, axis=1))
    )
    of_drift, of_velocity = (np.searchsorted(own, selection.indices(name)) for name in _FIELDS)
    asks, rate, missed, scores = False, 0.0, 0.0, []
    for (_, unseen), edge in zip(families, pairwise(edges), strict=True):
        added, share = slice(*edge), MATTERS * _UNSEEN / unseen
        _, drift = _missed(gram, drifts, of_drift, added, share / 5)
        found, velocity = _missed(gram, velocities, of_velocity, added, share)
        found *= paths.substeps / seen.sum() * (velocity > (_CONFIRMED if drift > _SURE else _SURE))
        asks |= bool(drift > _SURE or found)
        rate, missed = max(rate, found), max(missed, unseen * found)
        scores += [drift, velocity]
    misfit = Misfit(CURVATURE, {"rate": rate}, missed=missed) if rate else None
    return Curvature(misfit, asks), max(scores)


def _cubes(paths: ContinuousPaths, z: Columns) -> list[tuple[Columns, float]]:
    """Hermite's cubic along random directions, and how many times more all cubics would hold."""
    y = linear(paths, z)[1:]
    if len(y) < WIDE:
        return []
    directions = np.random.default_rng(0).normal(size=(min(_CUBES * len(y), _MOST_CUBES), len(y)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    spread = np.cov(linear(paths, paths.sample.states.T)[1:])
    along = ((directions @ whitener(spread)).astype("f4") @ y).clip(-4, 4)
    return [(along * (along**2 - 3), _UNSEEN * max(comb(len(y) + 2, 3) / len(along), 1))]


def _by_fold(columns: Columns) -> Float[np.ndarray, "fold _columns points"]:
    return columns.reshape(len(columns), FOLDS, -1).swapaxes(0, 1)


def _missed(
    gram: Float[np.ndarray, "fold features features"],
    targets: Float[np.ndarray, "fold features dim"],
    own: Indices,
    added: slice,
    share: float,
) -> tuple[float, float]:
    """The summed square that the `added` features add to a field with its `own`, and its score.

    It comes from products of different folds. Both are 0 below a `share` of the field's square.
    """
    total, flux = gram.sum(axis=0), targets.sum(axis=0)[own]
    square = total[np.ix_(own, own)]
    ridge = (1e-7 * np.trace(square) + 1e-300) * np.eye(len(own))
    field, slopes = (np.linalg.solve(square + ridge, right) for right in (flux, total[own, added]))
    without = np.linalg.solve(square + ridge - gram[:, own][..., own], flux - targets[:, own])
    mixer = np.eye(len(total))[added]
    mixer[:, own] = -slopes.T
    levels, axes = np.linalg.eigh(mixer @ total @ mixer.T)
    # This ridge leaves out what only a few points at the edge could tell.
    whitener = axes / np.sqrt(levels.clip(0) + 3e-3 * np.diag(total)[added].mean())
    scores, held_out = (
        (whitener.T @ mixer @ (targets - gram[..., own] @ fitted)).reshape(FOLDS, -1)
        for fitted in (field, without)
    )
    products = (scores @ scores.T)[np.triu_indices(FOLDS, 2)]
    # What the field absorbs of each fold's own noise comes back in the products, as in HC2 errors.
    mean = products.mean() - np.sum(scores * (held_out - scores)) / FOLDS / (FOLDS - 1)
    if FOLDS**2 * mean <= max(share * np.sum(flux * field), 0):
        return 0.0, 0.0
    return float(FOLDS**2 * mean), float(mean * len(products) / np.linalg.norm(products))
