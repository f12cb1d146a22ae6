"""The terms of a medium's law: products of the channels at a site, and their derivatives."""

from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxthermo.media.fourier import Lattice

# The highest degree of the products, by the number of channels. It keeps the terms below about 70.
_DEGREES = {1: 5, 2: 3, 3: 3, 4: 2}
# How many derivatives each operator takes.
ORDERS = {
    "": 0,
    "blur": 0,
    "slope": 1,
    "laplacian": 2,
    "curvature": 2,
    "steepness": 2,
    "biharmonic": 4,
    "mixed": 4,
}
# Along a shorter open axis too few sites have all their neighbours, and all count as inner.
_SHORTEST_RIMMED = 8
# A blur as wide as this part of the grid leaves little but its mean.
_WIDEST = 8

Field = Float[Array, " frames *grid"]


class Term(NamedTuple):
    """An operator, perhaps along one `axis`, on the product of these `powers` of the channels.

    "curvature" is ∂², "steepness" is |∇·|², and "mixed" sums ∂²∂² over the pairs of axes. "blur"
    is a Gaussian filter, whose width is 2 to the power of `axis`.
    """

    operator: str
    powers: tuple[int, ...]
    axis: int = 0

    @property
    def degree(self) -> int:
        return sum(self.powers) * (1 + (self.operator == "steepness"))

    @property
    def is_basic(self) -> bool:
        """Such a term is always fitted: it may be strong here and there, and yet 0 on average."""
        return self.degree <= 1 and self.operator in ("", "slope", "laplacian")


def monomials(channels: int, degree: int) -> list[tuple[int, ...]]:
    every = (own for own in product(range(degree + 1), repeat=channels) if sum(own) <= degree)
    return sorted(every, key=lambda own: (sum(own), [-n for n in own]))


def library(channels: int, lattice: Lattice) -> tuple[Term, ...]:
    """With each product, an operator has all those of lower degree."""
    every, axes = monomials(channels, _DEGREES.get(channels, 1)), lattice.axes
    linear, quadratic, cubic = ([own for own in every[1:] if sum(own) <= n] for n in (1, 2, 3))
    few, wide = channels <= 2, ("biharmonic", "steepness", *["mixed"] * (len(axes) > 1))
    terms = [Term("", own) for own in every]
    terms += [Term("slope", own, a) for own in (quadratic if few else linear) for a in axes]
    terms += [Term("curvature", own, a) for own in linear for a in axes[:-1]]
    if axes:
        terms += [Term("laplacian", own) for own in (cubic if few else linear)]
        terms += [Term(name, own) for name in wide for own in linear]
    return tuple(terms)


def scales(channels: int, lattice: Lattice) -> tuple[Term, ...]:
    """The linear terms, and each channel blurred ever more widely."""
    basic = [term for term in library(channels, lattice) if term.is_basic]
    widths = range(max(max(lattice.shape) // _WIDEST, 1).bit_length())
    return *basic, *(Term("blur", own, n) for own in monomials(channels, 1)[1:] for n in widths)


def evaluated(
    terms: tuple[Term, ...], lattice: Lattice, frames: Float[Array, "frames channels *grid"]
) -> tuple[Float[Array, "frames terms *grid"], Field, Field]:
    """The terms; 1 where a site is present; and 1 where all that it reads is, too.

    Nothing flows to a neighbour that is missing, as at a wall.
    """
    present = ~jnp.isnan(frames.sum(axis=1))
    channels, links = jnp.where(present[:, None], frames, 0), {}
    for axis in lattice.axes:
        ahead = np.arange(lattice.shape[axis]) < lattice.shape[axis] - (not lattice.periodic[axis])
        ahead = ahead.reshape([-1 if own == axis + 1 else 1 for own in range(present.ndim)])
        links[axis] = present & jnp.roll(present, -1, axis + 1) & ahead

    def differences(field: Field, axis: int) -> tuple[Field, Field]:
        ahead = (jnp.roll(field, -1, axis + 1) - field) * links[axis] / lattice.spacing[axis]
        return ahead, jnp.roll(ahead, 1, axis + 1)

    def curvature(field: Field, axis: int) -> Field:
        return jnp.subtract(*differences(field, axis)) / lattice.spacing[axis]

    def laplacian(field: Field) -> Field:
        return sum((curvature(field, axis) for axis in links), jnp.zeros(()))

    def slope(field: Field, axis: int) -> Field:
        return jnp.add(*differences(field, axis)) / 2

    @cache
    def power(powers: tuple[int, ...]) -> Field:
        if not any(powers):
            return 1.0 * present
        last = int(np.flatnonzero(powers)[-1])
        return channels[:, last] * power(tuple(n - (i == last) for i, n in enumerate(powers)))

    operators = {
        "": lambda field, _: field,
        "blur": lambda field, n: lattice.filtered(
            field, np.exp(-(4.0**n) * lattice.squared_wavenumbers() / 2)
        ),
        "slope": slope,
        "curvature": curvature,
        "laplacian": lambda field, _: laplacian(field),
        "biharmonic": lambda field, _: laplacian(laplacian(field)),
        "steepness": lambda field, _: sum(slope(field, axis) ** 2 for axis in links),
        "mixed": lambda field, _: sum(
            curvature(curvature(field, a), b) for a, b in combinations(links, 2)
        ),
    }
    inner = present
    rimmed = [
        axis for axis in links if lattice.periodic[axis] or lattice.shape[axis] >= _SHORTEST_RIMMED
    ]
    for _ in range((max(ORDERS[term.operator] for term in terms) + 1) // 2):
        before = inner
        for axis in rimmed:
            both = before & jnp.roll(before, -1, axis + 1) & links[axis]
            inner = inner & both & jnp.roll(both, 1, axis + 1)
    values = [operators[name](power(powers), axis) for name, powers, axis in terms]
    return jnp.stack(values, axis=1), 1.0 * present, 1.0 * inner


def gradients(
    terms: tuple[Term, ...], outputs: tuple[int, ...]
) -> Float[np.ndarray, "_ terms outputs"]:
    """The forces on these channels that derive from a sum over the sites, within these terms."""
    pieces = []
    for term, channel in product(terms, outputs):
        raised = np.array(term.powers) + (np.arange(len(term.powers)) == channel)
        if term.operator == "" or (term.degree == 1 and ORDERS[term.operator] % 2 == 0):
            lowered = {
                (
                    term._replace(powers=tuple((raised - (np.arange(len(raised)) == c)).tolist())),
                    c,
                ): raised[c]
                for c in np.flatnonzero(raised).tolist()
            }
            pieces += [lowered] * all(own in terms and c in outputs for own, c in lowered)
    found = np.zeros((len(pieces), len(terms), len(outputs)))
    for own, lowered in zip(found, pieces, strict=True):
        for (term, channel), factor in lowered.items():
            own[terms.index(term), outputs.index(channel)] = factor
    return np.unique(found, axis=0)
