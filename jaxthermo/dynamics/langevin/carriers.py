"""Fit the starting density, and choose the cheapest way that is right to carry it forward."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxthermo.dynamics.langevin.drift import MOST_FEATURES, roughness
from jaxthermo.dynamics.langevin.paths import ContinuousPaths
from jaxthermo.likelihood.gaussian import gaussian_flow
from jaxthermo.likelihood.grid import grid_flow
from jaxthermo.likelihood.motion import Flow, Indices, Motions, affine, polynomials, values
from jaxthermo.likelihood.start import Nodes, averaged, starts
from jaxthermo.likelihood.twin import twin_flow
from jaxthermo.models.dictionary import Dictionary
from jaxthermo.models.features import Features
from jaxthermo.solvers.equations import Equations

_CELLS = (160, 800)
_CELLS_PER_SPREAD = 8
_PARTICLES = 1024
_MOST_TWIN_FEATURES = 48

# Takes the models, and the replica of the start that each has.
Carrier = Callable[[Motions, Indices], Flow]


def carrier(
    paths: ContinuousPaths,
    dictionary: Dictionary,
    equations: Equations,
    first: Float[np.ndarray, "replica features features"],
    count: float,
    linear_drift: bool,
    needed: bool,
) -> Carrier | None:
    """`first` is the Gram matrix of the `count` starting points. None if no way suits.

    A twin is slow, and is run only if its result is `needed`.
    """
    features, dim = dictionary.features, paths.sample.states.shape[1]
    assert isinstance(features, Features)
    linear, periodic = polynomials(features, 1), bool(features.straight.periodic)
    moments = first[:, linear[:, None], linear]
    plain = len(features.straight.whitener) + 1
    if np.linalg.eigvalsh(moments[:, :plain, :plain]).min() <= 0:
        # A correction for noise has taken more than the start's whole spread.
        return None

    def gaussian(motions: Motions, replicas: Indices) -> Flow:
        return gaussian_flow(motions, moments[replicas], paths.sample.states)

    stays_gaussian = linear_drift and not periodic
    free = polynomials(features, 1 if periodic and dim == 1 else 2)[1:]
    if len(free) >= _MOST_TWIN_FEATURES or not (dim == 1 or needed):
        return gaussian if stays_gaussian else None
    nodes = _cells(paths, features, equations) if dim == 1 else _particles(features, first[0])
    small = [own for *_, own in dictionary.candidates if len(own) <= MOST_FEATURES]
    count /= roughness(equations)
    found = starts(nodes, first[0, 0], count, free, small)
    if stays_gaussian and len(found) == 1:
        return gaussian
    weights = np.array([averaged(found, nodes, means, count) for means in first[:, 0]])
    richest = [own for own in small if len(own) <= _MOST_TWIN_FEATURES][-1]
    flow = partial(
        grid_flow if dim == 1 else twin_flow, indices=richest, curved=dictionary.shrinkable[richest]
    )
    return lambda motions, replicas: flow(motions, weights[replicas], nodes.points)


def _cells(paths: ContinuousPaths, features: Features, equations: Equations) -> Nodes:
    """Over one period; or a little beyond the data, and fine enough for the narrowest cloud."""
    chart, low, high, count = paths.stream.chart, 0.0, 2 * np.pi, _CELLS[0]
    if not features.straight.periodic:
        ends = np.array([paths.survey.lowest, paths.survey.highest])[:, chart.columns[0]]
        low, high = (ends + np.ptp(ends) * np.array([-0.1, 0.1]) - chart.centre) / chart.scale
        counts = equations.weights.sum(axis=0)
        sums = np.einsum("kt,kti->it", equations.weights, equations.gram[:, :, 0, 1, :2])
        mean, square = (sums / np.maximum(counts, 1))[:, counts >= counts[0] / 4]
        narrowest = np.sqrt(max(np.min(square - mean**2), 1e-6))
        count = int(np.clip(_CELLS_PER_SPREAD * (high - low) / narrowest, *_CELLS))
    points = low + (high - low) * (np.arange(count)[:, None] + 0.5) / count
    return Nodes(points, np.zeros(count), values(features, points))


def _particles(features: Features, first: Float[np.ndarray, "features features"]) -> Nodes:
    """Quasi-random: even along angles, and otherwise a little wider than the start."""
    from scipy.stats import qmc

    embedding, size = features.straight, len(features.straight.whitener) + 1
    plain = np.setdiff1d(np.arange(len(embedding.centre)), embedding.periodic)
    even = qmc.Sobol(len(embedding.centre), seed=0).random(_PARTICLES)
    normal = special.ndtri(even[:, plain])
    widened = np.c_[np.ones(len(even)), (1 + 0.5 / max(len(plain), 1)) * normal]
    lift = affine(features)[:, np.r_[0, plain + 1]]
    points = 2 * np.pi * even / np.asarray(embedding.frequencies)
    points[:, plain] = (np.linalg.solve(lift, np.linalg.cholesky(first[:size, :size])) @ widened.T)[
        1:
    ].T
    return Nodes(points, (normal**2).sum(axis=1) / 2, values(features, points))
