"""Random media, and what a camera does to their movies."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from jaxthermo.systems import Medium, coupled_fields


class Case(NamedTuple):
    """A medium with its frames' spacing in time, and the true terms of its formula, if known."""

    medium: Medium
    dt: float
    terms: dict | None = None

    def sample(self, site_steps, seed):
        sites = np.size(self.medium.start) // np.shape(self.medium.start)[-1]
        return self.medium.sample(int(site_steps // sites), self.dt, seed=seed)


def grid_of(rng):
    """A line or a plane."""
    return (int(rng.integers(32, 129)),) if rng.random() < 0.5 else (int(rng.integers(16, 41)),) * 2


def _turned(field):
    return jnp.stack([-field[..., 1], field[..., 0]], axis=-1)


def gaussian(rng, driven=1.0):
    decay = rng.uniform(0.5, 2)
    return Case(coupled_fields(grid_of(rng), driven * rng.uniform(1, 3), decay=decay), 0.02)


def oscillators(rng, driven=1.0, profile=None):
    """Ginzburg and Landau's, with a pace that depends on the amplitude."""
    grid, spread, noise = grid_of(rng), rng.uniform(0.3, 1), rng.uniform(0.1, 0.4)
    pace, shear = driven * rng.uniform(1, 3), driven * rng.uniform(-1, 1)
    where = 1.0 if profile is None else profile(rng, grid)[..., None]

    def drift(field, laplacian):
        square = (field**2).sum(axis=-1, keepdims=True)
        turning = where * (pace + shear * square) * _turned(field)
        return (1 - square) * field + turning + spread * laplacian(field)

    return Case(Medium(drift, noise, rng.normal(0, 0.5, (*grid, 2)), settling=20.0), 0.02)


def _patch(rng, grid):
    """A disc with a sharp edge, or a bump."""
    radius = rng.uniform(0.12, 0.25) * grid[0]
    squares = sum(np.ix_(*((np.arange(n) - rng.uniform(0.3, 0.7) * n) ** 2 for n in grid)))
    return 1.0 * (squares < radius**2) if rng.random() < 0.5 else np.exp(-squares / radius**2)


def patch(rng, driven=1.0):
    return oscillators(rng, driven, _patch)


def hot_patch(rng, driven=1.0):
    """One field in a double well, whose bath is hotter in one place."""
    grid = grid_of(rng)
    heat = 0.5 * (1 + driven * 4 * _patch(rng, grid))[..., None]
    return Case(Medium(lambda u, lap: lap(u) - u - u**3, heat, np.zeros((*grid, 1))), 0.02)


def brusselator(rng):
    a, b, slow, quick = rng.uniform([0.9, 2.2, 0.2, 0.3], [1.2, 3.0, 0.5, 1.0])

    def drift(field, laplacian):
        u, v = field[..., 0], field[..., 1]
        made = b * u - u**2 * v
        return jnp.stack([a - u - made + slow * laplacian(u), made + quick * laplacian(v)], -1)

    terms = {
        "u": {"1": a, "u": -b - 1, "u² v": 1, "∇²u": slow},
        "v": {"u": b, "u² v": -1, "∇²v": quick},
    }
    start = np.array([a, b / a]) + rng.normal(0, 0.1, (*grid_of(rng), 2))
    return Case(Medium(drift, rng.uniform(0.01, 0.04), start, settling=20.0), 0.02, terms)


def gray_scott(rng):
    """Spots that grow and split, far from a steady state."""
    feed, kill, quick, slow = rng.uniform(0.03, 0.04), rng.uniform(0.057, 0.062), 0.16, 0.08

    def drift(field, laplacian):
        u, v = field[..., 0], field[..., 1]
        rates = feed * (1 - u) - u * v**2, u * v**2 - (feed + kill) * v
        return jnp.stack([rates[0] + quick * laplacian(u), rates[1] + slow * laplacian(v)], -1)

    terms = {
        "u": {"1": feed, "u": -feed, "u v²": -1, "∇²u": quick},
        "v": {"v": -feed - kill, "u v²": 1, "∇²v": slow},
    }
    seeds = np.kron(rng.random((8, 8)) < 0.2, np.ones((8, 8)))[..., None]
    start = np.where(seeds, [0.5, 0.25], [1.0, 0.0])
    return Case(Medium(drift, 2e-5, start, settling=0.0), 0.5, terms)


def conserved(rng, driven=1.0):
    """Cahn and Hilliard's, for two species of which one chases the other."""
    grid, chase = grid_of(rng), driven * rng.uniform(0.5, 1.5)

    def force(field, laplacian):
        return 0.3 * laplacian(field) - field - field**3 + chase * _turned(field)

    return Case(Medium(force, 0.3, np.zeros((*grid, 2)), settling=30.0, conserved=True), 0.004)


def _counts(frames):
    """As a camera would see them, with a contrast of a tenth."""
    return 1 + 0.1 * (frames - frames.mean()) / frames.std()


def pixel_noise(frames, rng):
    return frames + np.diff(frames[:200], axis=0).std() * rng.standard_normal(frames.shape, "f4")


def shot_noise(frames, rng):
    """Of about a step's size."""
    light = _counts(frames)
    return rng.poisson(light / np.diff(light[:200], axis=0).var()).astype("f4")


def bleaching(frames, rng):
    fading = np.exp(-rng.uniform(0.3, 1) * np.linspace(0, 1, len(frames), dtype="f4"))
    return 0.3 + (_counts(frames).T * fading).T


def flicker(frames, rng):
    return (_counts(frames).T * (1 + 0.03 * rng.standard_normal(len(frames), "f4"))).T


def hum(frames, rng):
    phases = rng.uniform(0.1, 2) * np.arange(len(frames), dtype="f4")
    return (_counts(frames).T * (1 + 0.03 * np.sin(phases))).T


def blur(frames, rng):
    return ndimage.gaussian_filter(frames, 0.7, mode="wrap", axes=range(1, frames.ndim - 1))


def uneven_background(frames, rng):
    return frames + frames.std() * rng.standard_normal(frames.shape[1:], "f4")


CAMERAS = pixel_noise, shot_noise, bleaching, flicker, hum, blur, uneven_background
