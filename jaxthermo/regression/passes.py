"""How a pass over continuous paths is sized and spread over time."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.data.layout import lay_out
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression.selection import Measurement, Plan
from jaxthermo.solvers.averages import Bins, Moments
from jaxthermo.solvers.moments import sum_moments
from jaxthermo.solvers.products import Inputs, Integrands
from jaxthermo.solvers.stream import Stream

# About a second's work, on no fewer and no more than so many points.
_PILOT_FLOPS = 2.5e10
_PILOT_POINTS = (3e5, 2e6)
# The pilot only picks features, for which a coarse view of time is enough.
_PILOT_CELLS, _FEWEST_PILOT_BINS = 250_000, 16
# A variance that grows fivefold within a frame is beyond any stencil.
_ABRUPT = 0.2


def pilot_share(paths: ContinuousPaths, plan: Plan) -> float:
    """The share of the data that a pilot can afford."""
    size, terms = plan.dictionary.features.size, sum(field.terms for field in plan.fields)
    grams, lags = len(plan.scheme.products), plan.scheme.lags
    flops = 2 * size * (grams * size + 2 * lags * paths.dim * terms)
    return np.clip(_PILOT_FLOPS / flops, *_PILOT_POINTS) / paths.points


def one_pass(paths: ContinuousPaths, plan: Plan, share: float = 1.0) -> Measurement:
    """The moments of a `share` of the data."""
    stream, integrands = (
        stream_of(paths, plan, share),
        Integrands(plan.fields, plan.scheme, paths.dim),
    )
    inputs = Inputs(plan.dictionary.features, plan.whitener, plan.covariates)
    sums, layout = sum_moments(stream, integrands, inputs, share), stream.layout
    bins = Bins(layout.times, layout.resolves_frames, _abrupt(sums, plan, layout.times))
    return Measurement.of(plan, sums, bins, paths.adjoin)


def stream_of(paths: ContinuousPaths, plan: Plan, share: float = 1.0) -> Stream:
    """The data in the folds and bins of a pass."""
    size = plan.dictionary.features.size
    bins = Integrands(plan.fields, plan.scheme, paths.dim).most_bins(size)
    if share < 1:
        bins = min(bins, max(_PILOT_CELLS // size**2, _FEWEST_PILOT_BINS))
    layout = lay_out(paths.survey, in_time=not plan.steady, most_bins=bins, seed=plan.options.seed)
    folds = replace(paths.stream.layout, edges=layout.edges, by_frame=layout.by_frame)
    return replace(paths.stream, layout=folds)


def _abrupt(
    sums: Moments, plan: Plan, times: Float[np.ndarray, " bin"]
) -> Bool[np.ndarray, " bin"]:
    """The bins from which the cloud spreads several times over by the next.

    That happens where paths start from one point, and the rate has no bound.
    """
    simplest = plan.dictionary.candidates[0].indices
    linear = simplest[~plan.dictionary.shrinkable[simplest]]
    counts = sums.gram_counts[:, :, 0].sum(axis=0)
    if len(counts) < 3:
        return np.zeros(len(counts), bool)
    gram = sums.gram[:, :, 0][..., linear[:, None], linear].sum(axis=0)
    gram = gram / np.maximum(counts, 1)[:, None, None] + 1e-6 * np.eye(len(linear))
    ratios = np.linalg.eigvals(np.linalg.solve(gram[1:], gram[:-1])).real
    # A cloud that only moves changes some of these ratios too, but not their product.
    spreads = (ratios.min(axis=1) < _ABRUPT) & (ratios.prod(axis=1) < 2 * _ABRUPT)
    sure = np.minimum(counts[1:], counts[:-1]) >= 10 * len(linear)
    return np.r_[sure & spreads & (np.diff(times) < 2), False]
