"""A record as the likelihoods take it: as sums over windows, or as stretches for the filter."""

from collections.abc import Iterator
from dataclasses import dataclass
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
from jaxthermo.likelihood.hidden.filter import Lanes
from jaxthermo.likelihood.hidden.windows import WindowSums

# Gaps of more frames than this part a track.
GAP = 6
_WINDOW_FRAMES, _WINDOW_VALUES, _SHORTEST_WINDOW = 32, 128, 5
_BURN_IN, _SCORED, _FEWEST_LANES = 8, 56, 400
# Beyond so many times a step's variance, a prior is moved near the first frame.
_WIDEST_PRIOR = 100.0


class Prior(NamedTuple):
    """Of z where a stretch begins. `reach` is how far from the first frame it can lie."""

    mean: Float[np.ndarray, " z"]
    covariance: Float[np.ndarray, "z z"]
    reach: Float[np.ndarray, " z"]

    @property
    def narrowed(self) -> Float[np.ndarray, "z z"]:
        return np.linalg.inv(np.linalg.inv(self.covariance) + np.diag(self.reach**-2))

    def starts(self, first: Float[np.ndarray, "seen lanes"], angles: np.ndarray) -> np.ndarray:
        """The mean once the first frame has narrowed the prior, which keeps its slope there."""
        near = np.r_[first, np.tile(self.mean[len(first) :, None], first.shape[1])]
        apart = np.where(angles[:, None], 0, self.mean[:, None] - near)
        return near + self.narrowed @ np.linalg.solve(self.covariance, apart)


