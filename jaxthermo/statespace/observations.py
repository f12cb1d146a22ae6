"""A record as the likelihoods take it: as sums over windows, or as lanes for the filter."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxthermo.data.layout import FOLDS
from jaxthermo.data.sources import Block
from jaxthermo.data.stretches import (
    Stretches,
    bridged,
    covering,
    pieces,
    places,
    stretches,
    windows,
)
from jaxthermo.statespace.discrete import Slots
from jaxthermo.statespace.innovations import FilterLikelihood
from jaxthermo.statespace.lanes import Lanes
from jaxthermo.statespace.model import Force, StateSpaceModel
from jaxthermo.statespace.windows import WindowLikelihood

# Gaps of more frames than this part a track.
LONGEST_GAP = 6
# A shorter window cannot tell noise, exposure and response apart.
_SHORTEST_WINDOW = 5

Course = Float[np.ndarray, "frame seen"]
Observation = Float[np.ndarray, "seen z"]


class Prior(NamedTuple):
    """Of z where a lane begins. `reach` is how far from the first frame it can lie."""

    mean: Float[np.ndarray, " z"]
    covariance: Float[np.ndarray, "z z"]
    reach: Float[np.ndarray, " z"]

    @property
    def narrowed(self) -> Float[np.ndarray, "z z"]:
        return np.linalg.inv(np.linalg.inv(self.covariance) + np.diag(self.reach**-2))

    def origins(
        self, first: Float[np.ndarray, "seen lanes"], observation: Observation, angles: np.ndarray
    ) -> Float[np.ndarray, "z lanes"]:
        """The mean once the first frame has narrowed the prior, which keeps its slope there."""
        step = np.linalg.pinv(observation) @ (first - observation @ self.mean[:, None])
        back = self.narrowed @ np.linalg.solve(self.covariance, step * ~angles[:, None])
        return self.mean[:, None] + step - back


@dataclass(frozen=True, eq=False)
class Observations:
    """Frames in standard units, each row in one of the `folds`.

    Attributes:
        angles: Which coordinates of the system's state have a period, of 2π.
        inertial: Whether that state is positions and then velocities, recorded or not.
        origin: The frame at which a schedule begins.
        rows: To each frame.
        finer: If times are uneven, the same points with several rows to the frame.
    """

    block: Block
    folds: Int[np.ndarray, " rows"]
    angles: Bool[np.ndarray, " z"]
    inertial: bool
    origin: int
    rows: int = 1
    finer: "Observations | None" = None

    @property
    def timed(self) -> "Observations":
        """What the filter reads."""
        return self.finer or self

    @property
    def noisy(self) -> int:
        return len(self.angles) // (1 + self.inertial)

    @property
    def seen(self) -> int:
        return self.block.values.shape[1]

    @property
    def lacks_velocities(self) -> bool:
        return self.inertial and self.seen == self.noisy

    @cached_property
    def frames(self) -> Int[np.ndarray, " rows"]:
        """In rows."""
        return places(self.block)[1] - self.origin * self.rows

    @cached_property
    def window_frames(self) -> int:
        """The length of whole windows that would hold most of the frames, or 0."""
        # A window's cost is the cube of its values.
        wanted = min(32 * (1 + self.inertial), max(128 // self.seen, 10))
        length, gappy = (covering(pieces(self.block, gap), wanted, 0.7) for gap in (0, LONGEST_GAP))
        return length if length >= max(_SHORTEST_WINDOW, gappy / 2) and not self.finer else 0

    def less(self, course: Course | None) -> "Observations":
        """Without a mean that all tracks share."""
        if course is None:
            return self
        values, times = self.block.values.copy(), self.frames / self.rows
        for column, own in zip(values.T, course.T, strict=False):
            column -= np.interp(times, np.arange(len(own)), own)
        finer = self.finer and self.finer.less(course)
        return replace(self, block=self.block._replace(values=values), finer=finer)

    def rough_states(
        self, most: int = 50_000
    ) -> tuple[Int[np.ndarray, " _"], np.ndarray, np.ndarray]:
        """Rows spread over the record, the states that their frames show, and their changes."""
        span = 1 + self.lacks_velocities
        rows = windows(pieces(self.block, LONGEST_GAP), span + 1, 1)
        rows = rows[:: len(rows) // most + 1]
        values = bridged(self.block.values)
        now, later, last = (values[rows + n] for n in (0, 1, span))
        if self.lacks_velocities:
            now, later = (np.c_[(a + b) / 2, b - a] for a, b in ((now, later), (later, last)))
        return rows, now, later - now

    def prior(self, steady: bool, noise: Float[np.ndarray, " seen"]) -> Prior:
        """From all frames, or from the first of a transient; less what the noise adds."""
        rows, z, changes = self.rough_states(50_000 if steady else 10**9)
        early = self.frames[rows] <= self.frames[rows].min()
        z = z if steady or early.sum() < 4 * z.shape[1] else z[early]
        covariance = np.atleast_2d(np.cov(z.T))
        blurred = np.r_[noise / 2, 2 * noise] if self.lacks_velocities else noise
        reach = 10 * np.sqrt((changes**2).mean(axis=0))
        floor = (0.01 * np.diag(covariance) + 1e-6 * reach**2) ** 0.5
        levels, axes = np.linalg.eigh((covariance - np.diag(blurred)) / np.outer(floor, floor))
        covariance = axes * levels.clip(1) @ axes.T * np.outer(floor, floor)
        covariance = np.where(
            self.angles | self.angles[:, None], 1e2 * np.eye(len(z.T)), covariance
        )
        reach[self.seen :] = np.inf
        return Prior(z.mean(axis=0), covariance, reach)

    def window_likelihood(self, slots: Slots) -> WindowLikelihood | None:
        """Where gaps leave too few whole windows they are bridged, which will do for a start."""
        ends = pieces(self.block, 0 if self.window_frames else LONGEST_GAP)
        length = self.window_frames or covering(ends, 16, 0.7)
        starts = windows(ends, length, max(length // 4, 1))
        if length < _SHORTEST_WINDOW or len(starts) < 8 * len(self.angles):
            return None
        values, size = bridged(self.block.values), length * self.seen
        products, totals = np.zeros((FOLDS, size, size)), np.zeros((FOLDS, size))
        folds, centre = self.folds[starts], None
        for fold in np.unique(folds):
            for some in np.array_split(starts[folds == fold], (folds == fold).sum() // 8192 + 1):
                cut = values[some + np.arange(length)[:, None]].mT
                turns = np.floor(cut[0] / (2 * np.pi)) * self.angles[: self.seen, None]
                cut = (cut - 2 * np.pi * turns).reshape(size, -1)
                centre = cut.mean(axis=1) if centre is None else centre
                cut -= centre[:, None]
                products[fold] += cut @ cut.T
                totals[fold] += cut.sum(axis=1)
        counts, mean = np.bincount(folds, minlength=FOLDS), totals.sum(axis=0) / len(starts)
        cross = (totals - counts[:, None] * mean / 2)[:, :, None] * mean
        sizes = ends[1] - ends[0] + 1
        once = min(sizes[sizes >= length].sum() / (length * len(starts)), 1)
        return WindowLikelihood(once * (products - cross - cross.mT), once * counts, length, slots)

    def filter_likelihood(
        self,
        model: StateSpaceModel,
        prior: Prior,
        slots: Slots,
        force: Force | None,
        substeps: int,
        frames: float,
        settling: int = 8,
    ) -> FilterLikelihood:
        """For models like this one, on about so many `frames`; a lane spends some on `settling`."""
        own, rows = self.timed, self.timed.rows
        # The information needs some hundreds of lanes.
        points = np.count_nonzero(~np.isnan(own.block.values[:, 0]))
        body = settling * int(np.clip(points / 400 / settling, 1, 7))
        cut = stretches(own.block, rows * LONGEST_GAP, rows * body, rows * settling, 0)
        count = max(int(frames * rows / cut.own.sum() * cut.own.shape[1]), 200)
        cut = cut.take(np.unique(np.linspace(0, cut.own.shape[1] - 1, count).astype(int)))
        lanes = own.lanes(cut, prior, model.observation)
        # The first frames tell of the prior rather than of the model.
        earlier = np.cumsum(~np.isnan(lanes.frames[:, 0]), axis=0) - 1
        lanes = lanes._replace(scored=lanes.scored & (earlier >= len(self.angles) // self.seen))
        settings = prior.narrowed, self.angles_of(prior), slots, force, substeps, rows
        return FilterLikelihood(lanes, own.folds_of(cut), *settings)

    def lanes(self, cut: Stretches, prior: Prior, observation: Observation) -> Lanes:
        frames = cut.of(self.block.values)
        origins = prior.origins(frames[0], observation, self.angles_of(prior))
        return Lanes(frames, cut.own, self.frames[cut.rows[0]], origins)

    def angles_of(self, prior: Prior) -> Bool[np.ndarray, " _z"]:
        """With its hidden coordinates, which are none."""
        return np.pad(self.angles, (len(prior.mean) - len(self.angles), 0))

    def folds_of(self, cut: Stretches) -> Int[np.ndarray, " lanes"]:
        middles = cut.own.argmax(axis=0) + cut.own.sum(axis=0) // 2
        return self.folds[cut.rows[middles, np.arange(len(middles))]]
