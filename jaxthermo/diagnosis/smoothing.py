"""Between paths in the user's units and the state-space model: frames in, restored paths out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.data._inputs import ramps
from jaxthermo.data.chart import Chart
from jaxthermo.data.layout import FOLDS, ByTrack, Layout
from jaxthermo.data.sources import Block, Source
from jaxthermo.data.sparse import ROWS
from jaxthermo.data.stretches import joined, places, standardised
from jaxthermo.diagnosis.whiteness import Whiteness
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression.selection import Matrices
from jaxthermo.statespace.innovations import FilterLikelihood
from jaxthermo.statespace.model import StateSpaceModel
from jaxthermo.statespace.observations import Observations
from jaxthermo.statespace.posterior import Keys, Nodes, Smoother
from jaxthermo.statespace.search import ModelFit

# With fewer, the moments at each frame are too poorly known to give the rate.
FEWEST_GAUSSIAN_TRACKS = 400
FLAWS = "choice of flaws"


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The model from which paths were restored, with time in frames.

    Attributes:
        mirrored: The draw that lies opposite the restored paths, across the posterior mean.
        replicas: Of the model, for the folds that hold data.
        constants: By name, replicas of the matrices that the likelihood knows best, per substep.
        steady: Whether it was fitted as a steady state.
        is_gaussian: Whether the ensemble's own moments, or the model's, fix the rate.
        fastest_rate: Of relaxing or turning.
        innovations: Over the lanes of a `sample` of the record, in standard deviations.
    """

    fit: ModelFit
    smoother: Smoother
    mirrored: Source
    observations: Observations
    replicas: StateSpaceModel
    constants: dict[str, Matrices]
    steady: bool
    is_gaussian: bool
    fastest_rate: float
    sample: FilterLikelihood
    innovations: Float[np.ndarray, "frame seen lanes"]
    whiteness: Whiteness


def observations_of(paths: ContinuousPaths, most: float = np.inf) -> Observations:
    """Of the record's first `most` values."""

    def on_grid(source: Source, rows: int, finer: Observations | None) -> Observations:
        block = standardised(joined(source.blocks(), most), paths.seen_chart)
        run, frames = places(block)
        folds = paths.stream.layout.folds(block.tracks[run], frames // rows)
        angles = paths.sample.frequencies > 0
        return Observations(block, folds, angles, paths.inertial, int(paths.origin), rows, finer)

    return on_grid(
        paths.stream.source, 1, on_grid(paths.timed, ROWS, None) if paths.timed else None
    )


def replicas_and_constants(
    fit: ModelFit, fine: ContinuousPaths
) -> tuple[StateSpaceModel, dict[str, Matrices]]:
    """See `Smoothing`."""
    (tracks, frames, _), count, noisy = fine.survey.landmarks, fine.substeps, fine.dim
    used = np.bincount(fine.stream.layout.folds(tracks, frames), minlength=FOLDS) > 0
    replicas = fit.replicas().take(np.r_[True, used])
    constants = {"diffusion": replicas.own_diffusion / count ** (3 if fine.inertial else 1)}
    if fine.inertial and not (fit.force or fit.model.hidden):
        constants["damping"] = -replicas.drift_matrix[:, noisy:, noisy:] / count
    return replicas, constants


def keys_of(block: Block, tracks: ByTrack) -> Keys:
    """Each run's number among the fitted `tracks`, and its place among the runs of its own."""
    opens = np.flatnonzero(np.diff(block.tracks, prepend=-1))
    return np.c_[tracks + 1, ramps(np.diff(opens, append=len(tracks)))]


class Fitted(NamedTuple):
    """For paths among which are fitted `tracks`: their folds, in substeps, and each one's model."""

    tracks: ByTrack
    layout: Layout
    models: StateSpaceModel
    seed: int


def mirrored_draws(
    smoother: Smoother, source: Source, chart: Chart, dt: float, rows: int, fitted: Fitted | None
) -> list[Source]:
    """Two draws of some paths, on either side of the posterior mean, whose noise cancels."""
    block = standardised(joined(source.blocks()), recorded_chart(chart, source, dt))
    (run, frames), inertial = places(block), chart.columns.max() >= source.dim
    folds = (
        fitted.layout.folds(block.tracks[run], frames // rows * smoother.substeps)
        if fitted
        else 0 * run
    )
    observations = Observations(block, folds, smoother.angles, inertial, smoother.origin, rows)
    if fitted and observations.seen == len(smoother.model.noise):
        known = fitted.tracks[block.tracks]
        keys = keys_of(block, np.where(known < 0, 2**40 + block.tracks.astype(np.int64), known))
        means, distances = smoother.draw(observations, fitted.models, fitted.seed, keys)
    else:
        means, distances = smoother.suited_to(observations).draw(observations, None, 0)
    by_frame = _per_frame(chart, source.dim, dt)
    return [as_source(block, means + sign * distances, by_frame, source) for sign in (1, -1)]


def recorded_chart(chart: Chart, source: Source, dt: float) -> Chart:
    """A fit's chart, for the columns that a record holds."""
    inertial = chart.columns.max() >= source.dim
    return (
        chart.positions()
        if inertial and not source.has_velocities
        else _per_frame(chart, source.dim, dt)
    )


def _per_frame(chart: Chart, dim: int, dt: float) -> Chart:
    return chart.positions().with_velocities(dim, dt) if chart.columns.max() >= dim else chart


def as_source(block: Block, nodes: Nodes, chart: Chart, like: Source) -> Source:
    """Restored paths in the user's units, with velocities if there is inertia."""
    count, inertial = len(nodes) // len(block.values), chart.columns.max() >= like.dim
    values = np.zeros((len(nodes), like.dim * (1 + inertial)))
    # NumPy is slow along a short last axis.
    for own, column, scale, centre in zip(
        nodes.T, chart.columns, chart.scale, chart.centre, strict=True
    ):
        values[:, column] = own * scale + centre
    fine = Block(
        values, block.offsets * count, block.firsts * count, block.tracks, block.owned * count
    )
    return Source([fine].__iter__, like.dim, bool(inertial), None, like.paths)