@dataclass(frozen=True, eq=False)
class Record:
    """Frames in standard units, each row in one of the `folds`.

    Attributes:
        angles: Which coordinates of z have a period, of 2π.
        noisy: How many of them, at the end, get kicks.
        origin: The frame at which a schedule begins.
        rows: To each frame.
        finer: If times are uneven, the same points with several rows to the frame.
    """

    block: Block
    folds: Int[np.ndarray, " rows"]
    angles: Bool[np.ndarray, " z"]
    noisy: int
    origin: int
    rows: int = 1
    finer: "Record | None" = None

    @property
    def timed(self) -> "Record":
        """What the filter reads."""
        return self.finer or self

    @property
    def inertial(self) -> bool:
        return len(self.angles) > self.noisy

    @property
    def seen(self) -> int:
        return self.block.values.shape[1]

    @cached_property
    def frames(self) -> Int[np.ndarray, " rows"]:
        """In rows."""
        return places(self.block)[1] - self.origin * self.rows

    @cached_property
    def window_frames(self) -> int:
        """The length of whole windows that would hold most of the frames, or 0."""
        wanted = min(_WINDOW_FRAMES * (1 + self.inertial), max(_WINDOW_VALUES // self.seen, 10))
        ends = pieces(self.block, 0)
        length, gappy = covering(ends, wanted, 0.7), covering(pieces(self.block, GAP), wanted, 0.7)
        return length if length >= max(_SHORTEST_WINDOW, gappy / 2) and not self.finer else 0

    def window_sums(self) -> WindowSums | None:
        """Where gaps leave too few whole windows they are bridged, which will do for a start."""
        ends = pieces(self.block, 0 if self.window_frames else GAP)
        length = self.window_frames or covering(ends, 16, 0.7)
        starts = windows(ends, length, max(length // 4, 1))
        if length < _SHORTEST_WINDOW or len(starts) < 8 * len(self.angles):
            return None
        values, size = bridged(self.block.values), length * self.seen
        products, totals = np.zeros((FOLDS, size, size)), np.zeros((FOLDS, size))
        folds, centre = self.folds[starts], None
        for fold in np.unique(folds):
            for some in np.array_split(starts[folds == fold], (folds == fold).sum() // 8192 + 1):
                cut = self._wrapped(values[some + np.arange(length)[:, None]].mT)
                cut = cut.reshape(size, -1)
                centre = cut.mean(axis=1) if centre is None else centre
                cut -= centre[:, None]
                products[fold] += cut @ cut.T
                totals[fold] += cut.sum(axis=1)
        counts, mean = np.bincount(folds, minlength=FOLDS), totals.sum(axis=0) / len(starts)
        cross = (totals - counts[:, None] * mean / 2)[:, :, None] * mean
        sizes = ends[1] - ends[0] + 1
        once = min(sizes[sizes >= length].sum() / (length * len(starts)), 1)
        return WindowSums(once * (products - cross - cross.mT), once * counts, length)

    def states(self, most: int = 50_000) -> tuple[Int[np.ndarray, " _"], np.ndarray, np.ndarray]:
        """Rows spread over the record, rough values of z there, and their changes in a frame."""
        span = 2 if self.seen < len(self.angles) else 1
        rows = windows(pieces(self.block, GAP), span + 1, 1)
        rows = rows[:: len(rows) // most + 1]
        values = bridged(self.block.values)
        now, later, last = (values[rows + n] for n in (0, 1, span))
        if self.seen < len(self.angles):
            now, later = (np.c_[(a + b) / 2, b - a] for a, b in ((now, later), (later, last)))
        return rows, now, later - now

    def prior(self, steady: bool, noise: Float[np.ndarray, " seen"]) -> Prior:
        """From all frames, or from the first of a transient; less what the noise adds."""
        rows, z, changes = self.states(10**9 if not steady else 50_000)
        early = self.frames[rows] <= self.frames[rows].min()
        z = z if steady or early.sum() < 4 * z.shape[1] else z[early]
        covariance = np.atleast_2d(np.cov(z.T))
        blurred = noise if len(noise) == z.shape[1] else np.r_[noise / 2, 2 * noise]
        reach = np.sqrt(_WIDEST_PRIOR * (changes**2).mean(axis=0))
        floor = (0.01 * np.diag(covariance) + 1e-6 * reach**2) ** 0.5
        levels, axes = np.linalg.eigh((covariance - np.diag(blurred)) / np.outer(floor, floor))
        covariance = axes * levels.clip(1) @ axes.T * np.outer(floor, floor)
        covariance = np.where(
            self.angles | self.angles[:, None], 1e2 * np.eye(len(floor)), covariance
        )
        return Prior(
            z.mean(axis=0), covariance, np.where(np.arange(len(floor)) < self.seen, reach, np.inf)
        )

    def scored(self, prior: Prior, frames: float) -> tuple[Lanes, Int[np.ndarray, " lanes"]]:
        """Stretches that hold about so many frames, and their folds."""
        total = min(frames, float((~np.isnan(self.block.values[:, 0])).sum()))
        body = int(np.clip(total / _FEWEST_LANES, _BURN_IN, _SCORED))
        cut = stretches(self.block, *(self.rows * n for n in (GAP, body, _BURN_IN, 0)))
        count = int(
            np.clip(frames * self.rows / cut.own.sum() * cut.own.shape[1], _FEWEST_LANES / 2, None)
        )
        cut = cut.take(np.unique(np.linspace(0, cut.own.shape[1] - 1, count).astype(int)))
        lanes = self.lanes(cut, prior)[0]
        # The first frames tell of the prior rather than of the model.
        earlier = np.cumsum(~np.isnan(lanes.frames[:, 0]), axis=0) - 1
        scored = lanes.scored & (earlier >= len(self.angles) // self.seen)
        return lanes._replace(scored=scored), self.folds_of(cut)

    def lanes(self, cut: Stretches, prior: Prior) -> tuple[Lanes, Float[np.ndarray, "seen lanes"]]:
        """With the whole turns that were taken off the angles."""
        whole = cut.of(self.block.values)
        frames = self._wrapped(whole)
        starts = prior.starts(frames[0], self.angles)
        return Lanes(frames, cut.own, self.frames[cut.rows[0]], starts), whole[0] - frames[0]

    def folds_of(self, cut: Stretches) -> Int[np.ndarray, " lanes"]:
        middles = cut.own.argmax(axis=0) + cut.own.sum(axis=0) // 2
        return self.folds[cut.rows[middles, np.arange(len(middles))]]

    def _wrapped(self, frames: Float[np.ndarray, "frame seen lanes"]) -> np.ndarray:
        turns = np.floor(frames[0] / (2 * np.pi)) * self.angles[: self.seen, None]
        return frames - 2 * np.pi * turns


def batches(count: int, values: int) -> Iterator[slice]:
    """Of lanes with so many values on the tape each, such that a tape stays near 200 MB."""
    parts = -(-count // int(np.clip(2.5e7 // values, 32, 1024)))
    return (slice(count * part // parts, count * (part + 1) // parts) for part in range(parts))
