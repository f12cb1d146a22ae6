"""The noise of a medium: its spectrum in space, and what the camera adds to it.

A conserved field has none at long wavelengths, and a blurred image none at short ones. Either way
a filter makes it white, so that the heat is again a sum over the sites.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxthermo.data.layout import FOLDS
from jaxthermo.data.movies import Film
from jaxthermo.media.moments import Equations, over_stretches, stretches
from jaxthermo.solvers.devices import map_items, sum_over_hosts

# Bands of the squared wavenumber, even in its logarithm and in its root. The uniform
# mode is in none: it has the lamp's noise too, or none once a flicker is undone.
_BANDS = 8
# Spectra are alike while they differ by less than this factor. The trapezoid rule alone lowers
# that of a mode which relaxes within a frame by 8%.
_ALIKE = 1.25
# A band is left out if the camera makes all but this share of its steps' variance, or if it has
# less than this share of the strongest band's, which is then rounding.
_DROWNED, _ROUNDING = 0.03, 1e-6
# The leak is taken out to first order, and is in doubt by this share of it.
_SURE, _DOUBT = 4.0, 0.1


class Spectra(NamedTuple):
    """Of the thermal noise, relative to each channel's mean.

    Attributes:
        seen: Whether a band surely shows it.
        steps: The spectrum of the whole residual, with the camera's noise.
        leak: The covariance of the white noise that the camera's makes in the drift at one site.
    """

    wavenumbers: Float[np.ndarray, " bands"]
    power: Float[np.ndarray, "channels bands"]
    errors: Float[np.ndarray, "channels bands"]
    seen: Bool[np.ndarray, "channels bands"]
    steps: Float[np.ndarray, "channels bands"]
    leak: Float[np.ndarray, "channels channels"]

    def alike(self, channel: int, other: int | None) -> bool:
        """With another channel's, or with white noise."""
        own, rival = self.power[channel], 1.0 if other is None else self.power[other]
        slack = _SURE * np.hypot(self.errors[channel], 0 if other is None else self.errors[other])
        return bool((np.maximum(own, rival) - slack <= _ALIKE * np.minimum(own, rival)).all())

    def is_conserved(self, channel: int) -> bool:
        """Whether it rises about as the squared wavenumber, over the longer half of the waves."""
        power, bands = self.power[channel], len(self.wavenumbers) // 2
        own = np.flatnonzero(self.seen[channel, :bands])
        return (
            len(own) > 1
            and np.polyfit(np.log(self.wavenumbers[own]), np.log(power[own]), 1)[0] > 0.7
        )


def spectra(film: Film, equations: Equations, drift: np.ndarray, share: float) -> Spectra:
    """From the residuals of this drift."""
    squares = equations.lattice.squared_wavenumbers()
    ends = squares[squares > 0].min(initial=squares.max()) * 0.999, squares.max() + 1e-9
    edges = np.r_[
        np.geomspace(*ends, _BANDS + 1),
        np.linspace(ends[0] ** 0.5, ends[1] ** 0.5, _BANDS + 1)[1:-1] ** 2,
    ]
    bands = np.unique(np.searchsorted(np.sort(edges), squares), return_inverse=True)[1].ravel()
    sizes = np.bincount(bands)[1:]
    count = len(equations.outputs)
    sums, leak, weights = (
        np.zeros((FOLDS, 3, count, len(sizes))),
        np.zeros((count, count)),
        np.zeros((FOLDS, 2)),
    )
    work = stretches(len(film), film.mask.size * len(equations.terms), share)
    for (fold, *_), found in over_stretches(
        partial(_power, (equations, drift)), film, work, 3, "The noise"
    ):
        sums[fold] += [
            [np.bincount(bands, own.ravel())[1:] / sizes for own in part] for part in found[0]
        ]
        leak += found[1]
        weights[fold] += found[2]
    sums, leak, weights = sum_over_hosts((sums, leak, weights))
    used = weights[:, 0] > 0
    steps, lasting, leaked = (sums[used] / weights[used, :1, None, None]).swapaxes(0, 1)
    steps, leaked, thermal = steps.mean(axis=0), leaked.mean(axis=0).clip(0), lasting - leaked
    power = thermal.mean(axis=0)
    errors = np.hypot(thermal.std(axis=0, ddof=1) / len(thermal) ** 0.5, _DOUBT * leaked)
    least = np.maximum(_DROWNED * steps, _ROUNDING * power.max(axis=1, keepdims=True))
    mean = np.maximum(power.clip(0) @ sizes / sizes.sum(), _ROUNDING * steps.max(axis=1))[:, None]
    levels, axes = np.linalg.eigh(leak + leak.T)
    return Spectra(
        np.bincount(bands, squares.ravel())[1:] / sizes,
        power / mean,
        errors / mean,
        power > np.maximum(least, _SURE * errors),
        steps / steps.max(axis=1, keepdims=True),
        axes * levels.clip(0) @ axes.T / 2 / weights[:, 1].sum(),
    )


