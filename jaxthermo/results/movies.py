"""The fit of a movie."""

import hashlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxthermo._errors import InputError
from jaxthermo._runtime import fitting
from jaxthermo._shapes import MatrixLike
from jaxthermo._tracing import is_traced, require_untraced, untraceable
from jaxthermo.data.movies import Film, Movie, as_movie
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger.formula import Formula
from jaxthermo.media.heat import Forces
from jaxthermo.media.illumination import Light
from jaxthermo.media.moments import frame_steps, running
from jaxthermo.media.survey import surveyed
from jaxthermo.reduction.movies import Filmed
from jaxthermo.results.base import Fit
from jaxthermo.results.tables import Ledger

if TYPE_CHECKING:
    from pandas import DataFrame

Running = Float[np.ndarray, " frames"]


class Exposure(NamedTuple):
    """How the fitted frames were read, so that others are read alike; see `Film`."""

    channels: bool
    mask: Bool[np.ndarray, "*grid"]
    centre: Float[np.ndarray, "1 channels"]
    spread: Float[np.ndarray, "1 channels"]
    light: Light
    background: Float[np.ndarray, " channels *grid"] | None

    def film(self, frames: Any) -> Film:
        movie, shape = (
            as_movie(frames, self.channels),
            (*self.mask.shape, *self.centre.shape[1:][: self.channels]),
        )
        if tuple(movie.frames.shape[1:]) != shape or movie.frames.shape[0] < 2:
            raise InputError(
                f"The fit takes two or more frames of {shape}; these are {movie.frames.shape}."
            )
        film = Film(movie.frames, self.channels, self.mask, self.centre, self.spread)
        if self.light.varies:
            film = self.light.undone(film, surveyed(film).means)
        return replace(film, background=self.background)

    def traced(self, frames: Array) -> Float[Array, "frames channels *grid"]:
        """As its `film` would read them."""
        if self.light.varies:
            raise untraceable("bleaching and flicker are undone on the host", "fit with mend=False")
        # Empty frames of the same shape take the film's checks.
        self.film(np.broadcast_to(np.float32(0), frames.shape))
        each = (..., *[None] * self.mask.ndim)
        x = jnp.moveaxis(frames, -1, 1) if self.channels else frames[:, None]
        x = (x - self.centre[each]) / self.spread[each]
        x = x if self.background is None else x - self.background[None]
        return jnp.where(self.mask[None, None], x, jnp.nan)


