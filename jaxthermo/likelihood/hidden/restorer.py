"""Draw the hidden path, a few substeps to the frame, from its posterior given the record."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxthermo._progress import progress
from jaxthermo.data.stretches import Stretches, stretches
from jaxthermo.likelihood.hidden.backward import restored
from jaxthermo.likelihood.hidden.filter import Forces, Tables, filtered, tables
from jaxthermo.likelihood.hidden.model import Hidden, Parts
from jaxthermo.likelihood.hidden.record import GAP, Prior, Record, batches
from jaxthermo.likelihood.hidden.stretched import Filter

_MARGIN, _BODY = 24, 6
_CHECKED = 20_000

Nodes = Float[np.ndarray, "nodes z"]


class Restorer(NamedTuple):
    """All that restoring needs, in standard units and frames.

    Attributes:
        angles: Which coordinates of z have a period.
        origin: The frame at which `course` and the forces' schedule begin.
        course: At each frame, a mean that all tracks share; the model is that of the rest.
    """

    model: Hidden
    forces: Forces | None
    substeps: int
    prior: Prior
    angles: Bool[np.ndarray, " z"]
    origin: int
    course: Float[np.ndarray, "frame seen"] | None = None

    def suited(self, record: Record) -> "Restorer":
        """Without the instrument, if these frames are likelier to be exact."""
        model, zero = self.model, np.zeros(())
        exact = model._replace(noise=np.zeros(record.seen), exposure=zero, response=zero)
        if record.seen != len(model.noise):
            return self._replace(model=exact)
        own = deviations(record, self.course)
        check = Filter.over(own, self.prior, self.forces, self.substeps, _CHECKED)
        return self._replace(model=max(model, exact, key=lambda own: check.run(own)[1]))

    def draw(self, record: Record, models: Hidden | None, seed: int) -> tuple[Nodes, Nodes]:
        """The posterior mean, and a draw's distance from it; NaN across a long gap.

        `models` has one for each fold. Stretches overlap and share their random numbers there, so
        that their draws join up.
        """
        own, size = deviations(record.timed, self.course), len(self.angles)
        count, forces = self.substeps // own.rows, self.forces and self.forces.per_row(own.rows)
        margin, rows = self._margin() * own.rows, len(own.folds)
        cut = stretches(own.block, GAP * own.rows, _BODY * margin, margin, margin)
        parts, pieces = Parts.of(self.model), count * (2 if self.forces else 1)
        means, distances = np.full((rows, count, size), np.nan), np.zeros((rows, count, size))
        # A frame with no neighbour keeps its place, so that no track is lost.
        means[:, 0] = np.c_[own.block.values, np.tile(self.prior.mean[own.seen :], (rows, 1))]
        state = size + own.seen * sum(parts)
        normals = np.random.default_rng(seed).standard_normal((rows, pieces + 2, state), np.float32)
        with progress("Restoring", cut.own.shape[1]) as advance:
            for part, steps in self._batches(cut, own.folds_of(cut), models, own.rows):
                lanes, turns = own.lanes(part, self.prior)
                tape = list(filtered(steps, forces, lanes))
                luck = np.moveaxis(normals[part.rows], 1, -1).astype(float)
                found = restored(steps, tape, lanes, luck)
                found[0][:, : own.seen] += turns
                kept, ends = part.own[:-1], part.own[:-1] & (part.rows[1:] < 0)
                for whole, nodes in zip((means, distances), found, strict=True):
                    nodes = np.moveaxis(nodes.reshape(-1, count, *nodes.shape[1:]), -1, 1)
                    whole[part.rows[:-1][kept]] = nodes[kept]
                means[part.rows[:-1][ends], 1:] = np.nan
                advance(part.own.shape[1])
        if self.course is not None:
            means += self._course(own)
        return means.reshape(-1, size), distances.reshape(-1, size)

    def _batches(
        self, cut: Stretches, folds: Int[np.ndarray, " lanes"], models: Hidden | None, rows: int
    ) -> Iterator[tuple[Stretches, Tables]]:
        """Folds that differ only in their kicks can be filtered together."""
        pieces = self.substeps // rows * (2 if self.forces else 1)
        groups = folds * (models is not None and not self.forces)
        for group in np.unique(groups):
            model = self.model if models is None else Hidden(*(part[group] for part in models))
            steps = tables(model.per_row(rows), Parts.of(model), pieces, self.prior.narrowed)
            lanes = np.flatnonzero(groups == group)
            size = len(cut.own) * (2 * steps.moves.size + pieces * steps.kicks.size)
            for some in batches(len(lanes), size):
                if models is not None and self.forces:
                    steps = steps._replace(kicks=models.kicks[folds[lanes[some]]] / rows)
                yield cut.take(lanes[some]), steps

    def _margin(self) -> int:
        """Frames in which the filter forgets, which is slowly under heavy noise."""
        model, noisy = self.model, len(self.model.diffusion)
        ratio = (model.noise[:noisy] / np.diag(model.diffusion)).max()
        memory = ratio ** (0.25 if len(self.angles) > noisy else 0.5) + model.response
        return int(np.clip(8 * memory, _MARGIN, 8 * _MARGIN))

    def _course(self, record: Record) -> Float[np.ndarray, "rows substep z"]:
        """Between the frames, and with the instrument's smoothing undone."""
        from scipy.interpolate import make_interp_spline

        assert self.course is not None
        count, noisy, model = len(self.course), len(self.model.diffusion), self.model
        spline = make_interp_spline(np.arange(count), self.course[:, :noisy], min(5, count - 1))
        each, nodes = self.substeps // record.rows, (count - 1) * self.substeps + 1
        times = np.arange(nodes) / self.substeps
        terms = 1, model.response, -(model.exposure**2) / 24
        derivatives = range(len(self.angles) // noisy)
        found = [sum(c * spline(times, n + k) for k, c in enumerate(terms)) for n in derivatives]
        return np.hstack(found).take(
            record.frames[:, None] * each + np.arange(each), 0, mode="clip"
        )


def deviations(record: Record, course: Float[np.ndarray, "frame seen"] | None) -> Record:
    """The record less the mean that all tracks share."""
    if course is None:
        return record
    values, times = record.block.values.copy(), record.frames / record.rows
    for column, own in zip(values.T, course.T, strict=False):
        column -= np.interp(times, np.arange(len(own)), own)
    finer = record.finer and deviations(record.finer, course)
    return replace(record, block=record.block._replace(values=values), finer=finer)
