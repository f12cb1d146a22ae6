"""Checks that the residuals are white, and seen without error."""

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.checks.account import instrument_of
from jaxthermo.checks.base import Sentences, note, warning
from jaxthermo.checks.diffusion import wrong_diffusion
from jaxthermo.checks.symptoms import IN_THE_DIFFUSION
from jaxthermo.diagnosis.instrument import obstacle
from jaxthermo.diagnosis.memory import FORCE_OR_LAG
from jaxthermo.diagnosis.memory import obstacle as memory_obstacle
from jaxthermo.estimators.errors import HIDDEN, TIME_STEP
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.misfits.channels import SLOW_FORCE
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.records.residuals import correlations

# A response is suspect if it lasts so many frames, or such a share of the relaxation time.
_SLOW_RESPONSE, _SLOW_SHARE = 3.5, 0.4

ByCoordinate = Float[np.ndarray, " dim"]


def _corrected(fit: LangevinResult) -> bool:
    return fit.solution.selection.plan.scheme.corrects_noise


def _in_stencils(fit: LangevinResult) -> bool:
    """Whether the currents read the recorded frames, and so depend on their being exact."""
    return fit.correction is None and fit.memory is None


def _limit(fit: LangevinResult) -> str:
    limit = obstacle(fit.record) if fit.dynamics.is_closed and fit.options.known_instrument else ""
    return f" No model of the instrument was fitted, since {limit}." * bool(limit)


@note
def correction(fit: LangevinResult) -> Sentences:
    found, record = instrument_of(fit), fit.record
    time, length = (f" {unit}".rstrip() for unit in (record.time_unit, record.length_unit))
    if found:
        sizes = zip(record.coordinates[:6], found.noise, strict=False)
        parts = [f"noise of sd {size:.3g}{length} in {name}" for name, size in sizes if size]
        parts += [f"blur from an exposure of {found.exposure:.3g}{time}"] * bool(found.exposure)
        parts += [f"a detector that lags by {found.response:.3g}{time}"] * bool(found.response)
        yield from [f"Corrected for measurement error: {'; '.join(parts)}."] * bool(parts)
    if fit.correction:
        count = fit.paths.substeps
        yield (
            f"The paths were restored, at {count} step{'s' * (count > 1)} to the frame, from a "
            "model of the system and its instrument."
        )


@warning("slow-response", explains=IN_THE_DIFFUSION)
def slow_response(fit: LangevinResult) -> Sentences:
    """A detector's lag and a particle's mass smooth a path alike."""
    found, given = fit.correction, fit.options.known_instrument
    if found and given and given.response is None:
        lag = float(found.smoother.model.response)
        slow = lag > _SLOW_RESPONSE or (lag > 0.5 and lag * found.fastest_rate > _SLOW_SHARE)
        if slow or FORCE_OR_LAG in fit.record.misfits:
            cure = (
                "give Instrument(response=0)"
                if fit.record.inertial or FORCE_OR_LAG in fit.record.misfits
                else "try underdamped dynamics"
            )
            yield (
                f"The steps are not white: they have a memory of {lag * fit.record.unit:.3g}, "
                "which was taken for the detector's response and undone. If it is the system's "
                "own, from inertia or propulsion, which these frames cannot tell, the rate is "
                f"wrong: {cure}. If it is the detector's, say so with Instrument(response=...) "
                "(--response)."
            )


@warning("memory", explains=["slow-response", *IN_THE_DIFFUSION])
def memory(fit: LangevinResult) -> Sentences:
    found, record, spectral = fit.correction or fit.memory, fit.record, fit.estimates.spectral
    seen = ""
    if HIDDEN in fit.estimates.error_budget and spectral and not any(wrong_diffusion.find(fit)):
        seen = f"the spectrum alone shows a rate of {spectral.value:.3g} ± {spectral.stderr:.2g}"
    elif found and found.whiteness.fails:
        miss, frequency = abs(found.whiteness.miss), found.whiteness.frequency / record.unit
        seen = f"its spectrum is off by {miss:.0%} near the frequency {frequency:.2g}"
    elif not found:
        most = 0.15 if record.stream.states.increment_correlation else 0.3
        lasting = (
            SLOW_FORCE in record.misfits
            or _lasting(fit).any()
            or (_excess_correlation(record)[0] > most).any()
        )
        seen = "they correlate from step to step" * bool(lasting)
    if seen:
        held = "a part of it" if fit.memory else "a memoryless model of these coordinates"
        limit = memory_obstacle(record, fit.dynamics, fit.options)
        unfitted = f" No hidden coordinates were fitted, since {limit}." * bool(limit)
        cure = "sample faster" if record.inertial else "try underdamped dynamics"
        yield (
            f"The residuals are not white, and the model misses the data: {seen}. The motion has "
            "memory, from inertia, a delay, smoothing, a hidden variable or a moving trap, and "
            f"the entropy describes only {held}. Quote the systematic error too; {cure}, or "
            f"record more coordinates.{unfitted}{_limit(fit)}"
        )


@warning("uncorrectable-noise")
def uncorrectable(fit: LangevinResult) -> Sentences:
    if fit.options.measurement_error and not (_corrected(fit) or fit.paths.exact):
        yield (
            "Measurement error was not corrected, since with inertia that takes restored paths: "
            "leave order unset, and give a record that is neither very short nor huge."
            + _limit(fit)
        )


