"""Tell an instrument's lines and drift from the system's own motion, and take them out."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxthermo.cleaning import lines, wander
from jaxthermo.cleaning.interference import Interference, Matrix, Removed, less_shared
from jaxthermo.cleaning.lines import Line, SpectralPeak
from jaxthermo.data import spectra
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.sources import Block, Source
from jaxthermo.data.sparse import ROWS
from jaxthermo.data.stretches import (
    Values,
    bridged,
    joined,
    pieces,
    places,
    standardised,
    windows,
)
from jaxthermo.options import Options
from jaxthermo.records.continuous import ContinuousPaths, corrected
from jaxthermo.records.steps import unexplained

_LINE_VALUES, _DRIFT_VALUES, _REGRESSED = 2**18, 2**22, 50_000
_SEGMENT, _ROUNDS, _MOST_LINES, _CLOSEST_KNOTS = 4096, 4, 12, 24
# What all repeats share is their protocol, unless it has more cycles than this and is so fast.
_PROTOCOL_CYCLES, _PROTOCOL_SPEED = 8, 5.0
_OVERTONES = 4
# A stage drifts by a few widths of a trap; one that travels so many is moved on purpose.
_TRAVEL = 30.0
# A force this many times faster than the system relaxes moves it a tenth as far as a slow one.
_TOO_FAST = 10.0
# In Hz. A grid keeps them to 0.2%, and a camera's clock may be off by as much again.
_MAINS, _MAINS_SLACK = (50.0, 60.0), 0.004
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}


def cleaned(paths: ContinuousPaths, options: Options) -> ContinuousPaths:
    """Without the instrument's lines and drift."""
    known = options.known_instrument
    if known is None or paths.is_spoilt:
        return paths
    known._require_only(("exposure", "noise", "response", "lines", "drift"), "continuous paths")
    block, timed = _opening(paths.stream.source, paths), options.stationary is False
    found, kept = _lines(paths, joined([block], _LINE_VALUES), known, timed)
    shared, knots = not (paths.steady or paths.adjoin), np.zeros(block.values.shape[1])
    if np.any(known.drift) or (known.drift is None and not (timed and paths.adjoin)):
        clean = block._replace(values=block.values - lines.hum(block, found)) if found else block
        apart = less_shared(clean) if shared and wander.is_long_enough(clean) else clean
        knots = _knots(paths, apart, known.drift is not None)
        if found and knots.any() and not shared:
            # A state that has drifted predicts nothing, so its own cycle may have seemed a line.
            still = block._replace(values=block.values - wander.wander(clean, knots))
            found, kept = _lines(paths, joined([still], _LINE_VALUES), known, timed)
    removed = Removed()
    if found or knots.any():
        interference = Interference(found, tuple(knots.tolist()) if knots.any() else (), shared)
        source, chart = paths.stream.source, paths.seen_chart
        finer = paths.timed and interference.per_row(ROWS).removed(paths.timed, chart)
        paths = corrected(paths, interference.removed(source, chart), finer)
        removed = _judged(paths, block := _opening(source, paths), interference, known)
    if kept and options.stationary is None:
        removed = removed._replace(kept=(kept[0].frequency,), kept_speeds=_speeds(block, kept[0]))
    return replace(paths, removed=removed)


def _opening(source: Source, paths: ContinuousPaths) -> Block:
    return standardised(joined(source.blocks(), _DRIFT_VALUES), paths.seen_chart)


def _judged(
    paths: ContinuousPaths, block: Block, found: Interference, known: Instrument
) -> Removed:
    """Whose each part is. The standard unit of the cleaned `paths` is the width of their trap."""
    plain, rate = paths.seen_chart.period == 0, paths.residuals.drift_rate
    confined = (
        paths.residuals.covariance.diagonal().min() * paths.watched / paths.count > 40
        and plain.all()
    )
    speeds = {line: _speeds(block, line) for line in found.lines}
    mains = {line for line in found.lines if known.lines or _is_mains(line, paths)}
    wide = [
        line.frequency
        for line, own in speeds.items()
        if np.sqrt(8 * own.diagonal()[plain].max(initial=0)) > _TRAVEL * 2 * np.pi * line.frequency
        and line not in mains
    ]
    drives = [
        line
        for line in found.lines
        if any(
            abs(line.frequency - f * round(line.frequency / f)) * line.spacing < 0.5 for f in wide
        )
    ]
    ordered = (*drives, *(line for line in found.lines if line not in drives))
    doubtful = [
        not (
            line in drives
            or line in mains
            or (confined and 2 * np.pi * line.frequency > _TOO_FAST * rate)
        )
        for line in ordered
    ]
    (hum, drift), drift_speeds = found.of(block), np.zeros((len(plain),) * 2)
    starts = block.offsets[:-1]
    travel = np.median(
        np.maximum.reduceat(drift, starts) - np.minimum.reduceat(drift, starts), axis=0
    )
    if found.knots:
        # Splines follow some thermal motion too: a seventh of what twice as many knots would add.
        left = block._replace(values=block.values - hum - drift)
        finer = found._replace(lines=(), knots=tuple(apart / 2 for apart in found.knots))
        drift_speeds = _mean_speeds(block, drift) - _mean_speeds(block, finer.of(left)[1]) / 7
    found = found._replace(
        lines=ordered,
        drives=len(drives),
        dragged=bool(known.drift is None and travel.max() > _TRAVEL),
    )
    return Removed(
        found,
        drift.std(axis=0),
        tuple(map(speeds.__getitem__, ordered)),
        drift_speeds,
        tuple(doubtful),
    )


