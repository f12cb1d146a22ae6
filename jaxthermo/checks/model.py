"""Checks that a Langevin model with these fields and this D can describe the paths."""

import numpy as np
from jaxtyping import Float

from jaxthermo.checks.entropy import too_little_data
from jaxthermo.data.layout import WINDOW
from jaxthermo.dynamics.langevin.exact import diffusions
from jaxthermo.dynamics.langevin.paths import LangevinResult
from jaxthermo.dynamics.langevin.residuals import MOST_AXES
from jaxthermo.models.network import MLP
from jaxthermo.pipeline.check import Sentences, warning
from jaxthermo.pipeline.options import is_model

_PARTS = 5

ByStep = Float[np.ndarray, " steps"]


@warning("huge-steps")
def huge_steps(fit: LangevinResult) -> Sentences:
    found = fit.paths.residuals
    for name, kicks in zip(fit.paths.names, found.kicks, strict=True):
        squares = kicks[:WINDOW] ** 2
        huge = squares > 50 * squares.sum() / found.present[:WINDOW].sum()
        if (share := squares[huge].sum() / (squares.sum() + 1e-30)) > 0.1:
            yield (
                f"A few huge steps of {name} carry {share:.0%} of its variance and dominate "
                "the fit; look for tracking errors, and mark them NaN."
            )
            return


@warning("uneven-diffusion")
def uneven_diffusion(fit: LangevinResult) -> Sentences:
    paths, found, plan = fit.paths, fit.paths.residuals, fit.solution.selection.plan
    if is_model(plan.options.diffusion):
        return
    a, b = found.steps[:, :WINDOW], found.steps[:, 1 : WINDOW + 1]
    both = found.present[:WINDOW] * found.present[1 : WINDOW + 1]
    # Coarse steps make the kicks uneven by themselves; a stencil that cancels this must agree.
    exact = b * (2 * a + b) if plan.scheme.corrects_noise else 2 * a * a - (a + b) ** 2 / 2
    squares = (np.r_[found.kicks[:, :WINDOW] ** 2, exact] * both).reshape(2 * paths.dim, -1)
    z, frequencies = paths.windows.states[:, :WINDOW].T, paths.sample.frequencies
    axes = {
        name: values * frequency % (2 * np.pi) if frequency else values
        for name, values, frequency in zip(paths.names[:MOST_AXES], z, frequencies, strict=False)
    }
    axes["time"] = paths.windows.starts[None, :] + np.arange(WINDOW)[:, None]
    for name, values in axes.items():
        if (ratio := _spread_along(values.ravel(), squares, both.ravel(), found.threshold)) > 1.25:
            model = "Polynomial(0)" if name == "time" else "Radial()"
            yield (
                f"The noise's strength changes with {name}, by a factor of {ratio:.2g}, but D "
                f"was held constant. Learn it with diffusion=jaxthermo.models.{model} "
                f"(--diffusion {'polynomial:0' if name == 'time' else 'radial'})."
            )
            return


def _spread_along(
    values: ByStep, squares: Float[np.ndarray, "estimates steps"], seen: ByStep, threshold: float
) -> float:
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
    high, low, each = means.argmax(axis=1), means.argmin(axis=1), np.arange(len(means))
    gap, error = means[each, high] - means[each, low], errors[each, high] + errors[each, low]
    ratios = means[each, high] / np.maximum(means[each, low], 1e-3 * means[each, high] + 1e-300)
    return float(np.where(gap > threshold * error, ratios, 1).reshape(2, -1).min(0).max())


@warning("wrong-diffusion")
def wrong_diffusion(fit: LangevinResult) -> Sentences:
    first, order = fit.solution.selection, fit.solution.order
    seen = fit.paths.stream.states.diffusion_share * first.averages.spread(order)
    ratios = np.einsum("rii->ri", seen) / np.diag(diffusions(fit.paths, first, order)[0])
    off = np.abs(ratios[0] - 1) - 4 * first.averages.folds.stderr(ratios)
    if off.max() >= 0.2:
        yield (
            f"The data show {ratios[0, off.argmax()]:.3g} times the given diffusion. Check its "
            "units and that it is D, not 2D; or leave it unset."
        )


@warning("fast-relaxation")
def fast_relaxation(fit: LangevinResult) -> Sentences:
    if _paces(fit).max() > 0.6:
        yield (
            "The sampling is too coarse: some direction relaxes within about a frame, so "
            "dissipation on that time scale is missed and D is too low. Sample faster."
        )


@warning("short-record")
def short_record(fit: LangevinResult) -> Sentences:
    if fit.paths.adjoin and (explored := _paces(fit).min() * fit.paths.watched) < 20:
        yield (
            f"There is too little data for a steady state: the record spans about {explored:.0f} "
            "relaxation times, or the motion is not confined. The error is rough; record longer."
        )


def _paces(fit: LangevinResult) -> Float[np.ndarray, " dim"]:
    """How much of the data's spread the noise explores in a frame, in each direction."""
    sample, dim = fit.paths.sample, fit.paths.dim
    periodic = sample.frequencies[-dim:] > 0
    # An angle decorrelates once it has spread by about a radian.
    spread = np.atleast_2d(np.cov(sample.states[:, -dim:].T.astype(float)))
    spread = np.where(periodic[:, None] | periodic, np.eye(dim), spread)
    diffusion = diffusions(fit.paths, fit.solution.selection, fit.solution.order)[0]
    return np.linalg.eigvals(np.linalg.pinv(spread) @ diffusion).real


@warning("few-increments")
def few_increments(fit: LangevinResult) -> Sentences:
    first, dim = fit.solution.selection, fit.paths.dim
    unknowns = len(first.indices("velocity")) * first.choices["velocity"].basis.size * dim
    yield from too_little_data(fit.paths.watched * dim, unknowns, "increments")


@warning("point-start")
def point_start(fit: LangevinResult) -> Sentences:
    times, _, skipped = fit.solution.selection.averages.bins
    if skipped.any():
        yield (
            f"At time {(fit.paths.origin + times[skipped][0]) * fit.paths.unit:g} the paths spread "
            "from almost one point, faster than the frames can follow. The entropy of that moment "
            "has no bound and was replaced by the next frame's, so totals are lower bounds; start "
            "the fit later for a sure one."
        )


@warning("only-linear")
def only_linear(fit: LangevinResult) -> Sentences:
    plan, times = fit.solution.selection.plan, fit.solution.selection.averages.bins.times
    quadratic = plan.dictionary.shrinkable.any() or len(fit.paths.sample.centre) <= 20
    if len(times) > 1 and plan.options.model is None and not quadratic:
        yield (
            "In so many dimensions only linear fields are tried, which cannot hold the temporal "
            "score: the rate stands, but single paths' entropies need model=MLP()."
        )


@warning("not-cross-fitted")
def not_cross_fitted(fit: LangevinResult) -> Sentences:
    model = fit.solution.selection.plan.options.model
    if isinstance(model, MLP) and model.schedule == "sequential":
        yield (
            "One network saw 80% of the paths, so their entropies are not cross-fitted: score "
            "fresh paths instead. The rate and the mean entropy come from the exact solver."
        )
