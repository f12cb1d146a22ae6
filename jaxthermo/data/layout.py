"""Deal the data into folds, for error bars, and into bins of time."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxthermo.data.survey import Survey

FOLDS = 16
WINDOW = 16
_FEWEST_TRACKS = 8
_RUNS_PER_FOLD = 8
_MOST_FRAME_BINS = 256
_MOST_WINDOW_BINS = 96

ByTrack = Int[np.ndarray, " tracks"]
ByPoint = Int[np.ndarray, "*points"]


@dataclass(frozen=True, eq=False)
class Layout:
    """Which fold and which bin each moment of each track belongs to.

    Attributes:
        edges: Bin `i` holds the frames from `edges[i]` up to `edges[i + 1]`.
        by_frame: Whether moments are kept frame by frame; if not, edges lie between windows.
        track_folds: Each track's fold, or None if the folds are stretches of time. A track
            that is in none has the fold −1, or the place NaN.
        cuts: Where those stretches end, along the tracks laid end to end.
        places: What to add to each track's frames to find their place in that order.
        sites: So many tracks in a row are one path's. They interact, and so share their folds.
    """

    edges: Int[np.ndarray, " edges"]
    by_frame: bool
    track_folds: ByTrack | None
    cuts: Shaped[np.ndarray, " cuts"]
    places: Shaped[np.ndarray, " _tracks"]
    sites: int = 1

    @property
    def bins(self) -> int:
        return len(self.edges) - 1

    @property
    def resolves_frames(self) -> bool:
        """Whether each bin is one frame, so that stencils can reach into its neighbours."""
        return self.by_frame and bool((np.diff(self.edges) == 1).all())

    @property
    def times(self) -> Float[np.ndarray, " bins"]:
        """The middle of each bin, in frames from the first."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2 - self.edges[0]

    def folds(self, tracks: ByPoint, frames: ByPoint) -> ByPoint:
        if self.track_folds is not None:
            return self.track_folds[tracks // self.sites]
        places = self.places[tracks // self.sites] + frames
        return np.where(
            np.isnan(places), -1, np.searchsorted(self.cuts, places, side="right") % FOLDS
        )

    def of_others(self, tracks: ByTrack, shifts: Shaped[np.ndarray, " tracks"]) -> "Layout":
        """For tracks that are these of its own, or −1, from so many frames in."""
        if self.track_folds is not None:
            return replace(self, track_folds=np.where(tracks < 0, -1, self.track_folds[tracks]))
        return replace(self, places=np.where(tracks < 0, np.nan, self.places[tracks] + shifts))

    def bin_of(self, frames: ByPoint) -> ByPoint:
        """The bin of each frame; those outside go to the nearest."""
        return np.searchsorted(self.edges[1:-1], frames, side="right")

    def pooled(self) -> "Layout":
        """The same folds with all time in one bin."""
        return replace(self, edges=self.edges[[0, -1]], by_frame=False)


def has_ensemble(counts: ByTrack) -> bool:
    """Whether there are enough comparable tracks for whole ones to serve as folds."""
    return bool(np.count_nonzero(counts) >= _FEWEST_TRACKS and counts.max() <= counts.sum() / 4)


def track_folds(counts: ByTrack, seed: int) -> ByTrack:
    """Folds of about equal size, each made of short runs of neighbouring tracks.

    Runs keep the successive cycles of one recording together; shuffling them spreads out any
    order that the file has.
    """
    rng = np.random.default_rng(seed)
    runs = (np.cumsum(counts) - counts) * (FOLDS * _RUNS_PER_FOLD) // counts.sum()
    sizes = np.bincount(runs, counts)
    folds, loads = np.zeros(len(sizes), np.int8), np.zeros(FOLDS)
    for run in np.argsort(-sizes * rng.uniform(0.9, 1.1, len(sizes))):
        folds[run] = np.argmin(loads)
        loads[folds[run]] += sizes[run]
    return folds[runs]


def row_folds(counts: ByTrack, *, in_time: bool, seed: int) -> ByPoint:
    """The fold of every row, for tracks of `counts` rows laid end to end."""
    if has_ensemble(counts):
        return np.repeat(track_folds(counts, seed), counts).astype(np.int64)
    return np.arange(counts.sum()) * _stretches(in_time) // counts.sum() % FOLDS


def _stretches(in_time: bool) -> int:
    """A fit that varies in time needs every fold near every moment."""
    return FOLDS * (_RUNS_PER_FOLD if in_time else 1)


def lay_out(found: Survey, *, in_time: bool, most_bins: int, seed: int) -> Layout:
    """Folds, and bins as fine as the data and `most_bins` allow if `in_time`."""
    seen = found.counts > 0
    first, stop = int(found.firsts[seen].min()), int(found.lasts.max()) + 1
    span, points = stop - first, int(found.counts.sum())
    # Frame-by-frame tiles are mostly padding unless many tracks share each frame.
    by_frame = in_time and (span <= 2048 or points >= 1024 * span)
    if not in_time:
        edges = np.array([first, stop])
    elif by_frame:
        edges = first + graded(span, min(most_bins, _MOST_FRAME_BINS))
    else:
        windows = (stop - 1) // WINDOW + 1 - first // WINDOW
        edges = (first // WINDOW + graded(windows, min(most_bins, _MOST_WINDOW_BINS))) * WINDOW
        edges = edges.clip(first, stop)
    if has_ensemble(found.counts):
        return Layout(edges, by_frame, track_folds(found.counts, seed), np.empty(0), np.empty(0))
    lengths = np.where(seen, found.lasts - found.firsts + 1, 0)
    places = np.cumsum(lengths) - lengths - found.firsts
    tracks, frames, weights = found.landmarks
    quantiles = weights.sum() * np.arange(1, _stretches(in_time)) / _stretches(in_time)
    cuts = (places[tracks] + frames)[np.searchsorted(np.cumsum(weights), quantiles)]
    if points > 0.6 * lengths.sum():
        # Without long gaps, even cuts are as good, and do not depend on how the data are stored.
        cuts = lengths.sum() * np.arange(1, len(cuts) + 1) / (len(cuts) + 1)
    return Layout(edges, by_frame, None, cuts, places)


def graded(count: int, most: int) -> Int[np.ndarray, " edges"]:
    """Edges of at most `most` bins over `count` units, finest early, where change is fast."""
    if count <= most:
        return np.arange(count + 1)
    share = np.linspace(0, 1, most + 1)
    return np.unique(np.round(most * share + (count - most) * share**2).astype(np.int64))