def _speeds(block: Block, line: Line) -> Matrix:
    own = lines.hum(block, [line], refilled=False)
    return (2 * np.pi * line.frequency) ** 2 * own.T @ own / len(own)


def _mean_speeds(block: Block, drift: Values) -> Matrix:
    steps = np.diff(drift, axis=0)
    steps = steps[(np.diff(places(block)[0]) == 0) & (drift[1:] * drift[:-1]).any(axis=1)]
    return steps.T @ steps / max(len(steps), 1)


def _is_mains(line: Line, paths: ContinuousPaths) -> bool:
    """Or one of its harmonics or aliases. Time with no unit is taken to be in seconds."""
    if (second := _SECONDS.get(paths.time_unit)) is None:
        return False
    cycles = np.outer(_MAINS, np.arange(1, 4)) * paths.unit * second
    slack = _MAINS_SLACK * cycles
    # Slow frames could alias it to any frequency.
    return bool(
        ((abs(abs(cycles - cycles.round()) - line.frequency) < slack) & (slack < 0.005)).any()
    )


def _lines(
    paths: ContinuousPaths, block: Block, known: Instrument, timed: bool
) -> tuple[tuple[Line, ...], list[Line]]:
    """Each round looks at what the last one left, and lets a line that remains wander more."""
    (starts, length), kept = spectra.segments(block, _SEGMENT, 4, overlap=2), set()
    aliases = (abs(f * paths.unit - round(f * paths.unit)) for f in known.lines or ())
    found = [Line(f, max(length / 4, 2 / f, min(length, 256))) for f in aliases if f * length > 1]
    for _ in range(_ROUNDS * (known.lines != ())):
        left = block._replace(values=block.values - lines.hum(block, found)) if found else block
        before, peaks = list(found), lines.peaks(spectra.steps_of(left.values, starts, length))
        new: list[SpectralPeak] = []
        for peak in peaks[:_MOST_LINES]:
            apart = [abs(line.frequency - peak.line.frequency) * line.spacing for line in found]
            if min(apart, default=np.inf) < 2.5:
                nearest = int(np.argmin(apart))
                frequency, spacing = before[nearest]
                closest = max(spacing / 2, _CLOSEST_KNOTS, 2 / frequency)
                found[nearest] = Line(frequency, min(spacing, closest))
            elif known.lines is None and len(found) + len(new) < _MOST_LINES:
                new.append(peak)
        for peak in _unexplained(paths, left, new, starts, length):
            if not _is_protocol(paths, left, peak, length, timed):
                found.append(peak.line)
            elif peak.line.frequency * length >= _PROTOCOL_CYCLES:
                kept.add(peak.line)
            before.append(peak.line)
        if found == before[: len(found)] and not any(peak.line in found for peak in new):
            break
    return tuple(found), sorted(kept)


def _unexplained(
    paths: ContinuousPaths, block: Block, peaks: list[SpectralPeak], starts: np.ndarray, length: int
) -> list[SpectralPeak]:
    """Those that are no resonance or cycle of the system, which its state would predict."""
    values, dim = bridged(block.values), paths.dim
    angles = values[:, paths.seen_chart.period > 0]
    turning = (angles[starts + length] - angles[starts]) / (2 * np.pi * length)
    if not (peaks := [peak for peak in peaks if not _is_overtone(peak, turning, length)]):
        return []
    residuals = np.zeros((len(values), dim))
    rows = windows(pieces(block, spectra.GAP), 3, 1)
    residuals[rows + 1] = _residuals(paths, values, rows, 1)
    left = lines.peaks(spectra.steps_of(residuals.cumsum(axis=0), starts, length))
    variance, found = values.var(axis=0), []
    # One law for unlike tracks cannot predict their turning either.
    widest = 0.4 if paths.disagreement else 0.8
    for peak in peaks:
        near = (p for p in left if abs(p.line.frequency - peak.line.frequency) * length < 3)
        share = sum(p.rise for p in near) / peak.rise
        # A line that rules the variance can pass for the system, but only it has no width.
        if (peak.variance > variance / 2).any():
            found += [peak] * bool(share and peak.width < 0.4 and not paths.inertial)
        # Heavy noise hides a resonance from the state, but not its width.
        elif (
            peak.variance < variance / 50
        ).all() or peak.width < widest + peak.line.frequency * length / 200:
            found += [peak] * bool(share > 0.15)
    return found


