"""Draw the hidden path, a few substeps to the frame, from its posterior given the record."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxthermo._progress import progress
from jaxthermo._threads import in_order, meanwhile
from jaxthermo.data.stretches import ByRow, stretches
from jaxthermo.statespace.discrete import DiscreteModel, Slots, discretised
from jaxthermo.statespace.innovations import in_float32
from jaxthermo.statespace.lanes import in_batches
from jaxthermo.statespace.memory.linear import forgetting_time
from jaxthermo.statespace.model import Force, StateSpaceModel
from jaxthermo.statespace.observations import LONGEST_GAP, Course, Observations, Prior
from jaxthermo.statespace.smoother import Roots, simulation_smoother

# Lanes in a batch. They are long, and each fold has batches of its own. Where they share their
# covariance, twice as many take a fifth longer.
_WIDTH = 64

Nodes = Float[np.ndarray, "nodes z"]
Keys = Int[np.ndarray, "runs key"]
_Task = tuple[Int[np.ndarray, " width"], DiscreteModel, Roots]


class Smoother(NamedTuple):
    """All that drawing paths needs, in standard units and frames.

    Attributes:
        angles: Which coordinates of z have a period.
        origin: The frame at which `course` and the force's schedule begin.
        course: At each frame, a mean that all tracks share; the model is that of the rest.
    """

    model: StateSpaceModel
    force: Force | None
    substeps: int
    prior: Prior
    angles: Bool[np.ndarray, " z"]
    origin: int
    course: Course | None = None

    def suited_to(self, observations: Observations) -> "Smoother":
        """Without the instrument, if these frames are likelier to be exact."""
        model, seen, zero = self.model, observations.seen, np.zeros(())
        exact = model._replace(noise=np.zeros(seen), exposure=zero, response=zero)
        if seen != len(model.noise):
            return self._replace(
                model=exact._replace(observation=np.eye(seen, len(self.angles), model.hidden))
            )
        if not model.is_flawed:
            return self
        settings = self.prior, Slots.of(model), self.force, self.substeps, 20_000
        likelihood = observations.less(self.course).filter_likelihood(model, *settings)
        return self._replace(model=max(model, exact, key=likelihood.value))

    def draw(
        self,
        observations: Observations,
        by_fold: StateSpaceModel | None,
        seed: int,
        keys: Keys | None = None,
    ) -> tuple[Nodes, Nodes]:
        """The posterior mean, and a draw's distance from it; NaN across a long gap; nothing hidden.

        Lanes overlap and share their random numbers there, so that their draws join up. A run
        with a key has the same ones in any company. Rows in the fold −1 get the whole model.
        """
        own, observation = observations.timed.less(self.course), self.model.observation
        (rows, seen) = own.block.values.shape
        size = len(self.angles)
        count = self.substeps // own.rows
        margin, force = self._margin() * own.rows, self.force and self.force.per_row(own.rows)
        cut = stretches(own.block, LONGEST_GAP * own.rows, 6 * margin, margin, margin).padded()
        means, distances = np.full((rows, count, size), np.nan), np.zeros((rows, count, size))
        # A frame with no neighbour keeps its place, so that no track is lost.
        shown = own.block.values - observation @ self.prior.mean
        means[:, 0] = self.prior.mean + shown @ np.linalg.pinv(observation).T
        shape = rows, count * (2 if force else 1) + 2, size + seen * sum(Slots.of(self.model))
        normals = np.empty(shape, np.float32)
        with meanwhile(partial(_fill_with_normals, normals, own.block.offsets, seed, keys)):
            lanes = own.lanes(cut, self.prior, observation)
            shares_covariance = not (force or lanes.has_gaps)
            width = _WIDTH * (1 + shares_covariance)
            tasks = [*self._tasks(own.folds_of(cut), by_fold, own.rows, width)]

        def smooth(task: _Task) -> int:
            some, model, roots = task
            batch = lanes.batch(some, observation, self.angles, shares_covariance)
            part = cut.take(some)
            draws = np.moveaxis(normals[part.rows], 1, -1)
            found = simulation_smoother(model, roots, force, batch, draws)
            kept = part.own & (some >= 0)
            mean, distance = (np.moveaxis(np.asarray(nodes), -1, 1)[kept] for nodes in found)
            means[part.rows[kept]] = mean + lanes.origins.T[some[np.nonzero(kept)[1]], None]
            distances[part.rows[kept]] = distance
            means[part.rows[:-1][kept[:-1] & (part.rows[1:] < 0)], 1:] = np.nan
            return int((some >= 0).sum())

        with progress("Restoring", cut.own.shape[1]) as advance:
            for done in in_order(smooth, tasks):
                advance(done)
        if self.course is not None:
            means += self._course(own)
        shown = np.s_[:, self.model.hidden :]
        return means.reshape(-1, size)[shown], distances.reshape(-1, size)[shown]

    def _tasks(
        self,
        folds: Int[np.ndarray, " lanes"],
        by_fold: StateSpaceModel | None,
        rows: int,
        width: int,
    ) -> Iterator[_Task]:
        slots, pieces = Slots.of(self.model), self.substeps // rows * (2 if self.force else 1)
        groups = folds * (by_fold is not None)
        for group in np.unique(groups):
            model = (self.model if by_fold is None or group < 0 else by_fold.take(group)).per_row(
                rows
            )
            discrete = discretised(model, self.prior.narrowed, slots, pieces)
            shared = in_float32(discrete), Roots.of(discrete)
            yield from (
                (some, *shared) for some in in_batches(np.flatnonzero(groups == group), width)
            )

    def _margin(self) -> int:
        """Eight times the frames in which the filter forgets, which is slowly under heavy noise."""
        model, own = self.model, np.diag(self.model.own_diffusion)
        ratio = (model.noise[: len(own)] / own[: len(model.noise)]).max()
        inertial = len(self.angles) - model.hidden > len(own)
        memory = ratio ** (0.25 if inertial else 0.5) + model.response + forgetting_time(model) / 2
        return int(np.clip(8 * memory, 24, 192))

    def _course(self, observations: Observations) -> Float[np.ndarray, "rows substep z"]:
        """Between the frames, and with the instrument's smoothing undone."""
        from scipy.interpolate import make_interp_spline

        assert self.course is not None
        count, noisy, model = len(self.course), observations.noisy, self.model
        spline = make_interp_spline(np.arange(count), self.course[:, :noisy], min(5, count - 1))
        each, nodes = self.substeps // observations.rows, (count - 1) * self.substeps + 1
        times = np.arange(nodes) / self.substeps
        terms = 1, model.response, -(model.exposure**2) / 24
        derivatives = range(1 + observations.inertial)
        found = [sum(c * spline(times, n + k) for k, c in enumerate(terms)) for n in derivatives]
        places = observations.frames[:, None] * each + np.arange(each)
        return np.hstack(found).take(places, 0, mode="clip")


def _fill_with_normals(
    normals: Float[np.ndarray, "rows ..."], offsets: ByRow, seed: int, keys: Keys | None
) -> None:
    """Each run from a stream of its own, if the runs have keys."""
    runs = (
        [((), normals)]
        if keys is None
        else zip(keys.tolist(), np.split(normals, offsets[1:-1]), strict=True)
    )
    for key, part in runs:
        np.random.default_rng([seed, *key]).standard_normal(dtype=np.float32, out=part)
