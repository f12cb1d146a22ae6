"""Random systems of interacting particles, whose pair laws are in no basis of ours.

Each family maps a random generator to a `Crowd`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxthermo as jt
from benchmarks.protocols import between
from jaxthermo import systems

SETTLING, SUBSTEPS = 300, 4


class Crowd(NamedTuple):
    """`central(r, kinds)` is the drift towards a neighbour, and across the way to it."""

    system: systems.ParticleSystem
    central: object
    dt: float
    density: float
    kinds: int = 1
    settings: dict | None = None
    headed: bool = False


class Record(NamedTuple):
    x: np.ndarray
    directions: np.ndarray
    kinds: np.ndarray
    heat: np.ndarray
    crowd: Crowd
    box: float

    @property
    def rate(self):
        """The heat that was released. Its rule errs as the substep, which the frames' own shows."""
        heat = coarse = float(self.heat[:, -1].mean())
        if not self.crowd.settings:
            settings = {"kinds": self.kinds, "directions": self.directions}
            coarse = float(self.crowd.system.path_heat(self.x, **settings)[:, -1].mean())
        return (heat + (heat - coarse) / (SUBSTEPS - 1)) / (self.x.shape[1] - 1) / self.crowd.dt

    @property
    def labels(self):
        return {"kinds": self.kinds, "heading": self.directions if self.crowd.headed else None}

    def fit(self, x=None, **settings):
        settings = self.labels | (self.crowd.settings or {}) | settings
        return jt.particles.fit(self.x if x is None else x, self.crowd.dt, box=self.box, **settings)


def bump(rng, low, high):
    """A force that falls from its size at contact to nothing, in one of three ways."""
    size, reach, shape = between(rng, low, high), between(rng, 0.9, 1.4), rng.integers(3)
    forms = (
        lambda s: (1 - s) ** 1.5,
        lambda s: 4 * s * jnp.exp(-4.5 * s**2) * (1 - s**4),
        lambda s: jnp.cos(jnp.pi * s / 2) ** 2,
    )
    return lambda r: size * forms[shape](jnp.minimum(r / reach, 1 - 1e-6))


def turned(vector):
    return jnp.array([-vector[1], vector[0]])


def law(central):
    def pair(apart, kinds, directions):
        unit = apart / (r := jnp.linalg.norm(apart))
        along, across = central(r, kinds)
        return along * unit + (across * turned(unit) if len(unit) == 2 else 0)

    return pair


def overdamped(rng, central, kinds=1, diffusion=1.0, **more):
    def system(box):
        return systems.ParticleSystem(law(central), 1.4, diffusion, box=box, **more)

    return Crowd(system, central, between(rng, 0.003, 0.008), between(rng, 0.6, 1.1), kinds)


def chasing(rng, driven=1.0):
    push, chase = bump(rng, 6, 15), bump(rng, 3, 6)
    return overdamped(rng, lambda r, k: (driven * chase(r) * (k[1] - k[0]) - push(r), 0.0), 2)


def transverse(rng, driven=1.0):
    push, spin = bump(rng, 6, 15), bump(rng, 4, 10)
    return overdamped(rng, lambda r, kinds: (-push(r), driven * spin(r)))


def two_temperatures(rng, driven=1.0):
    push, ratio = bump(rng, 8, 16), between(rng, 3, 6) ** driven
    crowd = overdamped(rng, lambda r, kinds: (-push(r), 0.0), 2, [ratio**-0.5, ratio**0.5])
    return crowd._replace(dt=min(crowd.dt, 0.005))


def swimming(rng, driven=1.0):
    push, align, speed = bump(rng, 6, 15), bump(rng, 0.5, 2), driven * between(rng, 2, 5)
    return overdamped(
        rng,
        lambda r, kinds: (-push(r), 0.0),
        own=lambda x, kind, heading: speed * heading,
        rotational_diffusion=between(rng, 0.5, 2),
        torque=lambda apart, kinds, both: driven * align(jnp.linalg.norm(apart)) * both[1],
    )._replace(headed=True)


def flock(rng, driven=1.0):
    push, align = bump(rng, 4, 10), bump(rng, 0.3, 1)
    damping, thrust, speed = between(rng, 0.7, 1.5), between(rng, 2, 4), between(rng, 1.5, 2.5)

    def central(r, kinds):
        return -push(r), 0.0

    def pair(apart, kinds, v):
        pull = driven * align(jnp.linalg.norm(apart)) * (v[1] - v[0])
        return law(central)(apart, kinds, v) + pull

    def own(x, kind, v):
        return driven * thrust * v * jnp.exp(-(v @ v) / speed**2)

    def system(box):
        return systems.ParticleSystem(pair, 1.4, 0.7 * damping, own=own, box=box, damping=damping)

    settings = {"inertia": True, "damping": damping}
    return Crowd(system, central, between(rng, 0.01, 0.03), between(rng, 0.6, 1.1), 1, settings)


FAMILIES = chasing, transverse, two_temperatures, swimming, flock


def recorded(crowd, count, frames, seed, dim=2):
    box = (count / crowd.density) ** (1 / dim)
    start, kinds = (
        np.random.default_rng(seed).uniform(0, box, (count, dim)),
        np.arange(count) % crowd.kinds,
    )
    crowd = crowd._replace(system=crowd.system(box))
    found = crowd.system.sample(
        start, SETTLING + frames - 1, crowd.dt, kinds=kinds, substeps=SUBSTEPS, seed=seed
    )
    x, directions, heat = (own[:, SETTLING:] for own in found)
    return Record(x, directions, kinds, heat - heat[:, :1], crowd, box)


def force_error(record, pair_force):
    """Relative and rms, over the pairs that are seen within the true range."""
    x, kinds, box = record.x[:400, :: record.x.shape[1] // 20], record.kinds[:400], record.box
    apart = (x[None] - x[:, None] + box / 2) % box - box / 2
    near = (r := np.linalg.norm(apart, axis=3)) < 1.4
    wrong = whole = 0.0
    for mine, theirs in np.ndindex((record.crowd.kinds,) * 2):
        ways = apart[near & (r > 0) & np.outer(kinds == mine, kinds == theirs)[..., None]]
        true = jax.vmap(law(record.crowd.central), (0, None, None))(ways, (mine, theirs), None)
        wrong += float(np.sum((pair_force(ways, (mine, theirs)) - true) ** 2))
        whole += float(np.sum(true**2))
    return (wrong / whole) ** 0.5


def heat_error(record, fit, frames=1000):
    """1 − R² of each particle's heat over 50 frames, against the true force by the same rule."""
    learned, part = fit.path_heat(record.x, **record.labels)[:, :frames], np.s_[:, :frames]
    exact = record.heat[part]
    if fit.damping is None:
        settings = {"kinds": record.kinds, "directions": record.directions[part]}
        exact = record.crowd.system.path_heat(record.x[part], **settings)
    return systems.unexplained_variance(
        *(np.diff(own[:, ::50]).ravel() for own in (learned, exact))
    )
