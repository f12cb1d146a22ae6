"""Kymographs, images and volumes: a medium with one local law, or an object with a few motions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jaxthermo import overdamped
from jaxthermo._errors import InputError, withheld
from jaxthermo._runtime import fitting
from jaxthermo._shapes import ArrayLike
from jaxthermo.data.movies import FEWEST_FRAMES, Film, Movie, as_movie, film_of
from jaxthermo.data.trajectories import Trajectories
from jaxthermo.media import findings
from jaxthermo.media.illumination import light_of
from jaxthermo.media.survey import Survey, surveyed
from jaxthermo.options import Options, time_step
from jaxthermo.reduction.movies import Filmed, filmed
from jaxthermo.results.movie_assembly import Shown, of_a_medium, of_an_object
from jaxthermo.results.movies import Exposure, MovieFit

__all__ = ["Movie", "MovieFit", "fit"]

# Of the mean squared change along time, over that along an axis which seems to be time instead.
_ROUGHER = 4.0


def fit(
    frames: Any,
    dt: float | None = None,
    channels: bool = False,
    periodic: bool | Sequence[bool] = False,
    *,
    mask: ArrayLike | None = None,
    spacing: ArrayLike | float | None = None,
    method: Literal["medium", "object"] | None = None,
    mend: bool = True,
    temperature: float | None = None,
    seed: int = 0,
) -> MovieFit:
    """Learn the entropy production of a steady movie, and where in it that happens.

    Args:
        frames: `(frames, *grid)` in memory, memory-mapped or in HDF5; a list of frames; or the
            `Movie` that `read` gives. NaN marks a missing pixel or frame.
        dt: Time between frames, unless `frames` carries it.
        channels: Whether a last axis holds channels. A `Movie` knows that itself.
        periodic: Whether the grid wraps round: along all axes, or along each.
        mask: Shaped like the grid, and True at the sites that count.
        spacing: Of the pixels: one number, or one for each axis. It sets the formula's lengths.
        method: By default a movie whose noise has only a few directions is an "object".
        mend: Whether to undo bleaching and flicker.
        temperature: Of the bath in kelvin, for energies in joules.
        seed: Seeds the fit of an object's motions.

    Raises:
        InputError: If the data or a setting cannot be used. Doubts raise `ReliabilityWarning`.

    >>> frames = jt.systems.coupled_fields(16, coupling=0.0).sample(4000, 0.02)
    >>> rate = fit(frames, 0.02, channels=True, periodic=True).rate
    >>> abs(rate.value) < 3 * rate.stderr
    True
    """
    options, movie = Options.among(locals()), as_movie(frames, channels, spacing)
    step, film = time_step(dt, movie.dt), film_of(movie, mask)
    if method not in (None, "medium", "object"):
        raise InputError(f'method must be "medium", "object" or None, not {method!r}.')
    if np.shape(periodic) not in ((), (len(film.grid),)) or not np.isin(periodic, (0, 1)).all():
        raise InputError(
            f"periodic must be True, False, or one of those for each of {len(film.grid)} axes."
        )
    with fitting():
        shown = _shown(movie, film, options, step, ordered=isinstance(frames, Movie))
        if found := method != "medium" and filmed(shown.film, insist=method == "object"):
            result = _of_an_object(shown, found)
        elif method == "object":
            raise InputError("The movie shows no object with a few motions; leave method unset.")
        else:
            result = of_a_medium(shown, tuple(map(bool, np.broadcast_to(periodic, len(film.grid)))))
    return result._announced()


def _shown(movie: Movie, film: Film, options: Options, dt: float, ordered: bool) -> Shown:
    _require_frames(len(film), film)
    seen = surveyed(film)
    _require_frames(int(np.isfinite(seen.steps).all(axis=1).sum()) + 1, film)
    if len(still := np.flatnonzero(~seen.moves.reshape(film.count, -1).any(axis=1))):
        raise InputError(
            f"Channel {still[0] + 1} never changes, so it has no motion to learn from."
        )
    if not ordered:
        _require_time_first(film, seen)
    if not (moving := np.asarray(seen.moves.any(axis=0)))[film.mask].all():
        film = replace(film, mask=moving)
        seen = surveyed(film)
    light = light_of(film, seen, options.mend)
    exposure, doubts = (
        Exposure(film.channels, film.mask, film.offset, film.gain, light, None),
        findings.of_the_camera(seen, light),
    )
    if light.varies:
        film = light.undone(film, seen.means)
        seen = surveyed(film)
    return Shown(movie, film, exposure, seen, doubts, options, dt)


def _require_frames(count: int, film: Film) -> None:
    if count < FEWEST_FRAMES:
        raise InputError(
            f"There are too few frames: {count}, each of {' × '.join(map(str, film.grid))} sites. "
            f"A movie needs {FEWEST_FRAMES}, and its first axis must be time."
        )


def _require_time_first(film: Film, seen: Survey) -> None:
    """A record that is far longer and smoother along another axis was most likely transposed."""
    x = film.read(0, min(len(film), max(2**22 // film.mask.size, 2)))
    axis, steps = int(np.argmax(film.grid)), np.nanmean(seen.steps)
    across = (
        np.ma.masked_invalid(np.diff(x, axis=2 + axis) ** 2).mean()
        if film.grid[axis] > 1
        else np.inf
    )
    if film.grid[axis] > 4 * len(film) and steps > _ROUGHER * across:
        raise InputError(
            f"The order of the axes is ambiguous: the first has {len(film)} entries, but axis "
            f"{axis + 1} has {film.grid[axis]} and is far smoother, as time would be. Move time to "
            "the front; if it is there, say so with jt.movies.Movie(frames)."
        )


def _of_an_object(shown: Shown, found: Filmed) -> MovieFit:
    options, amplitudes = shown.options, found.amplitudes(shown.film)
    tracks = Trajectories.from_array(
        amplitudes, shown.dt, coordinates=found.modes.names, time_unit=shown.movie.time_unit
    )
    with withheld():
        motions = overdamped.fit(tracks, temperature=options.temperature, seed=options.seed)
        return of_an_object(shown, found, motions, motions.path_entropy(amplitudes)[0])
