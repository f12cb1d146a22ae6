"""Test the model's assumptions on a sample: white noise, of one strength, seen without error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.data.layout import WINDOW
from jaxthermo.inference.study import Study

# Standard errors that count as sure; more coordinates give chance more tries.
_SURE = 4.0
_PARTS = 5
_MOST_AXES = 12
# Exact velocities from positions leave this correlation between successive kicks.
_AVERAGED_CORRELATION = 0.25


@dataclass(frozen=True, eq=False)
class Residuals:
    """Arrays `(coordinate, frame, row)` of the noisy coordinates' steps, zero where missing.

    Attributes:
        steps: The increments.
        kicks: The increments less what a regression on the state predicts.
        present: `(frame, row)` 1 where a step was seen.
    """

    study: Study
    steps: np.ndarray
    kicks: np.ndarray
    present: np.ndarray

    @cached_property
    def correlations(self) -> tuple[np.ndarray, np.ndarray]:
        """`(lag, coordinate)` correlations of the kicks at lags 1 to 3, and their errors."""
        return self._correlations(self.kicks)

    def _correlations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Rare huge steps would swamp the errors; a Gaussian hardly notices this cap.
        cap = (4 * np.abs(values).sum(axis=(1, 2)) / self.present.sum())[:, None, None]
        capped = values.clip(-cap, cap)
        found = [
            self._mean(capped[:, :WINDOW] * capped[:, lag : lag + WINDOW], (0, lag))
            for lag in range(4)
        ]
        means, errors = np.array(found).swapaxes(0, 1)
        power = np.maximum(means[0], 1e-300)
        return means[1:] / power, errors[1:] / power

    @cached_property
    def offset(self) -> tuple[np.ndarray, np.ndarray]:
        """Half the mean squared displacement extrapolated to lag 0, and its error.

        That is the variance of localisation noise, less D·exposure/3 for motion blur.
        """
        a, b, c = (self.steps[:, lag : lag + WINDOW] for lag in range(3))
        # The quadratic through lags 1 to 3, in a form with no squares of single steps.
        return self._mean(a * c - (a + c) * b / 2, (0, 1, 2))

    @property
    def _relaxation(self) -> np.ndarray:
        """From positions only, roughly the share of each velocity that is lost in a frame."""
        power = (self.kicks**2).sum(axis=(1, 2)) / self.present.sum()
        return 0.75 * power / self.study.sample().states[:, -len(power) :].var(axis=0)

    @property
    def threshold(self) -> float:
        """How many standard errors count as sure."""
        return float(np.sqrt(_SURE**2 + 2 * np.log(len(self.steps))))

    def require_noise(self) -> None:
        """Refuse data in which some direction gets no kicks, since D would be singular."""
        kicks = self.kicks.reshape(len(self.kicks), -1).astype(float)
        size = np.sqrt(np.einsum("ifr,ifr->i", self.steps, self.steps)) + 1e-30
        levels, axes = np.linalg.eigh(kicks @ kicks.T / np.outer(size, size))
        if levels[0] < 1e-7:
            involved = np.abs(axes[:, 0]) > 0.1 * np.abs(axes[:, 0]).max()
            raise InputError(
                "The diffusion matrix is singular: there is no noise along "
                f"{' combined with '.join(np.array(self.study.names)[involved][:5])}. Leave out "
                "coordinates that are fixed within tracks or that follow from the others."
            )

    def shows_measurement_error(self) -> bool:
        """Successive kicks are correlated, and the displacement has the offset that explains it.

        Coarse sampling alone gives only the offset, and a hidden slow force only the correlation.
        """
        (first, second, third), (error, _, _) = self.correlations
        offset, offset_error = self.offset
        correlated = np.abs(first) > np.maximum(self.threshold * error, 0.01)
        abrupt = np.abs(first - 2 * second + third) > np.abs(first) / 4
        explained = -np.sign(first) * offset > 2 * offset_error
        return bool((correlated & abrupt & explained & (first < 0.3)).any())

    def noise_dominates(self) -> bool:
        """Whether localisation noise makes much of some coordinate's steps."""
        first, error = (part[0] for part in self.correlations)
        return bool((first < -np.maximum(self.threshold * error, 0.2)).any())

    def noise_warnings(self, corrected: bool) -> list[str]:
        """Say where measurement error matters, or kicks have memory."""
        (first, *later), (error, *later_errors) = self.correlations
        positions_only, texts = self.study.stream.positions_only, []
        # Velocities that relax in few frames lower that correlation, and spread it to later lags.
        pace = np.minimum(self._relaxation, 0.6) * positions_only
        excess = first - (_AVERAGED_CORRELATION - pace / 3) * positions_only
        sure = np.abs(excess) > self.threshold * error
        if positions_only:
            # Noise passes for friction in the regression, so the raw steps are tested as well.
            raw, raw_error = (part[0] for part in self._correlations(self.steps))
            if (sure & (excess < -0.03 - 0.15 * pace) | (raw + 2 * raw_error < -0.2)).any():
                return [
                    "Localisation noise dominates the accelerations, or the motion has no inertia "
                    f"at this time step (successive ones correlate by {raw.min():.2f}, not about "
                    "0.25), so D, the damping and the entropy are not reliable. Keep only every "
                    "n-th frame (--every), or fit as overdamped."
                ]
        if corrected and self.noise_dominates():
            texts.append(
                "Localisation noise dominates the steps. It was corrected for, at the price of "
                "wider errors, and it still blurs the entropy of each single path."
            )
        if not (corrected or positions_only) and self.shows_measurement_error():
            texts.append(
                "The steps show localisation noise or motion blur that was not corrected for, so D "
                "and the entropy are biased; leave measurement_error unset, or record longer paths."
            )
        # Noise and blur distort the regression, which leaves a trace at later lags too.
        floor = 0.05 + pace / 2 + corrected * np.maximum(-0.25 * first, 0.6 * first)
        lasting = np.abs(later) > np.maximum(self.threshold * np.array(later_errors), floor)
        if lasting.any() or (sure & (excess > 0.3 - 0.15 * positions_only)).any():
            cure = "try underdamped dynamics" if self.study.rows.shape[2] == self.study.dim else ""
            texts.append(
                "The residuals are not white: the motion has memory, from inertia or hidden "
                "variables. The entropy describes only a memoryless model of these coordinates; "
                f"{cure or 'sample faster'}, or record more coordinates."
            )
            # What the persistent part leaves unexplained at lag 0 is uncorrelated jitter.
            jitter = 1 - np.maximum(first, 2 * later[0] - later[1])
            if cure and (lasting[0] & (later[0] > 0) & (jitter > 0.5)).any():
                texts.append(
                    f"The persistent motion lies under heavy noise: about {jitter.min():.0%} of a "
                    "step's variance is jitter, from localisation noise or thermal kicks, which "
                    "these frames cannot tell apart. An underdamped fit would need --every."
                )
        return texts

    def outlier_warnings(self) -> list[str]:
        """Say if a few huge steps carry much of the variance."""
        for name, kicks in zip(self.study.names, self.kicks, strict=True):
            squares = kicks[:WINDOW] ** 2
            typical = squares.sum() / self.present[:WINDOW].sum()
            huge = squares > 50 * typical
            if (share := squares[huge].sum() / (squares.sum() + 1e-30)) > 0.1:
                return [
                    f"A few huge steps of {name} carry {share:.0%} of its variance and dominate "
                    "the fit; look for tracking errors, and mark them NaN."
                ]
        return []

    def unevenness_warnings(self, corrected: bool) -> list[str]:
        """Say if the noise's strength depends on the state or on time."""
        a, b = self.steps[:, :WINDOW], self.steps[:, 1 : WINDOW + 1]
        both = self.present[:WINDOW] * self.present[1 : WINDOW + 1]
        # Coarse steps make the kicks uneven by themselves; a stencil that cancels this must agree.
        exact = b * (2 * a + b) if corrected else 2 * a * a - (a + b) ** 2 / 2
        squares = np.concatenate([self.kicks[:, :WINDOW] ** 2, exact]) * both
        squares = squares.reshape(len(squares), -1)
        study = self.study
        axes = {
            name: study.rows[:, :WINDOW, i].T for i, name in enumerate(study.names[:_MOST_AXES])
        }
        for axis, frequency in enumerate(study.stream.chart.frequencies[: len(axes)]):
            if frequency:
                axes[study.names[axis]] = axes[study.names[axis]] * frequency % (2 * np.pi)
        axes["time"] = study.row_starts[None, :] + np.arange(WINDOW)[:, None]
        for name, values in axes.items():
            ratio = self._spread_along(values.ravel(), squares, both.ravel())
            if ratio > 1.25:
                model = "Polynomial(0)" if name == "time" else "Radial()"
                return [
                    f"The noise's strength changes with {name}, by a factor of {ratio:.2g}, but D "
                    f"was held constant. Learn it with diffusion=jaxthermo.models.{model} "
                    f"(--diffusion {'polynomial:0' if name == 'time' else 'radial'})."
                ]
        return []

    def _spread_along(self, values: np.ndarray, squares: np.ndarray, seen: np.ndarray) -> float:
        """The largest sure ratio of variances between fifths of the data, in both estimates."""
        known = values[seen > 0][::7]
        if len(known) < 50:
            return 1.0
        cuts = np.quantile(known, np.arange(1, _PARTS) / _PARTS).astype(np.float32)
        above = np.r_[seen[None], (values[None, :] > cuts[:, None]) * seen].astype(np.float32)
        parts = -np.diff(above, axis=0, append=np.float32(0))
        counts = parts.sum(axis=1)
        parts, counts = parts[counts >= 30], counts[counts >= 30]
        means = squares @ parts.T / counts
        errors = np.sqrt(np.maximum(squares**2 @ parts.T / counts - means**2, 0) / counts)
        high, low = means.argmax(axis=1), means.argmin(axis=1)
        each = np.arange(len(means))
        gap, error = means[each, high] - means[each, low], errors[each, high] + errors[each, low]
        ratios = means[each, high] / np.maximum(means[each, low], 1e-3 * means[each, high] + 1e-300)
        return float(np.where(gap > self.threshold * error, ratios, 1).reshape(2, -1).min(0).max())

    def _mean(self, products: np.ndarray, lags: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Mean where the steps at `lags` were all seen, with the error from scatter among rows."""
        seen = np.prod([self.present[lag : lag + WINDOW] for lag in set(lags)], axis=0)
        sums, counts = (products * seen).sum(axis=1, dtype=float), seen.sum(axis=0, dtype=float)
        if np.count_nonzero(counts) < 8:
            return np.zeros(len(sums)), np.full(len(sums), np.inf)
        mean = sums.sum(axis=1) / counts.sum()
        return mean, np.sqrt(((sums - mean[:, None] * counts) ** 2).sum(axis=1)) / counts.sum()


def residuals(study: Study) -> Residuals:
    """Regress each step on simple functions of its state and time."""
    z = np.ascontiguousarray(study.rows.T)
    steps = np.diff(z[-study.dim :], axis=1)
    present = ~np.isnan(steps.sum(axis=0))
    steps, z = np.where(present, steps, 0), np.where(present, z[:, :-1], 0)
    sample = study.sample()
    frequency = sample.frequencies.astype(np.float32)[:, None, None]
    y = (z - sample.states.mean(axis=0)[:, None, None]) / (sample.states.std(axis=0) + 1e-30)[
        :, None, None
    ]
    y, angles = y[sample.frequencies == 0], (z * frequency)[sample.frequencies > 0]
    columns = [np.ones_like(z[:1]), y, np.cos(angles), np.sin(angles)]
    if not study.pooled:
        t = (study.row_starts[None, :] + np.arange(steps.shape[1])[:, None]).astype(np.float32)
        t = 2 * t[None] / t.max() - 1
        columns += [column * power for column in columns for power in (t, t * t)]
    if len(z) <= _MOST_AXES:
        columns += [y * y, y * y * y, np.cos(2 * angles), np.sin(2 * angles)]
    design = (np.concatenate(columns) * present).reshape(-1, present.size).astype(float)
    flat = steps.reshape(len(steps), -1)
    theta = np.linalg.lstsq(design @ design.T, design @ flat.T, rcond=1e-10)[0]
    kicks = (flat - theta.T @ design).astype(np.float32).reshape(steps.shape)
    return Residuals(study, steps, kicks, present.astype(np.float32))
