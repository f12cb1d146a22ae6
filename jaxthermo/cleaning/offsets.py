"""Tell whether a track is displaced after a leap, and by how much.

A tracker may go on with an offset, or may have found a true position again. The drift tells which:
it depends on the true position, and so explains the steps best once the offset is taken off.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxthermo.cleaning.breaks import Offsets, latest
from jaxthermo.cleaning.leaps import Leaps
from jaxthermo.data.excerpt import ByCoordinate, Excerpt, Vectors, differences
from jaxthermo.data.layout import WINDOW, has_ensemble

# A difference of log likelihood that counts as sure.
_SURE = 6.0
_MOST_SWEEPS = 8
_UNSEEN = 8.0
_MOST_CURVED = 8

Covariance = Float[np.ndarray, "dim dim"]
Columns = Float[np.ndarray, "points _columns"]


class _Increments(NamedTuple):
    """Increments in standard deviations, sorted by the leap that they follow.

    Attributes:
        x: Where each began, in the same units.
        clock: Functions of time by which the drift may change.
        speeds: The step before, if there is inertia.
    """

    values: Vectors
    x: Vectors
    clock: Columns
    speeds: Columns
    leap: Int[np.ndarray, " points"]

    def after(self, first: int, stop: int) -> "_Increments":
        """Those that follow these leaps; −1 stands for the start of a track."""
        return _Increments(
            *(part[slice(*np.searchsorted(self.leap, [first, stop]))] for part in self)
        )


class _Drift(NamedTuple):
    """A regression of the increments on position."""

    centre: ByCoordinate
    gain: ByCoordinate
    periodic: Bool[np.ndarray, " dim"]
    weights: Float[np.ndarray, "features dim"]

    @classmethod
    def of(
        cls, increments: _Increments, offsets: Offsets, period: ByCoordinate
    ) -> tuple["_Drift", float]:
        """The best one with these offsets taken off, and its negative log likelihood."""
        x = increments.x - np.pad(offsets, ((0, 1), (0, 0)))[increments.leap]
        gain = 1 / np.where(period > 0, period / (2 * np.pi), x.std(axis=0) + 1)
        drift = cls(x.mean(axis=0), gain, period > 0, np.empty(0))
        design = drift.features(increments, x)
        weights = np.linalg.lstsq(design.T @ design, design.T @ increments.values, rcond=1e-12)[0]
        return drift._replace(weights=weights), (
            (increments.values - design @ weights) ** 2
        ).sum() / 2

    def features(self, increments: _Increments, x: Vectors) -> Columns:
        z = (x - self.centre) * self.gain
        y, angles = z[:, ~self.periodic], z[:, self.periodic]
        linear = np.hstack([np.ones((len(z), 1)), y, np.cos(angles), np.sin(angles)])
        columns = [
            linear,
            increments.speeds,
            *(linear * power[:, None] for power in increments.clock.T),
        ]
        if z.shape[1] <= _MOST_CURVED:
            columns += [y * y, y * y * y, np.cos(2 * angles), np.sin(2 * angles)]
        return np.hstack(columns)

    def errors(self, increments: _Increments, offset: ByCoordinate) -> Float[np.ndarray, " values"]:
        return (
            increments.values - self.features(increments, increments.x - offset) @ self.weights
        ).ravel()

    def cost(self, increments: _Increments, offset: ByCoordinate) -> float:
        return float(np.square(self.errors(increments, offset)).sum() / 2)


class _Belief(NamedTuple):
    """An offset, its covariance, and the negative log likelihood of it and of its increments."""

    offset: ByCoordinate
    doubt: Covariance
    cost: float


def find_offsets(
    excerpt: Excerpt, leaps: Leaps, scale: ByCoordinate, order: int, displaced: bool | None
) -> tuple[Offsets, bool]:
    """The offset after each leap, and whether leaps displace a track as a rule.

    `excerpt` is of the broken tracks. The rule is found from the data if `displaced` is None.
    """
    increments, period = _increments(excerpt, leaps, scale, order), excerpt.period / scale
    leaps, none = leaps._replace(jumps=leaps.jumps / scale), np.zeros_like(leaps.jumps)
    totals = np.cumsum(leaps.jumps, axis=0)
    joined = totals - (totals - leaps.jumps)[np.searchsorted(leaps.tracks, leaps.tracks)]
    if len(increments.x) < 20 * len(scale):
        return (joined if displaced else none) * scale, bool(displaced)
    drift, cost = min(
        (_Drift.of(increments, one, period) for one in (joined, none)), key=itemgetter(1)
    )
    if displaced is None:
        # Where the drift cannot tell, position hardly matters, and a joined track is the likelier.
        displaced = bool(_sweep(increments, leaps, drift, 0.0)[1] > -1.5 * _SURE)
    for _ in range(_MOST_SWEEPS):
        offsets = _sweep(increments, leaps, drift, -_SURE if displaced else 2 * _SURE)[0]
        earlier, (drift, cost) = cost, _Drift.of(increments, offsets, period)
        if abs(earlier - cost) < 1:
            break
    return offsets * scale * leaps.jumps.any(axis=0), displaced


def _increments(excerpt: Excerpt, leaps: Leaps, scale: ByCoordinate, order: int) -> _Increments:
    x = excerpt.positions[:, : WINDOW + order].astype(float)
    values = differences(x, excerpt.period, order) / scale
    row, frame = np.nonzero(~np.isnan(values[..., 0]))
    times = excerpt.starts[row] + frame
    leap = latest(leaps, excerpt.survey, excerpt.tracks[row], times)
    t = (times - times.min(initial=2**62)) / max(np.ptp(excerpt.starts) + WINDOW, 1) * 2 - 1
    increments = _Increments(
        values[row, frame],
        x[row, frame + order - 1] / scale,
        t[:, None] ** np.arange(1, 4 if has_ensemble(excerpt.survey.counts) else 1)[None],
        (differences(x, excerpt.period)[row, frame] / scale)[:, : len(scale) * (order - 1)],
        leap,
    )
    return _Increments(*(part[np.argsort(leap, kind="stable")] for part in increments))


def _sweep(
    increments: _Increments, leaps: Leaps, drift: _Drift, needed: float
) -> tuple[Offsets, float]:
    """The offsets that gain the `needed` likelihood, and the evidence for offsets as a rule.

    A Kalman filter along each track: a leap hides true increments, whose errors would add up.
    """
    offsets, eye = np.zeros_like(leaps.jumps), np.eye(leaps.jumps.shape[1])
    ends = np.searchsorted(leaps.tracks, leaps.tracks, side="right")
    lasting = np.flatnonzero(leaps.jumps.any(axis=1))
    drift = _anchored(drift, increments.after(-1, 0), np.bincount(leaps.tracks[lasting]).max())
    doubt, track, evidence = 0 * eye, -1, 0.0
    for leap, stop in zip(lasting.tolist(), np.r_[lasting[1:], len(ends)], strict=True):
        stop = min(stop, ends[leap])
        own = increments.after(leap, stop)
        offset, doubt = (offsets[leap - 1], doubt) if leaps.tracks[leap] == track else (0, 0 * eye)
        guess, track = offset + leaps.jumps[leap], leaps.tracks[leap]
        doubt = doubt + eye * (leaps.afters[leap] - leaps.befores[leap])
        as_recorded = drift.cost(own, 0 * guess)
        gain, best = as_recorded - drift.cost(own, guess), _updated(own, drift, guess, doubt)
        if guess @ np.linalg.solve(doubt, guess) < 9 + 2 * len(eye):
            # The track has come back, unless the drift says otherwise.
            displaced = gain > _SURE / 2 + max(needed, 0)
        else:
            displaced = (as_recorded - best.cost if needed < 0 else gain) > needed
            evidence += np.clip(gain, -_SURE, _SURE)
        offsets[leap:stop], doubt = best.offset * displaced, best.doubt * displaced
    return offsets, evidence


def _anchored(drift: _Drift, sound: _Increments, leaps: int) -> _Drift:
    """Moved to fit the steps before any leap, if the errors of so many `leaps` surely misled it."""
    none = np.zeros(len(drift.centre))
    move = _updated(sound, drift, none, leaps * np.eye(len(none))).offset
    sure = drift.cost(sound, none) - drift.cost(sound, move) > _SURE + len(none)
    return drift._replace(centre=drift.centre + move * sure)


def _updated(
    increments: _Increments, drift: _Drift, guess: ByCoordinate, doubt: Covariance
) -> _Belief:
    """Once the increments that follow are known too."""
    eye, errors = np.eye(len(guess)), drift.errors(increments, guess)
    if len(eye) > _MOST_CURVED:
        return _Belief(guess, doubt, errors @ errors / 2)
    slopes = np.stack([drift.errors(increments, guess + step) - errors for step in eye])
    options = []
    # A leap that was too small to see leaves the guess further off than it should be.
    for prior, penalty in ((doubt, 0.0), (doubt + _UNSEEN**2 * eye, _SURE)):
        posterior = np.linalg.inv(np.linalg.inv(prior) + slopes @ slopes.T)
        move = posterior @ slopes @ errors
        cost = drift.cost(increments, guess - move) + move @ np.linalg.solve(prior, move) / 2
        options.append(_Belief(guess - move, posterior, cost + penalty))
    return min(options, key=lambda option: option.cost)
