"""Look at some frames, for the units, the spacing of the particles, and their steps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo._errors import InputError
from jaxthermo.data.configurations import Configurations, Movie
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.neighbours import Box, Places, shortest, tree_of
from jaxthermo.interactions.basis import Numbers

# One for each fold of the jackknife.
FEWEST_STEPS = FOLDS
# Pairs within range: of each particle on average, and in a frame. They bound time and memory.
MOST_NEIGHBOURS, MOST_PAIRS = 1000, 20_000_000
# A law is first sought among so many neighbours, in one to three dimensions: two or three shells.
_NEIGHBOURS = 10, 24, 40
# Times the ninth decile of the steps, which for a Gaussian is over nine standard deviations.
_LEAP = 6.0
# Particles and frames of each stretch, and places in all, that are kept. They bound the memory.
_FOLLOWED, _FRAMES, _PLACED = 512, 66, 2**16


class Units(NamedTuple):
    """In the user's unit of length.

    Attributes:
        length: The usual distance to the nearest neighbour, and the standard unit.
        speed: The rms step, which is the unit of velocities where they are features.
        half: Of the width of all places about the `centre`, along the open axes.
        longest: By kind, the step beyond which a track is taken to have leapt.
    """

    length: float
    speed: float
    centre: Float[np.ndarray, " dim"]
    half: Float[np.ndarray, " dim"]
    box: Box
    longest: Float[np.ndarray, " kind"]

    def places(self, x: Numbers) -> Numbers:
        """As `place_vectors` takes them."""
        sides = np.where(self.box, self.box, 1)
        periodic = (self.box > 0) * 1.0
        phases, scaled = x * (2 * np.pi / sides) % (2 * np.pi), (x - self.centre) / self.half
        return phases * periodic + scaled * (1 - periodic)


class Survey(NamedTuple):
    """Lengths are the user's.

    Attributes:
        frames: The positions in some frames.
        steps: In stretches of some particles; NaN for a leap.
        nearest: Hardly any two come closer. `reach` holds a few shells of neighbours, and `widest`
            all that can be told apart.
        leaps: Their share of the steps.
    """

    units: Units
    frames: list[Places]
    steps: Movie
    nearest: float
    reach: float
    widest: float
    leaps: float

    def neighbours(self, reach: float) -> tuple[float, float]:
        """Of a particle on average, and the pairs in the fullest frame."""
        x, box = max(self.frames, key=len), self.units.box
        some = tree_of(x[:: len(x) // 256 + 1], box)
        each = some.count_neighbors(tree_of(x, box), reach) / some.n - 1
        return each, each * len(x) / 2

    def holds(self, reach: float) -> bool:
        each, pairs = self.neighbours(reach)
        return each <= MOST_NEIGHBOURS and pairs <= MOST_PAIRS

    def require_room(self, reach: float) -> None:
        if reach > (half := _half(self.units.box)):
            raise InputError(
                f"A range of {reach:g} is over half the box, {half:g}, so a particle would "
                "feel two images of another; give a shorter cutoff."
            )
        if not self.holds(reach):
            each, pairs = self.neighbours(reach)
            raise InputError(
                f"A range of {reach:.3g} holds {pairs:,.0f} pairs in a frame, {each:,.0f} for each "
                f"particle, over the limit of {MOST_PAIRS:,} or of {MOST_NEIGHBOURS:,} each; give "
                "a shorter cutoff."
            )


def survey(data: Configurations) -> Survey:
    if data.frames <= FEWEST_STEPS:
        raise InputError(
            f"There are too few frames: {data.frames}. x is read as (particles, frames, dim), and "
            f"an error bar needs {FEWEST_STEPS + 1}."
        )
    length = min(_FRAMES, data.frames)
    starts = np.linspace(0, data.frames - length, min(FOLDS, data.frames // length)).astype(int)
    frames, steps, kinds, box = [], [], [], data.box
    for first in starts.tolist():
        which, x, _ = data.stretch(first, first + length)
        count = int(np.clip(_PLACED // max(len(x) * len(starts), 1), 1, length))
        taken = x[:, np.linspace(0, length - 1, count + 2)[1:-1].astype(int)].swapaxes(0, 1)
        frames += [own[~np.isnan(own[:, 0])] for own in taken]
        some = np.argsort(np.arange(len(x)) * 0.618034 % 1)[:_FOLLOWED]
        steps.append(shortest(np.diff(x[some], axis=1), box))
        kinds.append(data.kinds[which[some]])
    moves, frames = np.concatenate(steps), [own for own in frames if len(own) > 1]
    if not frames:
        raise InputError("No two tracks are seen in one frame, so they have no common clock.")
    places, sizes = np.concatenate(frames), np.linalg.norm(moves, axis=2)
    if not (sizes > 0).any():
        raise InputError("No particle is seen to move from one frame to the next.")
    low, high = np.quantile(places, [1e-4, 1 - 1e-4], axis=0)
    if (flat := high <= low).any():
        raise InputError(f"Coordinate {flat.argmax() + 1} is constant; leave it out.")
    groups = [sizes[np.concatenate(kinds) == kind] for kind in range(len(data.labels))]
    longest = np.array(
        [_LEAP * np.quantile(s[s > 0], 0.9) if (s > 0).any() else np.inf for s in groups]
    )
    leapt = sizes > longest[np.concatenate(kinds), None]
    _require_unwrapped(moves[leapt], high - low, box)
    moves[leapt] = np.nan
    distances = np.concatenate([_distances(own, box) for own in frames[:: len(frames) // 96 + 1]])
    closest, furthest = distances[distances[:, 0] > 0, 0], distances[:, 1]
    if not len(closest):
        raise InputError("Every particle is at one place with another; remove the repeated tracks.")
    widest = min(_half(box), 1.3 * float(np.linalg.norm(np.where(box, box, high - low))))
    few = np.median([len(own) for own in frames]) <= _NEIGHBOURS[data.dim - 1]
    speed = float(np.sqrt(np.nanmean(moves**2) * data.dim))
    units = Units(
        float(np.median(closest)), speed, (low + high) / 2, (high - low) / 2, box, longest
    )
    reach = widest if few else min(float(np.median(furthest)), widest)
    nearest = min(float(np.quantile(closest, 1e-3)), reach / 2)
    return Survey(units, frames, moves, nearest, reach, widest, leapt.sum() / np.sum(sizes >= 0))


def _half(box: Box) -> float:
    return float(box[box > 0].min(initial=np.inf) / 2)


def _distances(x: Places, box: Box) -> Float[np.ndarray, "rows 2"]:
    """From some particles to their nearest neighbours, and to the last of a few shells."""
    tree = tree_of(x, box)
    return tree.query(tree.data[:: len(x) // 4096 + 1], [2, 1 + _NEIGHBOURS[len(box) - 1]])[0]


def _require_unwrapped(leaps: Places, extent: Float[np.ndarray, " dim"], box: Box) -> None:
    crossings = ((np.abs(leaps) > 0.9 * extent) & (box == 0)).sum(axis=0)
    if crossings.max() > 2 and crossings.sum() > len(leaps) / 2:
        axis = int(crossings.argmax())
        raise InputError(
            f"Particles leap from one end of axis {axis + 1} to the other, as in a periodic box of "
            f"about {np.abs(leaps[:, axis]).max():.3g}; give its sides as box (--box)."
        )
