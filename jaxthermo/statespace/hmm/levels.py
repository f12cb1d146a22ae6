"""The levels of a raw trace, such as a force, a current or a FRET efficiency.

The signal relaxes towards the level of a hidden Markov state, with Gaussian innovations. That
covers white noise, a low-pass filter, and a bead that takes time to follow its molecule. A frame
that holds a jump may show anything between its two levels, as a camera's does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float
from scipy import special

from jaxthermo._errors import InputError
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.statespace.hmm import forward

_MOST_LEVELS, _SEARCHED, _FEWEST, _CHUNK = 8, 2**16, 50, 2**19
# A level must stand so many sd from the next, last so many frames, and gain this much by frame.
_APART, _SHORTEST, _LEAST_GAIN = 1.5, 2.0, 1e-3
_FEWEST_VISITS, _MERGED_GAIN = 3, 0.01
# The density, against a level's peak, below which a sample is a spike and tells nothing.
_SPIKE = 1e-7

ByPair = Float[np.ndarray, "rows pair"]
ByLevel = Float[np.ndarray, " level"]


class Trace(NamedTuple):
    """Samples, each with the one before it, and whether that one is its neighbour in time."""

    now: Float[np.ndarray, " rows"]
    before: Float[np.ndarray, " rows"]
    follows: Bool[np.ndarray, " rows"]

    @classmethod
    def of(cls, data: Trajectories) -> "Trace":
        values, follows = data.values[:, 0].astype(float), np.diff(data.frames, prepend=0) == 1
        follows[data.offsets[:-1]] = False
        return cls(values, np.roll(values, 1), follows)


class Levels(NamedTuple):
    """A model of the trace.

    Attributes:
        memory: The share of its distance from the level that the signal keeps in a frame.
        blur: The chance that a jump falls within an exposure.
    """

    means: ByLevel
    innovation_sds: ByLevel
    memory: float
    blur: float
    transitions: Float[np.ndarray, "level level"]

    @property
    def noises(self) -> ByLevel:
        """The spread of the signal about each level."""
        return self.innovation_sds / np.sqrt(1 - self.memory**2)

    @property
    def contrast(self) -> float:
        """The distance between the closest levels, in units of their noise."""
        return float((2 * np.diff(self.means) / (self.noises[1:] + self.noises[:-1])).min())

    @property
    def labels(self) -> tuple[str, ...]:
        places = max(1 - int(np.floor(np.log10(np.diff(self.means).min()))), 0)
        return tuple(f"{round(mean, places) + 0:.10g}" for mean in self.means)

    def states(self, data: Trajectories, seed: int) -> Trajectories:
        """One draw from the posterior, which unlike the likeliest sequence keeps brief dwells."""
        trace, drawn = Trace.of(data), []
        for first in range(0, len(trace.now), _CHUNK):
            part = Trace(*(own[first : first + _CHUNK] for own in trace))
            transitions, kinds = self._chain, 1 * part.follows
            sharp, blurred, spike = self._evidence(part)
            beliefs = forward.filtered(sharp + blurred + spike, transitions, kinds)[0]
            drawn.append(forward.drawn(beliefs, transitions, kinds, seed + first) % len(self.means))
        return replace(data, values=np.concatenate(drawn)[:, None], labels=self.labels)

    @property
    def _chain(self) -> Float[np.ndarray, "2 pair pair"]:
        """Over the pairs of a frame's first and last level: at a start, and from a neighbour."""
        size, same = len(self.means), np.eye(len(self.means))
        onward = np.tile((same[:, :, None] * self.transitions).reshape(size, -1), (size, 1))
        return np.stack([0 * onward + same.ravel() / size, onward])

    def _evidence(self, trace: Trace) -> tuple[ByPair, ByPair, float]:
        """Each sample's density, times the least innovation sd: if sharp, blurred, or a spike."""
        size, follows, unit = len(self.means), trace.follows[:, None], self.innovation_sds.min()
        expected = self.means + follows * self.memory * (trace.before[:, None] - self.means)
        widths = np.where(follows, self.innovation_sds, self.noises)
        scores = ((trace.now[:, None] - expected) / widths).astype(np.float32)
        sharp = np.exp(-(scores**2).clip(max=80) / 2) / (widths / unit).astype(np.float32)
        below, jumps = special.ndtr(scores), 1 - np.eye(size, dtype=np.float32)
        spans = (1 - self.memory) * np.abs(self.means - self.means[:, None]) + 1e-3 * unit
        gain = (self.blur * np.sqrt(2 * np.pi) * unit / spans).astype(np.float32)
        blurred = np.abs(below[:, :, None] - below[:, None]) * gain
        parts = (
            part.reshape(len(scores), -1)
            for part in (sharp[:, None] * (1 - self.blur * jumps), blurred)
        )
        return next(parts), next(parts), _SPIKE * unit / self.innovation_sds.max()

    def _improved(self, trace: Trace) -> tuple[float, "Levels"]:
        """Its log likelihood, and one step of Baum and Welch's algorithm."""
        (sharp, blurred, spike), size = self._evidence(trace), len(self.means)
        evidence, kinds = sharp + blurred + spike, 1 * trace.follows
        beliefs, value = forward.filtered(evidence, self._chain, kinds)
        pairs = forward.smoothed(beliefs, self._chain, kinds) * trace.follows[:, None]
        jumps = pairs.sum(axis=0, dtype=float).reshape(size, size) + 0.01
        blur = (pairs * blurred / evidence).sum(dtype=float) / (jumps.sum() - np.trace(jumps) + 1)
        chances = (pairs * sharp / evidence)[:, :: size + 1].astype(float)
        counts = chances.sum(axis=0) + 1e-9
        now, before = (own @ chances / counts for own in trace[:2])
        late, early = trace.now[:, None] - now, trace.before[:, None] - before
        weighted, floor = chances * early / self.innovation_sds**2, 1e-4 * trace.now.std()
        memory = np.clip((weighted * late).sum() / ((weighted * early).sum() + 1e-9), 0, 0.999)
        innovation_sds = (
            np.sqrt((chances * (late - memory * early) ** 2).sum(axis=0) / counts) + floor
        )
        means = (now - memory * before) / (1 - memory)
        order, transitions = np.argsort(means), jumps / jumps.sum(axis=1, keepdims=True)
        better = (
            means[order],
            innovation_sds[order],
            float(memory),
            float(blur),
            transitions[np.ix_(order, order)],
        )
        return value - len(kinds) * np.log(self.innovation_sds.min()), Levels(*better)


