"""The residuals in a sample of the paths, which show whether the frames can be taken as exact."""

from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxthermo.data.layout import WINDOW
from jaxthermo.models.embedding import Sample, whitener
from jaxthermo.records.steps import unexplained

# Standard errors that count as sure; more coordinates give chance more tries.
_SURE = 4.0
# For all coordinates together: 1% of clean records then pay for a search of the instrument. A
# smaller correlation than the least moves D by under 3%.
_SUSPECT, _LEAST_CORRELATION = 2.6, 0.01

Steps = Float[np.ndarray, "dim _frames rows"]
Present = Float[np.ndarray, "_frames rows"]
# A mean, then its error.
Measured = Float[np.ndarray, "2 *lags dim"]


class Windows(NamedTuple):
    """Runs of states in standard units, NaN where missing, with their first frames and tracks."""

    states: Float[np.ndarray, "rows frames state"]
    starts: Int[np.ndarray, " rows"]
    tracks: Int[np.ndarray, " rows"]

    @property
    def present(self) -> Bool[np.ndarray, "rows frames"]:
        # NumPy reduces a short last axis slowly, but not in a product.
        flat = self.states.reshape(-1, self.states.shape[2])
        return ~np.isnan(flat @ np.ones(flat.shape[1], flat.dtype)).reshape(self.states.shape[:2])

    def typical(
        self, count: int
    ) -> tuple[Float[np.ndarray, "count state"], Float[np.ndarray, " count"]]:
        """Up to `count` states spread over the data, and their frames."""
        row, frame = np.nonzero(self.present[:, :WINDOW])
        chosen = np.random.default_rng(0).choice(len(row), min(count, len(row)), replace=False)
        row, frame = row[chosen], frame[chosen]
        return self.states[row, frame], (self.starts[row] + frame).astype(np.float32)

    def opening(self, count: int) -> Float[np.ndarray, "count state"]:
        """Up to `count` states of the first frame that has any."""
        row, frame = np.nonzero(self.present[:, :WINDOW])
        first = self.starts[row] + frame == (self.starts[row] + frame).min()
        return self.states[row[first][:count], frame[first][:count]]


@dataclass(frozen=True, eq=False)
class Residuals:
    """Steps of the noisy coordinates, zero where missing.

    Attributes:
        values: The steps less what a regression on the state predicts.
        fine: The same for a regression on smooth functions alone.
        present: 1 where a step was seen.
        correlations: Of the residuals, at lags 1 to 3.
        offset: Half the mean squared displacement, extrapolated to lag 0. That is the variance of
            localisation noise, less D·exposure/3 for motion blur.
        rugged: Whether the drift changes within a few steps, the reach of a correction for noise.
        drift_rate: How much of a step the drift turns or undoes within a frame.
    """

    steps: Steps
    values: Steps
    fine: Steps
    present: Present
    correlations: Measured
    offset: Measured
    rugged: bool
    drift_rate: float

    @property
    def threshold(self) -> float:
        """How many standard errors count as sure."""
        return float(np.sqrt(_SURE**2 + 2 * np.log(len(self.steps))))

    @cached_property
    def covariance(self) -> Float[np.ndarray, "dim dim"]:
        flat = self.values.reshape(len(self.values), -1)
        return (flat @ flat.T).astype(float) / self.present.sum()

    @property
    def pushes(self) -> float:
        """The mean of ΦᵀD⁻¹Φ per frame, for the drift that the regression found."""
        flat = (self.steps - self.fine).reshape(len(self.steps), -1)
        return float(
            2 * np.trace(np.linalg.solve(self.covariance, flat @ flat.T)) / self.present.sum()
        )

    @cached_property
    def white(self) -> Steps:
        """Each step once, with unit covariance."""
        return np.tensordot(whitener(self.covariance).astype("f4"), self.values[:, :WINDOW], 1)

    def lagged(self, lags: int, later: Steps | None = None) -> Float[np.ndarray, "2 lags dim dim"]:
        """The correlation of each residual with each earlier one, from lag 1 on; then its error.

        Something `later` in the residuals' units may take the first one's place.
        """
        sizes, seen = np.sqrt(self.covariance.diagonal()) + 1e-30, self.present[:WINDOW].ravel()
        first, second = (
            own[:, :WINDOW].reshape(len(sizes), -1)
            for own in (self.values if later is None else later, self.values)
        )
        shifts = self.present.shape[1] * np.arange(1, lags + 1)
        pairs = np.array([seen[n:] @ seen[:-n] for n in shifts]).clip(1)[:, None, None]
        means = (
            np.array([first[:, n:] @ second[:, :-n].T for n in shifts])
            / pairs
            / np.outer(sizes, sizes)
        )
        return np.stack([means, np.broadcast_to(pairs**-0.5, means.shape)])

    @cached_property
    def noiseless(self) -> Int[np.ndarray, " involved"]:
        """The coordinates of a direction that noise does not drive, if there is one."""
        residuals = self.values.reshape(len(self.values), -1).astype(float)
        size = np.sqrt(np.einsum("ifr,ifr->i", self.steps, self.steps)) + 1e-30
        levels, axes = np.linalg.eigh(residuals @ residuals.T / np.outer(size, size))
        involved = np.abs(axes[:, 0]) > 0.1 * np.abs(axes[:, 0]).max()
        return np.flatnonzero(involved & (levels[0] < 1e-7))

    def shows_measurement_error(self) -> bool:
        """Successive residuals correlate, and the displacement has the offset that explains it.

        Coarse sampling alone gives only the offset, and a hidden slow force only the correlation.
        """
        (first, second, third), (error, _, _) = self.correlations
        correlated = np.abs(first) > np.maximum(self.threshold * error, 0.01)
        # A correlation that lasts has a kink by chance, so there the kink must be sure.
        lasts = np.sign(first) * (second + third) / 2 > np.abs(first) / 4
        chance = np.where(lasts, self.threshold * np.sqrt(6) * error, 0)
        abrupt = np.abs(first - 2 * second + third) > np.maximum(np.abs(first) / 4, chance)
        explained = -np.sign(first) * self.offset[0] > 2 * self.offset[1]
        return bool((correlated & abrupt & explained & (first < 0.3)).any())

    def shows_flaws(self, expected: float) -> bool:
        """Whether they differ from exact frames', which correlate as `expected` at lag 1."""
        values, errors = self.correlations
        slack = 0.02 + (self.drift_rate / 3 if expected else 0)
        off = np.abs(values - [[expected], [0], [0]]) > np.maximum(self.threshold * errors, slack)
        # Noise and blur may nearly cancel, in every coordinate alike. Memory lasts beyond lag 1.
        first, second, _ = values.mean(axis=1)
        least = max(_SUSPECT * np.linalg.norm(errors[0]) / errors.shape[1], _LEAST_CORRELATION)
        faint = max(-first, first - 2 * max(second, 0)) > least
        # They do not cancel in what the drift turns from one coordinate into another.
        (means,), (errors,) = self.lagged(1)
        suspect = np.sqrt(2 * _SUSPECT**2 + 4 * np.log(max(comb(len(means), 2), 1))) * errors
        faint |= (abs(means - means.T) > np.maximum(suspect, 2 * _LEAST_CORRELATION)).any()
        return bool(off.any() or (not expected and (faint or self.shows_measurement_error())))

    def noise_dominates(self) -> bool:
        """Whether localisation noise makes much of some coordinate's steps."""
        first, error = self.correlations[:, 0]
        return bool((first < -np.maximum(self.threshold * error, 0.2)).any())


