"""Name what was taken out of the record, and say what it would dissipate if it were real."""

from jaxthermo.checks.base import Sentences, note, warning
from jaxthermo.cleaning.interference import Matrix, Removed
from jaxthermo.data.instrument import Instrument
from jaxthermo.estimators.drag import HUM, dissipated, dragging
from jaxthermo.estimators.result import LangevinResult


def _frequencies(fit: LangevinResult, values: list[float]) -> str:
    unit = fit.record.time_unit
    listed = ", ".join(f"{value / fit.record.unit:.4g}" for value in sorted(values))
    if not unit:
        return f"{listed} cycles per unit time (Hz, if that is the second)"
    return f"{listed} Hz" if unit == "s" else f"{listed} cycles per {unit}"


def _if_driven(fit: LangevinResult, *speeds: Matrix) -> float:
    return dissipated(fit, fit.solution, *speeds)[0] / fit.paths.unit


def _hum(fit: LangevinResult, doubtful: bool) -> Sentences:
    """Of the lines that may be a drive, and would then matter; or of the others."""
    removed, rate = fit.record.removed or Removed(), fit.estimates.rate
    matters = fit.estimates.error_budget.get(HUM, 0) > rate.stderr
    each = zip(removed.interference.lines, removed.line_speeds, removed.doubtful, strict=True)
    found = [
        own for own in [*each][removed.interference.drives :] if (own[2] and matters) == doubtful
    ]
    if found:
        lines, speeds, _ = zip(*found, strict=True)
        where = _frequencies(fit, [line.frequency for line in lines])
        subject = f"Narrow lines at {where} were" if found[1:] else f"A narrow line at {where} was"
        yield (
            f"{subject} taken for the instrument's hum, and removed. If it is a force that drives "
            f"the system, the rate is {rate.value + _if_driven(fit, *speeds):.3g} rather than "
            f"{rate.value:.3g}{', which the systematic error covers' * doubtful}: keep it with "
            "Instrument(lines=()) (--lines none), and cut a long record into its cycles."
        )


def _drift(fit: LangevinResult, doubtful: bool) -> Sentences:
    """It is in doubt unless it was given."""
    record, removed = fit.record, fit.record.removed or Removed()
    given = (fit.options.known_instrument or Instrument()).drift is not None
    if removed.interference.knots and not removed.interference.dragged and given != doubtful:
        sizes = zip(record.names, removed.drift * record.seen_chart.scale, strict=False)
        where = ", ".join([f"{size:.2g} in {name}" for name, size in sizes if size][:6])
        yield (
            f"A slow drift (rms {where}) was taken for the instrument's, and removed. If the trap "
            f"itself moved, the rate is higher by {_if_driven(fit, removed.drift_speeds):.2g}"
            f"{', which the systematic error covers' * doubtful}: keep the drift with "
            "Instrument(drift=0) (--drift 0)."
        )


@warning("line-removed")
def line_removed(fit: LangevinResult) -> Sentences:
    yield from _hum(fit, True)


@warning("drift-removed", explains=["trend"])
def drift_removed(fit: LangevinResult) -> Sentences:
    yield from _drift(fit, True)


@note
def removed_as_known(fit: LangevinResult) -> Sentences:
    yield from (*_hum(fit, False), *_drift(fit, False))


@note
def dragged(fit: LangevinResult) -> Sentences:
    if added := dragging(fit, fit.solution)[0] / fit.paths.unit:
        yield (
            "The trap travels many times its width, so it was taken to be dragged. That adds "
            f"{added:.3g} to the rate, and the fields are those in its frame. If "
            "the motion is the instrument's, give Instrument its drift or lines (--drift, --lines)."
        )


@warning("line-kept")
def line_kept(fit: LangevinResult) -> Sentences:
    if (removed := fit.record.removed) and removed.kept:
        yield (
            f"All tracks share a line at {_frequencies(fit, list(removed.kept))}, which was taken "
            "for the protocol's drive. If it is the instrument's hum, what it dissipates is not "
            f"real: remove it with Instrument(lines=[{removed.kept[0] / fit.record.unit:.5g}]) "
            "(--lines). If it is the drive, say so with lines=() or stationary=False."
        )