@warning("correction-failed", explains=["orders-disagree", "fluctuation-theorem"])
def correction_failed(fit: LangevinResult) -> Sentences:
    budget = fit.estimates.error_budget
    if budget.get("noise correction", 0) > budget.get(TIME_STEP, 0) and HIDDEN not in budget:
        yield (
            "The stencils disagree after the correction for noise and blur: the instrument does "
            "more than that, or the frames are too far apart. The systematic error therefore spans "
            "the whole correction; sample faster, or give D from an independent calibration."
            + _limit(fit)
        )


@warning(
    "noisy-accelerations",
    explains=["memory", "fast-relaxation", "negative-damping", *IN_THE_DIFFUSION],
)
def noisy_accelerations(fit: LangevinResult) -> Sentences:
    if not (fit.record.stream.states.increment_correlation and _in_stencils(fit)):
        return
    excess, relaxation = _excess_correlation(fit.record)
    # Noise passes for friction in the regression, so the raw steps are tested as well.
    raw, error = correlations(fit.record.residuals.steps, fit.record.residuals.present)[:, 0]
    if ((excess < -0.03 - 0.15 * relaxation) | (raw + 2 * error < -0.2)).any():
        yield (
            "Localisation noise dominates the accelerations, or the motion has no inertia "
            f"at this time step (successive ones correlate by {raw.min():.2f}, not about "
            "0.25), so D, the damping and the entropy are not reliable. Keep only every "
            f"n-th frame (--every), or fit as overdamped.{_limit(fit)}"
        )


@warning("noise-dominates", explains=["fluctuation-theorem"])
def noise_dominates(fit: LangevinResult) -> Sentences:
    dominates = _corrected(fit) and fit.record.residuals.noise_dominates()
    if found := fit.correction:
        model = found.smoother.model
        # What noise adds to the variance of a step, or of its change, against what D does.
        share = 4.5 if fit.record.inertial else 1.0
        ratio = (share * model.noise[: fit.record.dim] / np.diag(model.own_diffusion)).max()
        # A fast memory undoes up to 3/4 of what D adds to a step, so there the steps decide.
        hidden = fit.memory and ratio > 1 / 4 and fit.record.residuals.noise_dominates()
        dominates = bool(ratio > 1 or hidden)
    if dominates:
        yield (
            "Localisation noise dominates the steps. It was corrected for, at the price of "
            "wider errors, and it still blurs the entropy of each single path; more light or a "
            "longer time between frames would help."
        )


@warning("uncorrected-noise", explains=["memory", "jitter", "fast-relaxation", *IN_THE_DIFFUSION])
def uncorrected_noise(fit: LangevinResult) -> Sentences:
    found = fit.record.residuals
    if fit.paths.exact:
        return
    if fit.record.stream.states.increment_correlation:
        # A full exposure raises the correlation of successive accelerations by 0.14.
        excess = _excess_correlation(fit.record)[0]
        if ((excess > 0.06) & (excess < 0.2) & ~_lasting(fit).any(axis=0)).any():
            yield (
                "The accelerations show motion blur, which was not corrected and biases D, the "
                "damping and the entropy. Leave instrument and order unset, or expose for less."
                + _limit(fit)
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
            + _limit(fit)
        )


@warning("jitter", explains=["memory", *IN_THE_DIFFUSION])
def jitter(fit: LangevinResult) -> Sentences:
    """What the persistent part of the motion leaves unexplained at lag 0."""
    first, second, third = fit.record.residuals.correlations[0]
    share = 1 - np.maximum(first, 2 * second - third)
    if (
        _in_stencils(fit)
        and not fit.record.inertial
        and any(_lasting(fit)[0] & (second > 0) & (share > 0.5))
    ):
        yield (
            "The residuals are not white: motion with memory lies under jitter, which is about "
            f"{share.min():.0%} of a step's variance and may be localisation noise or thermal "
            "noise. The entropy describes only a memoryless model; record the hidden coordinates, "
            "or try underdamped dynamics with --every."
        )


def _excess_correlation(paths: ContinuousPaths) -> tuple[ByCoordinate, ByCoordinate]:
    """How far successive residuals surely correlate, and how much relaxes in a frame.

    Mean velocities that relax in few frames correlate less at lag 1, and more at later lags.
    """
    found, states = paths.residuals, paths.stream.states
    power = states.diffusion_share * (found.values**2).sum(axis=(1, 2)) / found.present.sum()
    relaxation = (
        np.minimum(power / _thermal_spread(paths), 0.6)
        if states.increment_correlation
        else 0 * power
    )
    first, error = found.correlations[:, 0]
    excess = first - states.increment_correlation + relaxation / 3
    return np.where(np.abs(excess) > found.threshold * error, excess, 0), relaxation


def _thermal_spread(paths: ContinuousPaths) -> ByCoordinate:
    """The variance of what noise drives, without the motion that all paths of a protocol share."""
    states, frames = paths.windows.typical(20_000)
    values = states[np.argsort(frames), -paths.dim :]
    return (values.var(axis=0) if paths.steady else np.diff(values, axis=0).var(axis=0) / 2) + 1e-30


def _lasting(fit: LangevinResult) -> Bool[np.ndarray, "2 dim"]:
    """Whether residuals surely correlate at lags 2 and 3."""
    found, relaxation = fit.record.residuals, _excess_correlation(fit.record)[1]
    values, errors = found.correlations
    # Noise and blur distort the regression, which leaves a trace that the raw steps lack.
    floor = 0.05 + relaxation / 2 + _corrected(fit) * np.maximum(-0.25 * values[0], 0.6 * values[0])
    lasting = np.abs(values[1:]) > np.maximum(found.threshold * errors[1:], floor)
    if _corrected(fit):
        raw, raw_errors = correlations(found.steps, found.present)[:, 1:]
        lasting &= np.sign(values[1:]) * raw > 3 * raw_errors
    return lasting
