"""g = smooth waves of the state: fields that are more curved than their features."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.data.layout import FOLDS, WINDOW
from jaxthermo.misfits.own_rates import Flow
from jaxthermo.misfits.scores import MATTERS, Columns
from jaxthermo.models import waves
from jaxthermo.models.evaluation import Indices, values
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression.selection import Selection

CURVATURE = "curvature"
# Windows, and random waves for each coordinate. They find a few hundred k_B in those windows.
_ROWS, _WAVES = 2048, 6
# Of windows times coordinates, which bounds the time taken.
_VALUES = 12 * _ROWS
# Standard errors. Products of noises have longer tails than a Gaussian's, which would need 3.3.
_SURE = 4.5
# So few waves hold only a part of what is missing.
_UNSEEN = 2.0


class Curvature(NamedTuple):
    """What the velocity lacks, and whether it or the drift asks for larger models."""

    misfit: Misfit | None = None
    asks: bool = False


def curvature(paths: ContinuousPaths, selection: Selection) -> Curvature:
    """Of a steady fit. The drift shows it sooner, since it holds the reversible force too."""
    sample, windows = paths.sample, paths.windows
    folds = paths.stream.layout.folds(windows.tracks, windows.starts + paths.origin)
    if not selection.steady or len(folds) < 8 * FOLDS:
        return Curvature()
    # Runs of neighbouring windows, along which the current of a gradient cancels.
    most = min(len(folds), _ROWS, max(_VALUES // len(sample.centre), 8 * FOLDS))
    count = 2 ** int(np.log2(most)) // FOLDS
    rows = (np.arange(FOLDS) * len(folds) // FOLDS)[:, None] + np.arange(count)
    z = windows.states[np.argsort(folds, kind="stable")[rows.ravel()], : WINDOW + 1]
    seen, z = ~np.isnan(z.sum(axis=2)), np.nan_to_num(z).reshape(-1, z.shape[2]).T
    seen[:, :-1], seen[:, -1] = seen[:, :-1] & seen[:, 1:], False
    own = np.union1d(selection.indices("drift"), selection.indices("velocity"))
    vectors = waves.smooth_waves(sample, _WAVES * min(len(z), 6)).vectors
    vectors = vectors if sample.lattice is None else np.r_[vectors, waves.harmonics(sample, 2)]
    features = values(selection.plan.dictionary.features.take(own), z.T).T.astype("f4")
    features = _by_fold(np.r_[features, waves.plane_waves(vectors, z)])
    gram = ((features * _by_fold(seen.reshape(1, -1))) @ features.mT).astype(float)
    flow = Flow.of(paths, selection, paths)
    early, late = flow.weights(z, seen.ravel(), 1)
    steps = flow.whitener @ (np.roll(z, -1, axis=1) - z)[-paths.dim :] * seen.ravel()
    drift, velocity = (
        _missed(
            gram,
            features @ _by_fold(weights.astype("f4")).mT,
            np.searchsorted(own, selection.indices(name)),
            len(own),
            share,
        )
        for name, weights, share in (
            ("drift", steps, MATTERS / 5),
            ("velocity", early + np.roll(late, 1, axis=1), MATTERS),
        )
    )
    rate = velocity / seen.sum() * paths.substeps
    return Curvature(
        Misfit(CURVATURE, {"rate": rate}, missed=_UNSEEN * rate) if rate else None,
        bool(drift or rate),
    )


def _by_fold(columns: Columns) -> Float[np.ndarray, "fold _columns points"]:
    return columns.reshape(len(columns), FOLDS, -1).swapaxes(0, 1)


def _missed(
    gram: Float[np.ndarray, "fold features features"],
    targets: Float[np.ndarray, "fold features dim"],
    own: Indices,
    first: int,
    share: float,
) -> float:
    """The summed square that the features from the `first` on add to a field with its `own`.

    It comes from products of different folds, and is 0 unless it is sure and such a `share` of all.
    """
    total, flux = gram.sum(axis=0), targets.sum(axis=0)[own]
    inverse = np.linalg.pinv(total[np.ix_(own, own)], 1e-7, hermitian=True)
    left = targets - gram[..., own] @ (inverse @ flux)
    mixer = np.eye(len(total))[first:]
    mixer[:, own] = -total[first:, own] @ inverse
    levels, axes = np.linalg.eigh(mixer @ total @ mixer.T)
    # The ridge leaves out what only a few points at the edge could tell.
    whitener = axes / np.sqrt(levels.clip(0) + 3e-3 * np.diag(total)[first:].mean())
    scores = (whitener.T @ mixer @ left).reshape(FOLDS, -1)
    products = (scores @ scores.T)[np.triu_indices(FOLDS, 2)]
    missed = FOLDS**2 * products.mean()
    sure = products.sum() > _SURE * np.linalg.norm(products)
    return float(missed * (sure and missed > share * np.sum(flux * (inverse @ flux))))