def _is_overtone(
    peak: SpectralPeak, turning: Float[np.ndarray, "segment angle"], length: int
) -> bool:
    """Whether an angle that turns so often in a frame would show this frequency."""
    orders = np.arange(1, _OVERTONES + 1)[:, None]
    mean, spread = orders * turning.mean(axis=0), orders * turning.std(axis=0)
    apart = np.abs(np.abs(mean - np.round(mean)) - peak.line.frequency)
    return bool((apart < 2 / length + 4 * spread).any() and peak.width > 0.25)


def _residuals(paths: ContinuousPaths, values: Values, rows: np.ndarray, lag: int) -> Values:
    """The steps over a `lag` from these rows, or their changes, less what the state predicts."""
    now, later, dim = values[rows], values[rows + lag], paths.dim
    if values.shape[1] < len(paths.sample.frequencies):
        last = values[rows + 2 * lag]
        now, later = np.c_[(now + later) / 2, later - now], last - later
    frequencies = paths.sample.frequencies
    states = np.where(frequencies > 0, now % (2 * np.pi), now)
    sample = paths.sample._replace(states=states[:: len(states) // 2000 + 1])
    return unexplained((later[:, -dim:] - now[:, -dim:]).T, states.T, sample, None).residuals.T


def _is_protocol(
    paths: ContinuousPaths, block: Block, peak: SpectralPeak, length: int, timed: bool
) -> bool:
    frequency = peak.line.frequency
    if paths.steady or paths.adjoin:
        return timed
    if not timed and _is_mains(peak.line, paths):
        return False
    run, frames = places(block)
    steps = np.nan_to_num(np.diff(block.values, axis=0)) * (np.diff(run) == 0)[:, None]
    waves = (steps - steps.mean(axis=0)) * np.exp(2j * np.pi * frequency * frames[:-1])[:, None]
    own = np.add.reduceat(waves, block.offsets[:-1].clip(max=len(waves) - 1))
    locked = (np.abs(own.mean(axis=0)) ** 2).sum() * len(own) > min(8, len(own) / 2) * (
        np.abs(own) ** 2
    ).mean(axis=0).sum()
    slow = 2 * np.pi * frequency < _PROTOCOL_SPEED * paths.residuals.drift_rate / (
        1 + paths.inertial
    )
    return bool(locked and (timed or slow or frequency * length < _PROTOCOL_CYCLES))


def _knots(paths: ContinuousPaths, block: Block, asked: bool) -> Float[np.ndarray, " columns"]:
    """Rare hops between wells look like drift too, but the state predicts better with them in."""
    plain = (paths.seen_chart.period == 0) & (np.arange(block.values.shape[1]) < paths.dim)
    knots = wander.spacings(block) * plain
    if asked:
        return np.where(knots > 0, knots, plain * np.diff(block.offsets).max())
    if not knots.any():
        return knots
    values = bridged(block.values)
    clean, ends = values - wander.wander(block, knots), pieces(block, spectra.GAP)
    # Over a good part of the relaxation time, so that measurement noise has little say.
    column, lag = np.argmax(knots), 1
    while (
        np.var(clean[lag:, column] - clean[:-lag, column]) < clean[:, column].var() / 2
        and lag < knots.max() / 64
    ):
        lag *= 2
    rows = windows(ends, 2 * lag + 1, max(lag, len(values) // _REGRESSED))
    if len(rows) < 100:
        return 0 * knots
    costs = [
        np.linalg.slogdet(np.atleast_2d(np.cov(_residuals(paths, v, rows, lag).T)))[1]
        for v in (values, clean)
    ]
    terms = (
        (len(values) / knots[knots > 0] + 2 * len(ends[0])).sum() * len(rows) * lag / len(values)
    )
    return knots * (len(rows) * (costs[0] - costs[1]) / 2 > 1.5 * terms + 6)
