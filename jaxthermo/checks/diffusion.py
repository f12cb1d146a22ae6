"""Checks that one constant D, and Gaussian noise, describe all the paths."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import fdtrc

from jaxthermo.checks.base import Sentences, warning
from jaxthermo.checks.symptoms import IN_THE_RESULT
from jaxthermo.data.layout import WINDOW
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.options import is_model
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression.continuous import diffusions

_MOST_AXES = 12
_PARTS, _FINE_PARTS = 5, 12
_STRETCH, _ROUNDS = 8, 4

ByStep = Float[np.ndarray, " steps"]
Labels = Int[np.ndarray, " steps"]


@warning("huge-steps", explains=["dropped-frames", "wrong-diffusion", *IN_THE_RESULT])
def huge_steps(fit: LangevinResult) -> Sentences:
    found = fit.record.residuals
    for name, residuals in zip(fit.record.names, found.values, strict=True):
        squares = residuals[:WINDOW] ** 2
        huge = squares > 50 * squares.sum() / found.present[:WINDOW].sum()
        if (share := squares[huge].sum() / (squares.sum() + 1e-30)) > 0.1:
            yield (
                f"The steps of {name} have heavy tails: a few huge ones carry {share:.0%} of the "
                "variance. They were kept, and they rule D and the entropy. Mark them NaN if they "
                "are tracking errors; if they are real, the motion is no diffusion at this dt."
            )
            return


def _axes(paths: ContinuousPaths) -> dict[str, Float[np.ndarray, "frames rows"]]:
    """Where and when each step began."""
    own = slice(paths.covariates, None)
    z, frequencies = paths.windows.states[:, :WINDOW, own].T, paths.sample.frequencies[own]
    axes = {
        name: values * frequency % (2 * np.pi) if frequency else values
        for name, values, frequency in zip(paths.names[:_MOST_AXES], z, frequencies, strict=False)
    }
    return axes | {"time": paths.windows.starts[None, :] + np.arange(WINDOW)[:, None]}


@warning(
    "two-populations",
    explains=[
        "uneven-diffusion",
        "switching-diffusion",
        "huge-steps",
        "wrong-diffusion",
        *IN_THE_RESULT,
    ],
)
def two_populations(fit: LangevinResult) -> Sentences:
    """Tracks differ in the strength of their noise, and not by where or when they are."""
    paths, seen = fit.record, fit.record.residuals.present[:WINDOW] > 0
    if paths.count < 2:
        return
    squares = paths.residuals.values[:_MOST_AXES, :WINDOW][:, seen] ** 2
    squares = (squares / (squares.mean(axis=1, keepdims=True) + 1e-30)).clip(max=25).mean(axis=0)
    frame, row = np.nonzero(seen)
    stretches = row * (WINDOW // _STRETCH) + frame // _STRETCH
    owners = np.repeat(np.unique(paths.windows.tracks, return_inverse=True)[1], WINDOW // _STRETCH)
    if not (plain := _between_tracks(squares, stretches, owners)).variance:
        return
    local = _local_strength(
        squares, owners[stretches], [axis[seen] for axis in _axes(paths).values()]
    )
    if _between_tracks(squares / local, stretches, owners).variance > 0.4 * plain.variance:
        share, ratio = _two_groups(plain.strengths)
        yield (
            f"The tracks are not one population: about {share:.0%} of them have a D that is "
            f"{ratio:.2g} times the others'. One D was fitted to all, which biases the entropy; "
            "sort the tracks by their mean squared step, and fit each group apart."
        )


def _local_strength(squares: ByStep, tracks: Labels, axes: list[ByStep]) -> ByStep:
    """The factor that place and time explain, beside one for each track.

    They are fitted in turn and the tracks last, so that what either could explain goes to place.
    """
    levels = np.arange(1, _FINE_PARTS) / _FINE_PARTS
    groups = [np.searchsorted(np.quantile(axis[::7], levels), axis) for axis in axes]
    left, local = squares, np.ones_like(squares)
    for labels in [*groups, tracks] * _ROUNDS:
        factor = (np.bincount(labels, left) / np.bincount(labels).clip(1) + 1e-6)[labels]
        left, local = left / factor, local * (1 if labels is tracks else factor)
    return local


class _Tracks(NamedTuple):
    """Each track's mean square, and their relative variance if it is sure and matters, or 0."""

    strengths: Float[np.ndarray, " tracks"]
    variance: float


def _between_tracks(squares: ByStep, stretches: Labels, owners: Int[np.ndarray, " _"]) -> _Tracks:
    """An analysis of variance among short stretches, since neighbouring squares may correlate."""
    sizes = np.bincount(stretches)
    used = np.flatnonzero(sizes > 1)
    # Cube roots of mean squares are nearly Gaussian.
    means, sizes = np.bincount(stretches, squares)[used] / sizes[used], sizes[used]
    roots, owners = np.cbrt(means), np.unique(owners[used], return_inverse=True)[1]
    weights = np.bincount(owners, sizes)
    among, within = len(weights) - 1, len(used) - len(weights)
    if among < 1 or within < 16:
        return _Tracks(weights, 0.0)
    own, mean = np.bincount(owners, sizes * roots) / weights, sizes @ roots / sizes.sum()
    noise, spread = sizes @ (roots - own[owners]) ** 2 / within, weights @ (own - mean) ** 2 / among
    variance = 9 * (spread - noise) / weights.mean() / (mean**2 + 1e-30)
    sure = fdtrc(among, within, spread / (noise + 1e-30)) < 1e-6
    return _Tracks(
        np.bincount(owners, sizes * means) / weights, variance * (sure & (variance > 0.03))
    )


