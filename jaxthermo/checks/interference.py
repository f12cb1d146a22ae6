"""Name what was taken out of the record, and say what it would dissipate if it were real."""

import numpy as np
from jaxtyping import Float

from jaxthermo.checks.base import Sentences, note, warning
from jaxthermo.data.instrument import Instrument
from jaxthermo.estimators.result import LangevinResult
from jaxthermo.regression.continuous import diffusions


def _frequencies(fit: LangevinResult, values: list[float]) -> str:
    unit = fit.record.time_unit
    listed = ", ".join(f"{value / fit.record.unit:.4g}" for value in sorted(values))
    if not unit:
        return f"{listed} cycles per unit time (Hz, if that is the second)"
    return f"{listed} Hz" if unit == "s" else f"{listed} cycles per {unit}"


def _dissipation(fit: LangevinResult, speeds: Float[np.ndarray, "columns columns"]) -> float:
    """The rate of a motion with this mean product of velocities per frame."""
    paths, solution = fit.paths, fit.solution
    diffusion = diffusions(paths, solution.selection, solution.order)[0]
    drag = solution.fields.damping
    drag = np.eye(paths.dim) if drag is None else drag
    moved = drag @ speeds[: paths.dim, : paths.dim] @ drag.T / paths.substeps**2
    return float(np.trace(np.linalg.solve(diffusion, moved))) / paths.unit


def _readings(fit: LangevinResult, name: str) -> tuple[str, bool]:
    """What was removed with the other reading of it, and whether that reading is in doubt."""
    removed, rate = fit.record.removed, fit.estimates.rate
    given = fit.options.known_instrument or Instrument()
    if not removed or not getattr(removed.interference, {"lines": "lines", "drift": "knots"}[name]):
        return "", False
    if name == "lines":
        found = [line.frequency for line in removed.interference.lines]
        more = _dissipation(fit, removed.hum_speeds)
        text = (
            f"{'Narrow lines' if found[1:] else 'A narrow line'} at {_frequencies(fit, found)} "
            "was taken for the instrument's hum, and removed. If it is a force that drives the "
            f"system, the rate is {rate.value + more:.3g} rather than {rate.value:.3g}: keep it "
            "with Instrument(lines=()) (--lines none), and cut a long record into its cycles."
        ).replace(" was taken", " were taken" if found[1:] else " was taken")
    else:
        sizes = removed.drift[: fit.record.dim] * fit.record.stream.chart.scale[: fit.record.dim]
        where = [
            f"{size:.2g} in {own}"
            for own, size in zip(fit.record.names, sizes, strict=True)
            if size
        ]
        more = _dissipation(fit, removed.drift_speeds)
        text = (
            f"A slow drift (rms {', '.join(where[:6])}) was taken for the instrument's, and "
            f"removed. If the trap itself moved, the rate is higher by {more:.2g}: keep the drift "
            "with Instrument(drift=0) (--drift 0)."
        )
    return text, getattr(given, name) is None and (name == "drift" or more > rate.stderr)


@warning("line-removed")
def line_removed(fit: LangevinResult) -> Sentences:
    text, doubtful = _readings(fit, "lines")
    yield from [text] * doubtful


@warning("drift-removed", explains=["trend"])
def drift_removed(fit: LangevinResult) -> Sentences:
    text, doubtful = _readings(fit, "drift")
    yield from [text] * doubtful


@note
def removed_as_known(fit: LangevinResult) -> Sentences:
    readings = (_readings(fit, name) for name in ("lines", "drift"))
    yield from (text for text, doubtful in readings if text and not doubtful)


@warning("line-kept")
def line_kept(fit: LangevinResult) -> Sentences:
    removed, options = fit.record.removed, fit.options
    if removed and removed.kept and options.stationary is None:
        yield (
            f"All tracks share a line at {_frequencies(fit, list(removed.kept))}, which was taken "
            "for the protocol's drive. If it is the instrument's hum, what it dissipates is not "
            f"real: remove it with Instrument(lines=[{removed.kept[0] / fit.record.unit:.5g}]) "
            "(--lines). If it is the drive, say so with lines=() or stationary=False."
        )
