"""Functions of the distance between two particles, and of one particle's place."""

from functools import cache
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

# Every function of distance is a sum of so many cubic splines. Coarser ones are sums of those.
FINE = 24
# The ranges, in knots, and the numbers of splines among which a term chooses.
_ENDS, _COUNTS = (3, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, FINE), (1, 2, 3, 4, 5, 6, 8, 11, 15)
# How far a wall reaches in from the outermost particles, in half widths.
_DEPTHS = 2.0 ** -np.arange(1, 6)
# Harmonics along a periodic axis, beyond the third degree.
_RIPPLES = range(4, 9)
PLAIN = "uniform", "first degree"

Mixer = Float[np.ndarray, "fine coarse"]


class Knots(NamedTuple):
    """Even in log(r − nearest + spacing), so that a long range leaves contacts resolved."""

    nearest: float
    cutoff: float
    spacing: float

    def splines(self, r: Float[Array, "*batch"]) -> tuple[Int[Array, "*batch"], Array]:
        """The first of the four splines that are not zero, and their values. Those from `FINE` on
        do not count, so that all vanish smoothly at the cutoff."""
        beyond = jnp.clip(r, self.nearest, self.cutoff) - self.nearest
        span = jnp.log1p((self.cutoff - self.nearest) / self.spacing)
        place = jnp.log1p(beyond / self.spacing) * (FINE / span)
        first = jnp.minimum(place.astype(int), FINE - 1)
        t = place - first
        s = 1 - t
        values = s**3, 3 * t**3 - 6 * t**2 + 4, 3 * s**3 - 6 * s**2 + 4, t**3
        return first, jnp.stack(values, axis=-1) / 6

    def distance(self, knot: float) -> float:
        growth = 1 + (self.cutoff - self.nearest) / self.spacing
        return float(self.nearest + self.spacing * (growth ** (knot / FINE) - 1))


class Coarse(NamedTuple):
    """`size` splines that vanish from the knot `end` on, as sums of the fine ones."""

    end: int
    size: int

    @property
    def mixer(self) -> Mixer:
        return _mixer(self)


COARSE = tuple(Coarse(end, count) for end in _ENDS for count in _COUNTS if count < end)


@cache
def _mixer(coarse: Coarse) -> Mixer:
    end, count = coarse
    grid, degree = np.linspace(0, end, 8 * end, endpoint=False), min(count, 3)
    knots = np.r_[[0] * degree, np.linspace(0, end, count - degree + 2), [end] * degree]
    wanted = scipy.interpolate.BSpline.design_matrix(grid, knots, degree).toarray()[:, :count]
    fine = scipy.interpolate.BSpline.design_matrix(grid, np.arange(-3.0, end + 4), 3).toarray()[
        :, :end
    ]
    return np.pad(np.linalg.lstsq(fine, wanted)[0], ((0, FINE - end), (0, 0)))


def place_vectors(
    z: Float[Array, " dim"], periodic: tuple[bool, ...]
) -> dict[str, Float[Array, "_ dim"]]:
    """Fields of a particle's own place, in groups from the plainest on.

    Along a periodic axis z is the phase, and along an open one it runs from −1 to 1.
    """
    z = jnp.where(np.array(periodic), z, z.clip(-1.5, 1.5))
    unit, dim = np.eye(len(z), dtype="f4"), len(z)
    factors = [_by_degree(own, closed) for own, closed in zip(z, periodic, strict=True)]
    found = {}
    for degree, name in enumerate((*PLAIN, "second degree", "third degree")):
        terms = [
            jnp.prod(jnp.stack(chosen))
            for degrees in product(range(degree + 1), repeat=dim)
            if sum(degrees) == degree
            for chosen in product(*(own[n] for own, n in zip(factors, degrees, strict=True)))
        ]
        # A periodic cube has 38 waves of the third degree, which would double the time taken.
        if len(terms) < 20:
            found[name] = (jnp.stack(terms)[:, None, None] * unit[None]).reshape(-1, dim)
    for axis, closed in enumerate(periodic):
        if closed:
            phases = z[axis] * np.array(_RIPPLES, "f4")
            name, sizes = "ripples", jnp.r_[jnp.cos(phases), jnp.sin(phases)]
        else:
            name, sizes = "walls", jnp.r_[_wall(z[axis]), _wall(-z[axis])]
        found[f"{name} across axis {axis + 1}"] = sizes[:, None] * unit[None, axis]
    if periodic.count(False) > 1:
        outward = z * ~np.array(periodic)
        radius = jnp.sqrt(outward @ outward + 1e-12)
        found["a round wall"] = _wall(radius)[:, None] * outward[None] / radius
    return found


def _by_degree(z: Float[Array, ""], periodic: bool) -> list[list[Array]]:
    """Waves, or Legendre's polynomials."""
    if periodic:
        return [[1 + 0 * z], *([jnp.cos(n * z), jnp.sin(n * z)] for n in (1, 2, 3))]
    return [[1 + 0 * z], [z], [1.5 * z**2 - 0.5], [2.5 * z**3 - 1.5 * z]]


def _wall(z: Float[Array, ""]) -> Float[Array, " depths"]:
    return jnp.maximum(1 + (z - 1) / _DEPTHS.astype("f4"), 0) ** 2
