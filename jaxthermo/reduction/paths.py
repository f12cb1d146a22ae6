"""Whether the front doors of independent tracks reduce a record, and what they then fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxthermo._progress import progress
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.sharing import among_hosts
from jaxthermo.data.sources import Source
from jaxthermo.data.stretches import joined, places
from jaxthermo.models.linear import Custom
from jaxthermo.options import Options, is_model
from jaxthermo.records.continuous import MOST_IN_MEMORY
from jaxthermo.reduction.lasting import MOST_COMPONENTS, Sample, lasting, leading
from jaxthermo.reduction.modes import Reduction
from jaxthermo.reduction.surface import coordinates

# With fewer coordinates, the instrument's model takes them all.
_FEWEST_COORDINATES, _FEWEST_FRAMES = 9, 64
_VALUES, _MOST_FRAMES, _FIRST_LOOK = 2**25, 2**17, 2**12
# The rest is noise if it keeps less than this from one frame to the next.
WHITE = 0.1
# With fewer steps for each coordinate, a fit of them all is mostly noise. The modes that those
# steps can show then stand for the record, if they hold this share of its variance.
_STEPS_EACH, _NEARLY_ALL = 32, 0.9
# A record that cannot show so many components cannot tell which of them last.
_FEWEST_COMPONENTS = 16


class Reduced(NamedTuple):
    """What was done, with the coordinates' own `names`, and in words."""

    reduction: Reduction
    names: tuple[str, ...]
    note: str


def reduced(source: Source, options: Options) -> tuple[Source, Options, Reduced | None]:
    if source.dim < _FEWEST_COORDINATES or not _may_reduce(options):
        return source, options, None
    shared = among_hosts(source)
    # A track's first frame ends no step, so some are to spare.
    if _all_last(*_sample(shared, max(_FIRST_LOOK, (_STEPS_EACH + 1) * source.dim))):
        return source, options, None
    with progress("Finding the modes"):
        sample, centre = _sample(shared, min(_VALUES // source.dim, _MOST_FRAMES))
        if not (found := _reduction(sample, centre, source)):
            return source, options, None
    if isinstance(known := options.instrument, Instrument):
        # Each mode has its own noise, which the data tell.
        options = replace(options, instrument=replace(known, noise=None))
    return held(found.reduction.projected(shared)), options, found


def held(source: Source) -> Source:
    """In memory, if it fits."""
    blocks, size = [], 0
    for block in source.blocks():
        if (size := size + block.values.size) > MOST_IN_MEMORY:
            return source
        blocks.append(block)
    return replace(source, blocks=blocks.__iter__)


def _may_reduce(options: Options) -> bool:
    """Not if a setting speaks of the coordinates themselves, or takes the record as it is."""
    matrices = options.damping is None and (
        options.diffusion is None or is_model(options.diffusion)
    )
    models = options.model if isinstance(options.model, list | tuple) else [options.model]
    own = any(isinstance(model, Custom) for model in models)
    return matrices and options.period is None and not own and options.known_instrument is not None


def _sample(source: Source, frames: int) -> tuple[Sample, np.ndarray]:
    """The opening frames, and their mean."""
    block = joined(source.blocks(), frames * source.dim * (1 + source.has_velocities))
    run, frame = places(block)
    x = block.values[: len(run), : source.dim][:frames]
    rows = np.flatnonzero(np.isfinite(x).all(axis=1))
    continues = (np.diff(run[rows], prepend=-1) == 0) & (np.diff(frame[rows], prepend=0) == 1)
    centre = x[rows].sum(axis=0, dtype=float) / max(len(rows), 1)
    return Sample((x[rows] - centre).astype("f4"), continues), centre


def _all_last(sample: Sample, centre: np.ndarray) -> bool:
    """A quick look, at the weakest third of the principal components of a long record."""
    if sample.continues.sum() < max(_STEPS_EACH * len(centre), _FEWEST_FRAMES):
        return bool(sample.continues.sum() < _FEWEST_FRAMES)
    x = sample.values[:, sample.values.any(axis=0)].astype(float)
    now, later = sample.lagged(x / x.std(axis=0), 1)
    levels, axes = (own[..., : x.shape[1] // 3 + 1] for own in np.linalg.eigh(now.T @ now))
    kept = ((now @ axes) * (later @ axes)).sum(axis=0) / levels.clip(1e-9 * len(now))
    return x.shape[1] < _FEWEST_COORDINATES or bool(kept.mean() > 2 * WHITE)


def _reduction(sample: Sample, centre: np.ndarray, source: Source) -> Reduced | None:
    now, later = sample.lagged(sample.values, 1)
    steps = np.sqrt(
        np.mean((later - now)[:: len(now) // _FIRST_LOOK + 1].astype(float) ** 2, axis=0)
    )
    if not steps.any():
        return None
    found = lasting(sample, np.where(steps > 0, steps, steps.max()), floor=0.01)
    whole = found.persistence < WHITE and len(found.filters) < MOST_COMPONENTS
    if short := len(now) < _STEPS_EACH * (_FEWEST_COMPONENTS if whole else source.dim):
        found = leading(sample)
    if not (count := len(found.filters)) or not (found.share > _NEARLY_ALL if short else whole):
        return None
    kept = coordinates(sample, (sample.values @ found.filters.T.astype("f4")).astype(float))
    kept = np.eye(count) if kept is None else kept
    if 2 * len(kept) > source.dim:
        return None
    rest = "is noise that does not last a frame"
    rest += ", or follows from those" * (len(kept) < count)
    note = (
        f"The {source.dim} coordinates were reduced to {len(kept)} mode{'s' * (len(kept) > 1)}, "
        f"since the rest {rest}."
        if not short
        else f"There are too few frames for {source.dim} coordinates. They were reduced to "
        f"{len(kept)} modes with {found.share:.1%} of the variance, so the rate is a lower bound."
    )
    note += " Fields and paths keep your coordinates; instrument=False fits them all."
    return Reduced(Reduction.of(sample, centre, found, kept), source.coordinates, note)
