"""Put printed times on a grid of frames."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats, RowInts
from jaxthermo.data._inputs import ramps
from jaxthermo.data.limits import MAX_FRAME

# Beyond rounding, half of the steps may miss the grid by this share of dt, and all but a few
# times lie within so many frames of it.
_JITTER, _DRIFT, _FEW = 0.1, 0.5, 0.02
_FINE = 12
_TOO_LONG = f"The times span over {MAX_FRAME:.0e} frames; check the time column."
_Steps = Bool[np.ndarray, " rows-1"]


class Grid(NamedTuple):
    """Each point's frame, the time between frames, and any doubt about it.

    With a `stride`, each frame here stands for so many of the file's, to which `dt` refers.
    """

    frames: RowInts
    dt: float
    warnings: tuple[str, ...] = ()
    stride: int = 1


class UnevenError(Exception):
    """The times lie on no even grid."""


def ticks(values: RowFloats) -> bool:
    """Whether a column rises like a clock: steadily, but for restarts, gaps and rounding."""
    steps = np.diff(values[np.isfinite(values)])
    rising = steps[steps > 0]
    if len(rising) < max(0.3 * len(steps), 2) or np.mean(steps < 0) > 0.2:
        return False
    usual = np.abs(rising / np.median(rising) - 1) < 1e-3
    if usual.mean() > 0.5:
        return True
    sizes = np.unique((rising / rising.min()).round(3))
    return not (steps < 0).any() and len(sizes) < min(0.1 * len(rising) + 2, len(rising))


def resolution(times: RowFloats, single: bool = True) -> RowFloats:
    """The place of each time's last printed digit, or, if it may be `single`, of its last bit."""
    sample = np.unique(times[:: len(times) // 5000 + 1])
    sample = sample[sample != 0]
    if not len(sample):
        return np.zeros(len(times))

    def size(values: RowFloats) -> RowFloats:
        return 10 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))

    def coarsest(unit: Float[np.ndarray, " sample"] | float, places: int) -> float:
        for digits in range(places):
            scaled = sample / unit * 10.0**digits
            if (np.abs(scaled - np.round(scaled)) <= 1e-14 * np.abs(scaled)).all():
                return 10.0**-digits
        return 1e-15

    largest = size(sample).max()
    fixed, floating = coarsest(largest, 14) * largest, coarsest(size(sample), 14)
    rounding = np.abs(sample.astype(np.float32) - sample)
    single &= fixed < 1 and (rounding <= np.maximum(fixed / 2, 1e-8 * np.abs(sample))).all()
    top = np.array([max(times.max(), -times.min())])
    if max(floating * size(top), 1.2e-7 * top * single) <= fixed * (1 + 1e-9):
        return np.broadcast_to(fixed, len(times))
    return np.maximum(np.maximum(fixed, floating * size(times)), 1.2e-7 * single * np.abs(times))


def from_frames(frames: RowInts, times: RowFloats, tracks: RowInts) -> Grid:
    """The step that relates a column of times to one of frames, both sorted within tracks."""
    within = tracks[1:] == tracks[:-1]
    dt, residuals = _line(frames, times, ~within)
    steps, slack = np.diff(residuals)[within], resolution(times).max()
    if not dt > 0 or _off_grid(residuals, steps, slack, dt):
        raise UnevenError
    return Grid(frames, _tidied(dt), _jitter(steps, slack, dt))


def from_times(times: RowFloats, tracks: RowInts, in_file_order: bool) -> Grid:
    """Frames for times that are sorted within tracks. Equal times get one frame, unless rounded."""
    within = tracks[1:] == tracks[:-1]
    gaps, place = np.diff(times), resolution(times)
    gaps[~within] = 0
    moves = np.count_nonzero(gaps)
    if not moves:
        raise InputError("No track has two different times; check --time and --track.")
    opens = np.flatnonzero(np.r_[True, ~within])
    lengths = np.diff(np.r_[opens, len(times)])
    usual = np.quantile(gaps[gaps > 0], 0.2, method="lower", overwrite_input=True)
    odd = np.count_nonzero(within & ((gaps > 1.5 * usual) | (gaps < 0.5 * usual)))
    found = None
    if odd >= 10 and lengths.max() >= 30 and (in_file_order or moves == within.sum()):
        found = _rounded(times, within, place, opens, lengths)
    counts, dt, warnings = found or _counted(times, gaps, within, usual, place)
    starts = np.round((times[opens] - times.min()) / dt)
    if not starts.max() < MAX_FRAME:
        raise InputError(_TOO_LONG)
    counts += np.repeat(starts.astype(np.int64) - counts[opens], lengths)
    return Grid(counts, _tidied(dt), warnings)


