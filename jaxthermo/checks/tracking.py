"""Checks of what tracking software did to the paths."""

import numpy as np

from jaxthermo.checks.base import Sentences, warning
from jaxthermo.checks.symptoms import IN_THE_RESIDUALS, IN_THE_RESULT
from jaxthermo.cleaning.mending import Flaws
from jaxthermo.data.layout import WINDOW
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.records.residuals import Residuals


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _account(flaws: Flaws) -> str:
    """All that was mended, in a sentence with a space after it."""
    fills, done = flaws.rules.fills, []
    if rule := flaws.rules.leaps:
        done.append(
            f"cut {_count(flaws.leaps, 'leap')} of over {rule.least:.0f} standard deviations"
            + f", and took off the offset that {flaws.shifted:,} of them left" * (flaws.shifted > 0)
        )
    if any(fills):
        ways = ["by holding the last frame"] * bool(fills.held)
        ways += ["by interpolating straight lines"] * bool(fills.straight)
        done.append(
            f"left out {_count(flaws.filled, 'point')} where gaps were filled {' or '.join(ways)}"
        )
    return f"The fit {'; it also '.join(done)}. " if done else ""


@warning("mended", explains=["gaps"])
def mended(fit: LangevinResult) -> Sentences:
    if (flaws := fit.record.flaws).rules.leaps or any(flaws.rules.fills):
        yield (
            "The paths show tracking errors, dropped frames or joins, which would bias D and the "
            "entropy. "
            f"{_account(flaws)}Single paths' entropies count only the steps that are left. If that "
            "motion is real, as fast switches between states are, keep it with mend=False "
            "(--no-mend)."
        )


@warning(
    "swapped-identities", explains=["mended", "joined-runs", "gaps", "trend", *IN_THE_RESIDUALS]
)
def swapped(fit: LangevinResult) -> Sentences:
    flaws = fit.record.flaws
    if flaws.swaps:
        yield (
            f"Tracks swap identities: in {_count(flaws.swaps, 'leap')}, two of them trade places. "
            f"{_account(flaws)}The rate stands if the particles are alike, but single paths' "
            "entropies mix them; link the tracks again."
        )
    elif flaws.trades or _trade_strengths(fit.record.residuals):
        seen = "their steps trade sizes from time to time"
        if flaws.trades:
            seen = f"they trade values in {_count(flaws.trades, 'leap')}"
        yield (
            f"Coordinates swap identities: {seen}. {_account(flaws)}The columns mix particles, so "
            "unless those are alike, the fields and the entropy are wrong; link the tracks again."
        )


def _trade_strengths(found: Residuals) -> bool:
    """Whether two coordinates take turns at having the stronger noise."""
    whole = found.present.all(axis=0)
    if len(found.values) < 2 or whole.sum() < 100:
        return False
    logs = np.log((found.values[:12, :, whole] ** 2).mean(axis=1) + 1e-30)
    logs -= logs.mean(axis=1, keepdims=True)
    logs /= logs.std(axis=1, keepdims=True) + 1e-30
    return bool((logs @ logs.T).min() / whole.sum() < -0.3 - 2 / np.sqrt(whole.sum()))


@warning("common-leap", explains=["trend", "moving-average", *IN_THE_RESIDUALS])
def common_leap(fit: LangevinResult) -> Sentences:
    """A protocol moves all paths at once too, but its steps fade over several frames."""
    paths, found = fit.record, fit.record.residuals
    frame, row = np.nonzero(found.present[:WINDOW])
    times, labels = np.unique(paths.windows.starts[row] + frame, return_inverse=True)
    counts = np.bincount(labels)
    if counts.max() < 8:
        return
    for steps in found.steps[:12, frame, row]:
        # A geometric mean, which a few tracks cannot raise.
        sizes = np.abs(steps) + np.abs(steps).mean() / 10 + 1e-30
        means = np.exp(np.bincount(labels, np.log(sizes)) / counts)
        peak = np.argmax(means * (counts >= 8))
        # A leap and its return take two steps, or three changes of step.
        around = np.sort(means[max(peak - 4, 0) : peak + 5])[: -2 - paths.stream.states.lookahead]
        if len(around) and means[peak] > 8 * around[-1]:
            yield (
                f"At time {(paths.origin + times[peak]) * paths.unit:g} most tracks leap at once, "
                "faster than the frames can follow. Those steps were kept, and they spoil D and "
                "the entropy. If the stage or the tracker jumped, mend the frames or mark them NaN."
            )
            return


@warning("field-of-view", explains=["trend", "point-start", *IN_THE_RESULT])
def field_of_view(fit: LangevinResult) -> Sentences:
    if fit.record.passing:
        yield (
            "Tracks begin and end at the edge of a field of view, so they are no repeats of a "
            "protocol, and their spreading from the edge would pass for dissipation. "
        ) + (
            "They were pooled as a steady state; if they do share a clock, give stationary=False."
            if fit.record.steady
            else "Leave stationary unset, to pool them as a steady state."
        )


@warning("median-filter", explains=["moving-average", *IN_THE_RESIDUALS])
def median_filter(fit: LangevinResult) -> Sentences:
    if share := fit.record.flaws.plateaus:
        yield (
            f"The paths were smoothed by a median filter: their turning points are flat, and "
            f"{share:.0%} of the steps are exactly zero. That makes D too low and the entropy "
            "wrong; fit the unfiltered positions."
        )


@warning("resampled", explains=["moving-average", *IN_THE_RESIDUALS])
def resampled(fit: LangevinResult) -> Sentences:
    if fit.record.flaws.resampled:
        yield (
            "Frames were repeated or interpolated throughout, as if the record was resampled at a "
            "higher rate. That biases D and the entropy; keep only the measured frames (--every)."
        )