def find_levels(data: Trajectories) -> Levels:
    """As many as the trace surely shows."""
    trace = Trace(*(_spread_out(part) for part in Trace.of(data)))
    count, (value, best) = len(trace.now), _fitted(trace, 1)
    highest, misses = value, 0
    for size in range(2, _MOST_LEVELS + 1 if count >= _FEWEST else 0):
        own, found = _fitted(trace, size)
        penalty = (size**2 - len(best.means) ** 2 + 2) * np.log(count) / 2 + _LEAST_GAIN * count
        nearest = np.abs(trace.now[:, None] - found.means).argmin(axis=1)
        exits = 1 - found.transitions.diagonal()
        visits = np.bincount(nearest, minlength=size) * exits
        lasting = exits.max() < 1 / _SHORTEST and visits.sum() > _FEWEST_VISITS * size
        if own > value + penalty and lasting and found.contrast > _APART:
            value, best, misses = own, found, 0
        # Too few levels each span several true ones, and are unclear though they gain much.
        elif (misses := misses + (own < highest + _MERGED_GAIN * count)) == 2:
            break
        highest = max(highest, own)
    if len(best.means) == 1:
        raise InputError(
            "These are not whole numbers or labels, and as a raw trace they show no levels. If the "
            "noise hides them, average over more time; if the motion is continuous, fit it as "
            "overdamped."
        )
    return best


def _spread_out(rows: np.ndarray) -> np.ndarray:
    """Stretches from all over a long record. The first flag of each is cleared."""
    if len(rows) <= _SEARCHED:
        return rows
    starts = np.linspace(0, len(rows) - _SEARCHED // 64, 64).astype(int)
    some = rows[starts[:, None] + np.arange(_SEARCHED // 64)]
    if some.dtype == bool:
        some[:, 0] = False
    return some.ravel()


def _fitted(trace: Trace, size: int) -> tuple[float, Levels]:
    """From levels that are even in the signal's range, or in its share of the time."""
    calm, shares = scipy.ndimage.median_filter(trace.now, 5), (np.arange(size) + 0.5) / size
    low, high = np.quantile(calm, [0.005, 0.995])
    starts = np.linspace(low, high, size), np.quantile(calm, shares)
    innovation_sds = np.full(size, trace.now.std() / size / 1.5 + 1e-300)
    transitions = 0.95 * np.eye(size) + 0.05 / size
    trials = (
        _baum_welch(trace, Levels(means, innovation_sds, 0.0, 0.5, transitions), 6)
        for means in starts
    )
    return _baum_welch(trace, max(trials, key=lambda trial: trial[0])[1], 40)


def _baum_welch(trace: Trace, levels: Levels, rounds: int) -> tuple[float, Levels]:
    value = -np.inf
    for _ in range(rounds):
        before, (value, levels) = value, levels._improved(trace)
        if value < before + 0.2 + 1e-5 * len(trace.now):
            break
    return value, levels