def grouped(equations: Equations, found: Spectra) -> list[Equations]:
    """The channels whose noise is white, and each set whose spectra are alike."""
    groups: dict[int | None, list[int]] = {None: []}
    for channel in equations.outputs:
        leader = next((own for own in groups if found.alike(channel, own)), channel)
        groups.setdefault(leader, []).append(channel)
    white = groups.pop(None)
    return [replace(equations, outputs=tuple(white))] * bool(white) + [
        whitened(
            replace(equations, outputs=tuple(own)),
            found.wavenumbers,
            found.power[own],
            found.seen[own],
        )
        for own in groups.values()
    ]


def whitened(
    equations: Equations, wavenumbers: np.ndarray, power: np.ndarray, seen: np.ndarray
) -> Equations:
    """For the outputs' mean spectrum, and without the bands in which it is not `seen`."""
    if not (known := seen.all(axis=0)).any():
        return equations
    here, places = np.log(equations.lattice.squared_wavenumbers() + 1e-30), np.log(wavenumbers)
    gains = np.exp(-np.interp(here, places[known], np.log(power[:, known]).mean(axis=0)) / 2)
    gains *= np.interp(here, places, known) >= 0.5
    return replace(equations, filter=gains.astype("f4"), kept=equations.lattice.mean(gains > 0))


@jax.jit
def _power(shared: tuple[Equations, Array], frames: Array, owned: Array) -> tuple[Array, ...]:
    """Noise ends with the next step. What the drift lacks lasts, and the step after measures it."""

    def of_stretch(
        shared: tuple[Equations, Array], stretch: tuple[Array, Array]
    ) -> tuple[Array, ...]:
        equations, drift = shared
        terms, outputs, present, inner = equations.fields(stretch[0])
        pushes, both = (
            jnp.einsum("tk...,ko->to...", terms, drift),
            (present[1:] * present[:-1])[:, None],
        )
        left = (jnp.diff(outputs, axis=0) - (pushes[1:] + pushes[:-1]) / 2) * both
        changes, seen = jnp.diff(pushes, axis=0) * both, both.reshape(len(both), -1).any(axis=1)
        mine = stretch[1] * seen[2:] * seen[1:-1] * seen[:-2]

        def echoes(fields: Array) -> list[Array]:
            waves = equations.lattice.modes(fields)
            products = (waves[:-2] * waves[lag:][: len(mine)].conj() for lag in range(3))
            return [jnp.tensordot(mine, own.real, 1) for own in products]

        (steps, echo, late), (_, first, second) = echoes(left), echoes(changes)
        whole = (inner[:-3] * inner[3:]).reshape(len(mine), 1, -1) * mine[:, None, None]
        flat = changes.reshape(*changes.shape[:2], -1)
        leak = jnp.einsum("tis,tjs->ij", flat[:-2] * whole, flat[2:] - flat[1:-1])
        return (
            jnp.stack([steps, steps + 2 * echo - 3 * late, second - first]),
            leak,
            jnp.stack([mine.sum(), whole.sum()]),
        )

    return map_items(of_stretch, shared, (frames, owned))