def _two_groups(strengths: Float[np.ndarray, " tracks"]) -> tuple[float, float]:
    """The faster group's share, and how much faster it is, at the split that parts them best."""
    ordered = np.sort(strengths).clip(1e-6 * strengths.mean())
    logs, slow = np.log(ordered) - np.log(ordered).mean(), np.arange(1, len(ordered))
    split = 1 + np.argmax(np.cumsum(logs)[:-1] ** 2 / (slow * slow[::-1]))
    return 1 - split / len(ordered), ordered[split:].mean() / ordered[:split].mean()


@warning(
    "uneven-diffusion",
    explains=["switching-diffusion", "huge-steps", "wrong-diffusion", *IN_THE_RESULT],
)
def uneven_diffusion(fit: LangevinResult) -> Sentences:
    found, plan = fit.record.residuals, fit.solution.selection.plan
    if is_model(plan.options.diffusion):
        return
    squares, seen, axes = _of_innovations(fit) if fit.correction else _of_steps(fit)
    powers = np.r_[squares, squares**2].astype(np.float32)
    for name, values in axes.items():
        if (ratio := _spread_along(values.ravel(), powers, seen.ravel(), found.threshold)) > 1.25:
            model = "Polynomial(0)" if name == "time" else "Radial()"
            yield (
                f"The noise's strength changes with {name}, by a factor of {ratio:.2g}, but D was "
                "held constant, which biases the entropy. Learn it with "
                f"diffusion=jaxthermo.models.{model} "
                f"(--diffusion {'polynomial:0' if name == 'time' else 'radial'})."
            )
            return


def _of_steps(fit: LangevinResult) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Coarse steps make the residuals uneven; a stencil that cancels this must agree."""
    found = fit.record.residuals
    a, b = found.steps[:, :WINDOW], found.steps[:, 1 : WINDOW + 1]
    both = found.present[:WINDOW] * found.present[1 : WINDOW + 1]
    immune = fit.solution.selection.plan.scheme.corrects_noise
    exact = b * (2 * a + b) if immune else 2 * a * a - (a + b) ** 2 / 2
    squares = np.r_[found.values[:, :WINDOW] ** 2, exact] * both
    return squares.reshape(2 * len(a), -1), both, _axes(fit.record)


def _of_innovations(fit: LangevinResult) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The filter's, against where the frame before them was."""
    found = fit.correction
    assert found
    before = found.sample.lanes.frames[:-1].swapaxes(0, 1)
    white = found.innovations[1:].swapaxes(0, 1)
    seen = ~np.isnan(before[0] + white[0])
    axes = {
        name: values % (2 * np.pi) if angle else values
        for name, values, angle in zip(
            fit.record.names, before, found.observations.angles, strict=False
        )
    }
    axes["time"] = found.sample.lanes.firsts + np.arange(len(seen))[:, None]
    squares = np.where(seen, white**2, 0).reshape(len(white), -1)
    return np.r_[squares, squares], seen.astype(float), axes


def _spread_along(
    values: ByStep, powers: Float[np.ndarray, "2*estimates steps"], seen: ByStep, threshold: float
) -> float:
    """The largest sure ratio of variances between fifths of the data, in both estimates.

    The `powers` are the estimates, and then their squares.
    """
    known = values[seen > 0][::7]
    if len(known) < 50:
        return 1.0
    cuts = np.quantile(known, np.arange(1, _PARTS) / _PARTS).astype(np.float32)
    above = np.r_[seen[None], (values[None, :] > cuts[:, None]) * seen].astype(np.float32)
    parts = -np.diff(above, axis=0, append=np.float32(0))
    counts = parts.sum(axis=1)
    parts, counts = parts[counts >= 30], counts[counts >= 30]
    means, fourths = np.split(powers @ parts.T / counts, 2)
    errors = np.sqrt(np.maximum(fourths - means**2, 0) / counts)
    residuals, each = means[: len(means) // 2], np.arange(len(means))
    high, low = np.tile(residuals.argmax(axis=1), 2), np.tile(residuals.argmin(axis=1), 2)
    gap, error = means[each, high] - means[each, low], errors[each, high] + errors[each, low]
    ratios = means[each, high] / np.maximum(means[each, low], 1e-3 * means[each, high] + 1e-300)
    return float(np.where(gap > threshold * error, ratios, 1).reshape(2, -1).min(0).max())


@warning("wrong-diffusion", explains=IN_THE_RESULT)
def wrong_diffusion(fit: LangevinResult) -> Sentences:
    first, order = fit.solution.selection, fit.solution.order
    if fit.solution.models["diffusion"] != "given":
        return
    seen = fit.paths.stream.states.diffusion_share * first.averages.spread(order)
    ratios = np.einsum("rii->ri", seen) / np.diag(diffusions(fit.paths, first, order)[0])
    off = np.abs(ratios[0] - 1) - 4 * first.averages.folds.stderr(ratios)
    if off.max() >= 0.2:
        yield (
            f"The data show {ratios[0, off.argmax()]:.3g} times the given diffusion, which puts "
            "the entropy off by as much. Check its units, and that it is D, not 2D."
        )
