"""Put printed times on a grid of frames, or say why they do not fit one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo._errors import InputError
from jaxthermo._shapes import RowFloats, RowInts
from jaxthermo.data._inputs import ramps
from jaxthermo.data.limits import MAX_FRAME

# Beyond rounding, a step may miss the grid by this share of dt, and a run drift by so many frames.
_JITTER, _DRIFT = 0.1, 0.5
_TOO_LONG = f"The times span over {MAX_FRAME:.0e} frames; check the time column."


class Grid(NamedTuple):
    """Each point's frame, the time between frames, and any doubt about it.

    With a `stride`, each frame here stands for so many of the file's, to which `dt` refers.
    """

    frames: RowInts
    dt: float
    warnings: tuple[str, ...] = ()
    stride: int = 1


class UnevenError(InputError):
    """The times lie on no even grid."""


def resolution(times: RowFloats) -> RowFloats:
    """The place of each time's last printed digit, or of its last bit."""
    sample = np.unique(times[:: len(times) // 5000 + 1])
    sample = sample[sample != 0]
    if not len(sample):
        return np.zeros(len(times))
    size, sample_size = (
        10 ** np.floor(np.log10(np.maximum(np.abs(t), 1e-300))) for t in (times, sample)
    )

    def coarsest(unit: Float[np.ndarray, " sample"] | float, places: int) -> float:
        for digits in range(places):
            scaled = sample / unit * 10.0**digits
            if (np.abs(scaled - np.round(scaled)) <= 1e-14 * np.abs(scaled)).all():
                return 10.0**-digits
        return 1e-15

    fixed = coarsest(sample_size.max(), 14) * sample_size.max()
    printed = np.maximum(fixed, coarsest(sample_size, 14) * size)
    rounding = np.abs(sample.astype(np.float32) - sample)
    single = rounding <= np.maximum(fixed / 2, 1e-8 * np.abs(sample))
    return np.maximum(printed, 1.2e-7 * np.abs(times) * (single.all() and fixed < 1))


def from_frames(frames: RowInts, times: RowFloats, tracks: RowInts) -> Grid:
    """The step that relates a column of times to one of frames, both sorted within tracks."""
    dt, residuals = _line(frames, times, tracks)
    steps = np.diff(residuals)[np.diff(tracks) == 0]
    slack = resolution(times).max()
    if (
        not dt > 0
        or np.abs(residuals).max() > slack / 2 + _DRIFT * dt
        or np.abs(steps).max() > slack + _JITTER * dt
    ):
        raise UnevenError(
            "The times do not advance evenly with the frame numbers. If the frames were evenly "
            "spaced in truth, give --dt; otherwise split the file where the rate changes."
        )
    return Grid(frames, _tidied(dt), _jitter(steps, slack, dt))


def from_times(times: RowFloats, tracks: RowInts, in_file_order: bool) -> Grid:
    """Frames for times that are sorted within tracks. Equal times get one frame, unless rounded."""
    within = np.diff(tracks) == 0
    gaps, place = np.diff(times), resolution(times)
    rising = gaps[within & (gaps > 0)]
    if not len(rising):
        raise InputError("No track has two different times; check --time and --track.")
    opens = np.flatnonzero(np.r_[True, ~within])
    lengths = np.diff(np.r_[opens, len(times)])
    rows = ramps(lengths)
    usual = np.quantile(rising, 0.2, method="lower")
    odd = np.count_nonzero(np.abs(gaps[within] / usual - 1) > 0.5)
    dt, residuals = _line(rows, times, tracks)
    # Print can round an even record into repeats and seeming gaps, but only in a strict pattern.
    floor, ceiling = (residuals + sign * 0.55 * place for sign in (-1, 1))
    patterned = (np.maximum.reduceat(floor, opens) <= np.minimum.reduceat(ceiling, opens)).all()
    ordered = in_file_order or len(rising) == within.sum()
    even = patterned and ordered and odd >= 10 and lengths.max() >= 30
    counts, dt, warnings = (rows, dt, ()) if even else _counted(times, within, usual, place)
    starts = np.round((times[opens] - times.min()) / dt)
    if not starts.max() < MAX_FRAME:
        raise InputError(_TOO_LONG)
    frames = counts + np.repeat(starts.astype(np.int64) - counts[opens], lengths)
    return Grid(frames, _tidied(dt), warnings)


def _counted(
    times: RowFloats, within: Bool[np.ndarray, " rows-1"], usual: float, place: RowFloats
) -> tuple[RowInts, float, tuple[str, ...]]:
    """Count frames step by step; a longer step, on the grid or off it, is a gap."""
    gaps = np.diff(times)
    dt = gaps[within & (np.abs(gaps / usual - 1) < 0.51)].mean()
    steps = np.where(within, np.round(gaps / dt), 0)
    if not steps.sum() < MAX_FRAME:
        raise InputError(_TOO_LONG)
    single, counts = within & (steps == 1), np.r_[0, np.cumsum(steps)].astype(np.int64)
    runs = np.r_[0, np.cumsum(~within | (steps > 1))]
    dt, residuals = _line(counts, times, runs)
    slack = np.minimum(place[1:], 0.5 * dt)
    missed = np.abs(gaps - steps * dt) > slack * 1.001 + _JITTER * dt
    moving = within & (gaps > 0)
    drifted = np.abs(residuals) > place / 2 + _DRIFT * dt
    off = drifted.any() or (moving & missed & (steps <= 1)).any()
    if off or single.sum() < 0.2 * moving.sum() or missed[moving].mean() > 0.1:
        low, high = np.quantile(gaps[moving], [0, 1] if off else [0.02, 0.98])
        raise UnevenError(
            f"The sampling is uneven: steps of time range from {low:.4g} to {high:.4g}. The method "
            "needs even frames, with gaps allowed; split the file where the rate changes, or name "
            "a column of frame numbers with --time and give --dt."
        )
    return counts, dt, _jitter((gaps - dt)[single], slack.max(), dt)


def _line(counts: RowInts, times: RowFloats, groups: RowInts) -> tuple[float, RowFloats]:
    """The common slope of time against count, with an offset for each group; and the residuals."""
    opens = np.r_[True, np.diff(groups) != 0]
    index, firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)

    def centred(values: RowInts | RowFloats) -> RowFloats:
        values = (values - values[firsts][index]).astype(float)
        return values - (np.bincount(index, values) / np.bincount(index))[index]

    x, y = centred(counts), centred(times)
    slope = float(x @ y / (x @ x)) if x.any() else 0.0
    return slope, y - slope * x


def _tidied(dt: float) -> float:
    """Without the digits that only arithmetic put there."""
    return float(f"{dt:.12g}")


def _jitter(deviations: Float[np.ndarray, " steps"], slack: float, dt: float) -> tuple[str, ...]:
    share = np.sqrt(np.mean(np.maximum(np.abs(deviations) - slack, 0) ** 2)) / dt
    text = f"Time steps jitter by {share:.1%} of dt and were taken as even; that blurs D as much."
    return (text,) if share > 0.01 else ()
