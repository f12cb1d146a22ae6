"""Put printed times on a grid of frames, or say why they do not fit one."""

from typing import NamedTuple

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.data.limits import MAX_FRAME

# Beyond rounding, a step may miss the grid by this share of dt, and a run drift by so many frames.
_JITTER, _DRIFT = 0.1, 0.5


class Grid(NamedTuple):
    """Each point's frame, the time between frames, and any doubt about it.

    With a `stride`, each frame here stands for so many of the file's, to which `dt` refers.
    """

    frames: np.ndarray
    dt: float
    warnings: tuple[str, ...] = ()
    stride: int = 1


class UnevenError(InputError):
    """The times lie on no even grid."""


def resolution(times: np.ndarray) -> np.ndarray:
    """The place of each time's last printed digit, or of its last bit."""
    sample = np.unique(times[:: len(times) // 5000 + 1])
    sample = sample[sample != 0]
    if not len(sample):
        return np.zeros(len(times))
    size, sample_size = (
        10 ** np.floor(np.log10(np.maximum(np.abs(t), 1e-300))) for t in (times, sample)
    )

    def coarsest(unit: np.ndarray | float, places: int) -> float:
        for digits in range(places):
            scaled = sample / unit * 10.0**digits
            if (np.abs(scaled - np.round(scaled)) <= 1e-14 * np.abs(scaled)).all():
                return 10.0**-digits
        return 1e-15

    fixed = coarsest(sample_size.max(), 14) * sample_size.max()
    printed = np.maximum(fixed, coarsest(sample_size, 14) * size)
    single = np.abs(sample.astype(np.float32) - sample) <= np.maximum(
        fixed / 2, 1e-8 * np.abs(sample)
    )
    return np.maximum(printed, 1.2e-7 * np.abs(times) * (single.all() and fixed < 1))


def from_frames(frames: np.ndarray, times: np.ndarray, tracks: np.ndarray) -> Grid:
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


def from_times(times: np.ndarray, tracks: np.ndarray, in_file_order: bool) -> Grid:
    """Frames for times that are sorted within tracks. Equal times get one frame, unless rounded."""
    within = np.diff(tracks) == 0
    gaps, place = np.diff(times), resolution(times)
    rising = gaps[within & (gaps > 0)]
    if not len(rising):
        raise InputError("No track has two different times; check --time and --track.")
    opens = np.flatnonzero(np.r_[True, ~within])
    lengths = np.diff(np.r_[opens, len(times)])
    rows = np.arange(len(times)) - np.repeat(opens, lengths)
    usual = np.quantile(rising, 0.2, method="lower")
    odd = np.count_nonzero(np.abs(gaps[within] / usual - 1) > 0.5)
    dt, residuals = _line(rows, times, tracks)
    # Print can round an even record into repeats and seeming gaps, but only in a strict pattern.
    floor, ceiling = (residuals + sign * 0.55 * place for sign in (-1, 1))
    patterned = (np.maximum.reduceat(floor, opens) <= np.minimum.reduceat(ceiling, opens)).all()
    if (
        patterned
        and odd >= 10
        and lengths.max() >= 30
        and (in_file_order or len(rising) == within.sum())
    ):
        return Grid(_placed(rows, times, opens, lengths, dt), _tidied(dt))
    counts, dt, warnings = _counted(times, within, usual, place)
    counts = counts - np.repeat(counts[opens], lengths)
    return Grid(_placed(counts, times, opens, lengths, dt), _tidied(dt), warnings)


def _counted(
    times: np.ndarray, within: np.ndarray, usual: float, place: np.ndarray
) -> tuple[np.ndarray, float, tuple[str, ...]]:
    """Count frames step by step; a longer step, on the grid or off it, is a gap."""
    gaps = np.diff(times)
    dt = gaps[within & (np.abs(gaps / usual - 1) < 0.51)].mean()
    steps = np.where(within, np.round(gaps / dt), 0)
    if not steps.sum() < MAX_FRAME:
        raise InputError(f"The times span over {MAX_FRAME:.0e} frames; check the time column.")
    single, counts = within & (steps == 1), np.r_[0, np.cumsum(steps)].astype(np.int64)
    runs = np.r_[0, np.cumsum(~within | (steps > 1))]
    dt, residuals = _line(counts, times, runs)
    slack = np.minimum(place[1:], 0.5 * dt)
    missed = np.abs(gaps - steps * dt) > slack * 1.001 + _JITTER * dt
    moving = within & (gaps > 0)
    off = np.r_[False, moving & missed & (steps <= 1)] | (
        np.abs(residuals) > place / 2 + _DRIFT * dt
    )
    if off.any() or single.sum() < 0.2 * moving.sum() or missed[moving].mean() > 0.1:
        low, high = (
            np.quantile(gaps[moving], [0.02, 0.98])
            if not off.any()
            else (gaps[moving].min(), gaps[moving].max())
        )
        raise UnevenError(
            f"The sampling is uneven: steps of time range from {low:.4g} to {high:.4g}. The method "
            "needs even frames, with gaps allowed; split the file where the rate changes, or name "
            "a column of frame numbers with --time and give --dt."
        )
    return counts, dt, _jitter((gaps - dt)[single], slack.max(), dt)


def _line(counts: np.ndarray, times: np.ndarray, groups: np.ndarray) -> tuple[float, np.ndarray]:
    """The common slope of time against count, with an offset for each group; and the residuals."""
    opens = np.r_[True, np.diff(groups) != 0]
    index, firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)

    def centred(values: np.ndarray) -> np.ndarray:
        values = (values - values[firsts][index]).astype(float)
        return values - (np.bincount(index, values) / np.bincount(index))[index]

    x, y = centred(counts), centred(times)
    slope = float(x @ y / (x @ x)) if x.any() else 0.0
    return slope, y - slope * x


def _placed(
    counts: np.ndarray, times: np.ndarray, opens: np.ndarray, lengths: np.ndarray, dt: float
) -> np.ndarray:
    starts = np.round((times[opens] - times.min()) / dt)
    if not starts.max() < MAX_FRAME:
        raise InputError(f"The times span over {MAX_FRAME:.0e} frames; check the time column.")
    return counts + np.repeat(starts.astype(np.int64), lengths)


def _tidied(dt: float) -> float:
    """Without the digits that only arithmetic put there."""
    return float(f"{dt:.12g}")


def _jitter(deviations: np.ndarray, slack: float, dt: float) -> tuple[str, ...]:
    share = np.sqrt(np.mean(np.maximum(np.abs(deviations) - slack, 0) ** 2)) / dt
    text = f"Time steps jitter by {share:.1%} of dt and were taken as even; that blurs D as much."
    return (text,) if share > 0.01 else ()