class Stills(NamedTuple):
    """For the pictures: a frame, the patterns that circulate most, and times with the entropy."""

    frame: Float[np.ndarray, " channels *grid"]
    modes: Float[np.ndarray, "modes channels *grid"]
    running: Float[np.ndarray, "times 2"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MovieFit(Fit):
    """A medium or a filmed object, as `method` says. `rate` is that of the whole movie.

    Attributes:
        rate_map: Each site's part of the rate, shaped like the grid and 0 outside the mask.
        mean_diffusion: Of a medium: the D of its channels at one site.
        noise: Standard deviation of each channel's pixel noise.
        spacing: Of the pixels along each axis, if known.
        motions: Of an object: the `OverdampedFit` of its few modes.

    >>> medium = jt.systems.coupled_fields(16, coupling=2.0)
    >>> frames = medium.sample(4000, 0.02)
    >>> fit = jt.movies.fit(frames, 0.02, channels=True, periodic=True)
    >>> print(fit.method, fit.rate_map.value.shape, list(fit.formula().terms["u"]))
    medium (16,) ['u', 'v', '∇²u']
    >>> fit.path_entropy(frames).shape, fit.path_heat(frames).shape, list(fit.path_ledger(frames))
    ((4001,), (4001,), ['entropy', 'heat', 'system_entropy'])
    >>> fit.dissipation() == fit.rate
    True
    """

    dynamics: ClassVar[str] = "movie"

    rate_map: Estimate[np.ndarray]
    mean_diffusion: Float[np.ndarray, "channels channels"] | None
    noise: Float[np.ndarray, " channels"]
    spacing: tuple[float, ...] | None
    length_unit: str
    motions: Any
    _exposure: Exposure
    _filmed: Filmed | None
    _forces: tuple[Forces, ...]
    _formula: Formula | None
    _digest: str
    _stills: Stills

    def formula(self) -> Formula:
        """A medium's equation in its channels u, v, w, ..., or else the drift of an object's modes.

        Lengths are in the unit of `spacing`, or else in pixels, and the grid's last axis is x.
        """
        if self.motions:
            return self.motions.formula()
        assert self._formula
        return self._formula

    def path_entropy(self, frames: Any | Movie) -> Running:
        """The running entropy of these frames, from 0 at the first. It holds still across a gap.

        The fitted movie gets the forces that did not see each part of it.
        """
        return self._totals(frames, "entropy")[0]

    def path_heat(self, frames: Any | Movie) -> Running:
        """The running heat to the baths, ∫ D⁻¹Φ ∘ dφ, in k_BT."""
        return self._totals(frames, "heat")[0]

    def path_ledger(self, frames: Any | Movie) -> "DataFrame":
        """A table of those two and their difference, by time."""
        require_untraced(frames, "the frames")
        entropy, heat = (own[None] for own in self._totals(frames, "entropy", "heat"))
        times, seen = (self.dt or 1) * np.arange(heat.shape[1]), np.ones(heat.shape, bool)
        return Ledger(times, self.ids, seen, entropy, heat, None, entropy - heat).table()

    def _totals(self, frames: Any, *names: str) -> list[Any]:
        if not is_traced(frames):
            return self._streamed(frames, *names)
        x = self._exposure.traced(frames)
        if self.motions and self._filmed:
            if self._filmed.side > 1:
                raise untraceable("frames so large are binned on the host", "trace fit.motions")
            flat = jnp.where(self._exposure.mask[None, None], x, 0).reshape(len(x), -1)
            return [
                own[0]
                for own in self.motions._totals(self._filmed.modes.amplitudes(flat), None, *names)
            ]
        steps = (
            sum(frame_steps(own.block, own.equations, _of(own, name)[0], x) for own in self._forces)
            for name in names
        )
        return [jnp.pad(jnp.cumsum(own), (1, 0)) for own in steps]

    @jax.core.eval_context()
    @fitting()
    def _streamed(self, frames: Any, *names: str) -> list[Running]:
        film = self._exposure.film(frames)
        if self.motions and self._filmed:
            return [
                own[0] for own in self.motions._totals(self._filmed.amplitudes(film), None, *names)
            ]
        replicas = slice(1, None) if digest(film) == self._digest else slice(1)
        return [
            np.sum([_medium_total(film, own, replicas, name) for own in self._forces], axis=0)
            for name in names
        ]

    def dissipation(self, stiffness: MatrixLike | None = None) -> Estimate[float]:
        """See `Fit.dissipation`."""
        return (
            self.motions.dissipation()
            if self.motions and stiffness is None
            else super().dissipation(stiffness)
        )

    @property
    def _size(self) -> str:
        return f"{self.points:,} frames of {' × '.join(map(str, self._exposure.mask.shape))} pixels"

    @property
    def _could_circulate(self) -> bool:
        return self.motions._could_circulate if self.motions else self._stills.frame.size > 1


def _medium_total(film: Film, forces: Forces, replicas: slice, name: str) -> Running:
    return running(film, forces.equations, _of(forces, name)[replicas], forces.block)


def _of(forces: Forces, name: str) -> np.ndarray:
    return (forces.coefficients - forces.gradient * (name == "entropy")).astype("f4")


def digest(film: Film) -> str:
    """By which a movie is known again."""
    found = hashlib.sha256(str(len(film)).encode())
    for frame in np.linspace(0, len(film) - 1, 8).astype(int).tolist():
        found.update(np.asarray(film.frames[frame : frame + 1], "f4").tobytes())
    return found.hexdigest()
