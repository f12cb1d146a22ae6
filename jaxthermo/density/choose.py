"""Fit the starting density, and choose the cheapest way that is right to carry it forward."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxthermo.density.flow import Flow, Models
from jaxthermo.density.gaussian import gaussian_flow
from jaxthermo.density.grid import grid_flow
from jaxthermo.density.particles import particle_flow
from jaxthermo.density.start import Nodes, averaged, starts
from jaxthermo.models.dictionary import Dictionary
from jaxthermo.models.evaluation import Indices, affine, polynomials, values
from jaxthermo.models.features import Features
from jaxthermo.protocols.evidence import MOST_FEATURES

# A power of two keeps Sobol's points even, and this one leaves twenty for each feature.
_PARTICLES = 1024
_MOST_PARTICLE_FEATURES = 48

# Takes the models, and the replica of the start that each has.
Propagator = Callable[[Models, Indices], Flow]


def propagator(
    dictionary: Dictionary,
    first: Float[np.ndarray, "replica features features"],
    count: float,
    states: Float[np.ndarray, "points dim"],
    cells: Callable[[], Float[np.ndarray, "cells 1"]],
    linear_drift: bool,
    needed: bool,
) -> Propagator | None:
    """`first` is the Gram matrix of `count` independent starting points. None if no way suits.

    `states` are typical ones, and `cells` gives a grid if there is one coordinate. Particles are
    slow, and are run only if their result is `needed`.
    """
    features, dim = dictionary.features, states.shape[1]
    assert isinstance(features, Features)
    linear, periodic = polynomials(features, 1), bool(features.straight.periodic)
    moments = first[:, linear[:, None], linear]
    plain = len(features.straight.whitener) + 1
    if np.linalg.eigvalsh(moments[:, :plain, :plain]).min() <= 0:
        # A correction for noise has taken more than the start's whole spread.
        return None

    def gaussian(models: Models, replicas: Indices) -> Flow:
        return gaussian_flow(models, moments[replicas], states)

    stays_gaussian = linear_drift and not periodic
    free = polynomials(features, 1 if periodic and dim == 1 else 2)[1:]
    if len(free) >= _MOST_PARTICLE_FEATURES or not (dim == 1 or needed):
        return gaussian if stays_gaussian else None
    if dim == 1:
        nodes = Nodes(points := cells(), 0 * points[:, 0], values(features, points))
    else:
        nodes = _particles(features, first[0])
    small = [own for *_, own in dictionary.candidates if len(own) <= MOST_FEATURES]
    found = starts(nodes, first[0, 0], count, free, small)
    if stays_gaussian and len(found) == 1:
        return gaussian
    weights = np.array([averaged(found, nodes, means, count) for means in first[:, 0]])
    richest = [own for own in small if len(own) <= _MOST_PARTICLE_FEATURES][-1]
    flow = partial(
        grid_flow if dim == 1 else particle_flow,
        indices=richest,
        curved=dictionary.shrinkable[richest],
    )
    return lambda models, replicas: flow(models, weights[replicas], nodes.points)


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
