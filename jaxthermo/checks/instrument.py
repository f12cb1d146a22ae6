"""Checks that the kicks are white, and seen without error."""

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.checks.symptoms import IN_THE_DIFFUSION
from jaxthermo.dynamics.langevin.exact import diffusions
from jaxthermo.dynamics.langevin.paths import ContinuousPaths, LangevinResult
from jaxthermo.dynamics.langevin.residuals import correlations
from jaxthermo.pipeline.check import Sentences, note, warning

ByCoordinate = Float[np.ndarray, " dim"]


def _corrected(fit: LangevinResult) -> bool:
    return fit.solution.selection.plan.scheme.corrects_noise


@note
def correction(fit: LangevinResult) -> Sentences:
    if not _corrected(fit):
        return
    paths, solution = fit.paths, fit.solution
    unit = f" {paths.length_unit}".rstrip() if solution.fields.damping is None else ""
    diffusion = np.diag(diffusions(paths, solution.selection, solution.order)[0])
    parts = [
        f"noise of sd {np.sqrt(offset) * size:.3g}{unit} in {name}"
        if offset > 0
        else f"blur like an exposure of {-3 * offset / spread:.2g} frames in {name}"
        for name, offset, size, spread in zip(
            paths.names[:6], paths.residuals.offset[0], paths.scale, diffusion, strict=False
        )
    ]
    yield f"Corrected for measurement error: {'; '.join(parts)}."


@warning("uncorrectable-noise")
def uncorrectable(fit: LangevinResult) -> Sentences:
    if fit.solution.selection.plan.options.measurement_error and not _corrected(fit):
        yield (
            "Measurement error cannot be corrected from positions alone, and was not; if it "
            "matters, keep only every n-th frame."
        )


@warning("correction-failed", explains=["orders-disagree", "fluctuation-theorem"])
def correction_failed(fit: LangevinResult) -> Sentences:
    if fit.estimates.rate.systematic > fit.estimates.rate_by_order[fit.solution.order].systematic:
        yield (
            "The stencils disagree after the correction for noise and blur: the instrument does "
            "more than that, or the frames are too far apart. The systematic error therefore spans "
            "the whole correction; sample faster, or give D from an independent calibration."
        )


@warning(
    "noisy-accelerations",
    explains=["memory", "fast-relaxation", "negative-damping", *IN_THE_DIFFUSION],
)
def noisy_accelerations(fit: LangevinResult) -> Sentences:
    if not fit.paths.stream.states.kick_correlation:
        return
    excess, pace = _excess_correlation(fit.paths)
    # Noise passes for friction in the regression, so the raw steps are tested as well.
    raw, error = correlations(fit.paths.residuals.steps, fit.paths.residuals.present)[:, 0]
    if ((excess < -0.03 - 0.15 * pace) | (raw + 2 * error < -0.2)).any():
        yield (
            "Localisation noise dominates the accelerations, or the motion has no inertia "
            f"at this time step (successive ones correlate by {raw.min():.2f}, not about "
            "0.25), so D, the damping and the entropy are not reliable. Keep only every "
            "n-th frame (--every), or fit as overdamped."
        )


@warning("noise-dominates", explains=["fluctuation-theorem"])
def noise_dominates(fit: LangevinResult) -> Sentences:
    if _corrected(fit) and fit.paths.residuals.noise_dominates():
        yield (
            "Localisation noise dominates the steps. It was corrected for, at the price of "
            "wider errors, and it still blurs the entropy of each single path; more light or a "
            "longer time between frames would help."
        )