def residuals(
    windows: Windows, sample: Sample, dim: int, steady: bool, drift: Steps | float = 0.0
) -> Residuals:
    """Regress each step, less any known `drift`, on simple functions of its state and time."""
    z = np.ascontiguousarray(windows.states.T)
    steps = np.diff(z[-dim:], axis=1)
    present = ~np.isnan(steps.sum(axis=0))
    steps = np.where(present, steps, 0)
    # Windows overlap, and a repeated step must count once.
    frame, row = np.nonzero(present)
    times = windows.starts[row] + frame
    order = np.lexsort((windows.tracks[row], times))
    frame, row, times = frame[order], row[order], times[order]
    new = (np.diff(times, prepend=times[0] - 1) != 0) | (
        np.diff(windows.tracks[row], prepend=-1) != 0
    )
    once = np.s_[:, frame[new], row[new]]
    *parts, rugged = unexplained(
        (steps - drift)[once], z[once], sample, None if steady else times[new]
    )
    # A missing step reads a last column of zeros.
    places = np.full(present.shape, -1)
    places[frame, row] = np.cumsum(new) - 1
    values, pushes, fine = (
        np.pad(np.asarray(own, steps.dtype), ((0, 0), (0, 1))).take(places, axis=1) for own in parts
    )
    seen = present.astype(np.float32)
    pushes += drift * seen
    both = seen[1:] * seen[:-1]
    turned, moved = (
        (part**2 * both).sum(axis=(1, 2)) for part in (np.diff(pushes, axis=1), steps[:, :-1])
    )
    drift_rate = float(np.sqrt(turned / (moved + 1e-30)).max())
    a, b, c = (steps[:, lag : lag + WINDOW] for lag in range(3))
    # The quadratic through lags 1 to 3, in a form with no squares of single steps.
    offset = _mean(a * c - (a + c) * b / 2, seen, (0, 1, 2))
    return Residuals(
        steps, values, fine, seen, correlations(values, seen), offset, rugged, drift_rate
    )


def correlations(values: Steps, present: Present) -> Measured:
    """At lags 1 to 3."""
    # Rare huge steps would swamp the errors; a Gaussian hardly notices this cap.
    cap = (4 * np.abs(values).sum(axis=(1, 2)) / present.sum())[:, None, None]
    capped = values.clip(-cap, cap)
    products = (capped[:, :WINDOW] * capped[:, lag : lag + WINDOW] for lag in range(4))
    found = np.stack([_mean(one, present, (0, lag)) for lag, one in enumerate(products)], axis=1)
    return found[:, 1:] / np.maximum(found[0, 0], 1e-300)


def _mean(products: Steps, present: Present, lags: tuple[int, ...]) -> Measured:
    """Mean where the steps at `lags` were all seen, with the error from scatter among rows."""
    seen = np.prod([present[lag : lag + WINDOW] for lag in set(lags)], axis=0)
    sums, counts = (products * seen).sum(axis=1, dtype=float), seen.sum(axis=0, dtype=float)
    if np.count_nonzero(counts) < 8:
        return np.stack([np.zeros(len(sums)), np.full(len(sums), np.inf)])
    mean = sums.sum(axis=1) / counts.sum()
    error = np.sqrt(((sums - mean[:, None] * counts) ** 2).sum(axis=1)) / counts.sum()
    return np.stack([mean, error])