def fine(times: RowFloats, within: _Steps) -> Grid:
    """For uneven times, a grid that is mostly gaps. A power of two, so that files agree in it."""
    gaps = np.diff(times)[within]
    low, usual, high = np.quantile(gaps[gaps > 0], [0.01, 0.5, 0.99])
    dt = float(2 ** np.floor(np.log2(usual / _FINE)))
    if not np.ptp(times) / dt < MAX_FRAME:
        raise InputError(_TOO_LONG)
    text = (
        f"The times are uneven, with steps from {low:.4g} to {high:.4g}, and were taken as true. "
        "If the frames were evenly spaced and only their stamps are off, give --dt."
    )
    return Grid(np.round((times - times.min()) / dt).astype(np.int64), dt, (text,))


def _rounded(
    times: RowFloats, within: _Steps, place: RowFloats, opens: RowInts, lengths: RowInts
) -> tuple[RowInts, float, tuple[str, ...]] | None:
    """Print can round an even record into repeats and seeming gaps, but in a strict pattern."""
    rows = ramps(lengths)
    dt, residuals = _line(rows, times, ~within)
    floor = np.maximum.reduceat(residuals - 0.55 * place, opens)
    ceiling = np.minimum.reduceat(residuals + 0.55 * place, opens)
    return (rows, dt, ()) if (floor <= ceiling).all() else None


def _counted(
    times: RowFloats, gaps: RowFloats, within: _Steps, usual: float, place: RowFloats
) -> tuple[RowInts, float, tuple[str, ...]]:
    """Count frames step by step; a longer step, on the grid or off it, is a gap."""
    dt = gaps[(gaps > 0.49 * usual) & (gaps < 1.51 * usual)].mean()
    steps = np.round(gaps / dt)
    if not steps.sum() < MAX_FRAME:
        raise InputError(_TOO_LONG)
    moving = gaps > 0
    # A stamp that comes very late makes one step look like two, and its neighbour like none.
    for short in np.flatnonzero(moving & (steps == 0))[: int(_FEW * len(steps)) + 1]:
        near = [i for i in (short - 1, short + 1) if 0 <= i < len(steps) and steps[i] >= 2]
        if near:
            steps[[short, near[0]]] += 1, -1
    single, counts = steps == 1, np.zeros(len(times), np.int64)
    np.cumsum(steps, dtype=np.int64, out=counts[1:])
    longer = np.flatnonzero(steps > 1)
    dt, residuals = _line(counts, times, ~within | (steps > 1))
    slack = min(place.max(), 0.5 * dt)
    deviations = gaps[single] - dt
    missed = np.abs(gaps[longer] - steps[longer] * dt) > slack * 1.001 + 2 * _JITTER * dt
    off = (moving & (steps == 0)).any() or _off_grid(residuals, deviations, place.max(), dt)
    if off or len(deviations) < 0.2 * moving.sum() or missed.sum() > 0.1 * moving.sum():
        raise UnevenError
    return counts, dt, _jitter(deviations, slack, dt)


def _off_grid(residuals: RowFloats, deviations: RowFloats, slack: float, dt: float) -> bool:
    """Whether times miss their line, or steps their mean, by more than rounding and jitter."""
    far, bound = np.abs(residuals), slack / 2 + _DRIFT * dt
    if far.max() > bound and (far.max() > bound + dt / 2 or np.mean(far > bound) > _FEW):
        return True
    wide = np.count_nonzero(np.abs(deviations) > min(slack, dt / 2) * 1.001 + _JITTER * dt)
    return bool(wide >= len(deviations) / 2)


def _line(counts: RowInts, times: RowFloats, breaks: _Steps) -> tuple[float, RowFloats]:
    """The common slope of time against count, with an offset for each run; and the residuals."""
    firsts = np.flatnonzero(np.r_[True, breaks])
    lengths = np.diff(np.r_[firsts, len(times)])

    def centred(values: RowInts | RowFloats) -> RowFloats:
        values = (values - np.repeat(values[firsts], lengths)).astype(float, copy=False)
        values -= np.repeat(np.add.reduceat(values, firsts) / lengths, lengths)
        return values

    x, y = centred(counts), centred(times)
    # Pairwise sums keep all twelve digits of dt, however long the record.
    slope = float((x * y).sum() / (x * x).sum()) if x.any() else 0.0
    x *= slope
    y -= x
    return slope, y


def _tidied(dt: float) -> float:
    """Without the digits that only arithmetic put there."""
    return float(f"{dt:.12g}")


def _jitter(deviations: Float[np.ndarray, " steps"], slack: float, dt: float) -> tuple[str, ...]:
    beyond = np.abs(deviations[(deviations > slack) | (deviations < -slack)]) - slack
    share = np.sqrt(np.sum(beyond**2) / len(deviations)) / dt
    text = f"Time steps jitter by {share:.1%} of dt and were taken as even; that blurs D as much."
    return (text,) if share > 0.01 else ()