@warning("uncorrected-noise", explains=["memory", "jitter", "fast-relaxation", *IN_THE_DIFFUSION])
def uncorrected_noise(fit: LangevinResult) -> Sentences:
    found = fit.paths.residuals
    if fit.paths.stream.states.kick_correlation:
        # A full exposure raises the correlation of successive accelerations by 0.14.
        excess = _excess_correlation(fit.paths)[0]
        if ((excess > 0.06) & (excess < 0.2) & ~_lasting(fit).any(axis=0)).any():
            yield (
                "The accelerations show motion blur, which cannot be corrected from positions "
                "alone and biases D, the damping and the entropy. Shorten the exposure, or keep "
                "only every n-th frame (--every)."
            )
    elif not _corrected(fit) and found.shows_measurement_error():
        cure = "leave measurement_error unset, or record longer paths"
        if found.rugged:
            cure = (
                "the force changes too much within a few frames for a sure correction, so give D "
                "if it is known, or compare with measurement_error=True"
            )
        yield (
            "The steps show localisation noise or motion blur that was not corrected for. Noise "
            f"makes D too high and the entropy too low, and blur does the opposite; {cure}."
        )


@warning("memory", explains=IN_THE_DIFFUSION)
def memory(fit: LangevinResult) -> Sentences:
    most = 0.15 if fit.paths.stream.states.kick_correlation else 0.3
    if _lasting(fit).any() or (_excess_correlation(fit.paths)[0] > most).any():
        cure = (
            "try underdamped dynamics" if fit.solution.fields.damping is None else "sample faster"
        )
        yield (
            "The residuals are not white: the motion has memory, from inertia, hidden variables or "
            "smoothing. The entropy describes only a memoryless model of these coordinates; "
            f"{cure}, or record more coordinates."
        )


@warning("jitter", explains=["memory", *IN_THE_DIFFUSION])
def jitter(fit: LangevinResult) -> Sentences:
    """What the persistent part of the motion leaves unexplained at lag 0."""
    first, second, third = fit.paths.residuals.correlations[0]
    share = 1 - np.maximum(first, 2 * second - third)
    if fit.solution.fields.damping is None and any(_lasting(fit)[0] & (second > 0) & (share > 0.5)):
        yield (
            "The residuals are not white: motion with memory lies under jitter, which is about "
            f"{share.min():.0%} of a step's variance and may be localisation noise or thermal "
            "kicks. The entropy describes only a memoryless model; record the hidden coordinates, "
            "or try underdamped dynamics with --every."
        )


def _excess_correlation(paths: ContinuousPaths) -> tuple[ByCoordinate, ByCoordinate]:
    """How far successive kicks surely correlate beyond white noise, and the pace of relaxation.

    Mean velocities that relax in few frames correlate less at lag 1, and more at later lags.
    """
    found, states = paths.residuals, paths.stream.states
    power = states.diffusion_share * (found.kicks**2).sum(axis=(1, 2)) / found.present.sum()
    pace = np.minimum(power / _thermal_spread(paths), 0.6) if states.kick_correlation else 0 * power
    first, error = found.correlations[:, 0]
    excess = first - states.kick_correlation + pace / 3
    return np.where(np.abs(excess) > found.threshold * error, excess, 0), pace


def _thermal_spread(paths: ContinuousPaths) -> ByCoordinate:
    """The variance of what gets kicks, without the motion that all paths of a protocol share."""
    states, frames = paths.windows.typical(20_000)
    values = states[np.argsort(frames), -paths.dim :]
    return (values.var(axis=0) if paths.steady else np.diff(values, axis=0).var(axis=0) / 2) + 1e-30


def _lasting(fit: LangevinResult) -> Bool[np.ndarray, "2 dim"]:
    """Whether kicks surely correlate at lags 2 and 3."""
    found, pace = fit.paths.residuals, _excess_correlation(fit.paths)[1]
    values, errors = found.correlations
    # Noise and blur distort the regression, which leaves a trace that the raw steps lack.
    floor = 0.05 + pace / 2 + _corrected(fit) * np.maximum(-0.25 * values[0], 0.6 * values[0])
    lasting = np.abs(values[1:]) > np.maximum(found.threshold * errors[1:], floor)
    if _corrected(fit):
        raw, raw_errors = correlations(found.steps, found.present)[:, 1:]
        lasting &= np.sign(values[1:]) * raw > 3 * raw_errors
    return lasting
