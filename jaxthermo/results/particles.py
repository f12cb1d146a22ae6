"""What a fit of interacting particles holds."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from jaxthermo._errors import InputError
from jaxthermo._shapes import ArrayLike
from jaxthermo._tracing import is_traced, require_untraced
from jaxthermo.data._inputs import real_array
from jaxthermo.data.configurations import Configurations, Label, configurations, label_of
from jaxthermo.estimators.solution import Estimate
from jaxthermo.interactions.basis import Basis, pair_vectors, sizes_at
from jaxthermo.interactions.law import Law, heats
from jaxthermo.interactions.slabs import Cells
from jaxthermo.interactions.survey import Units
from jaxthermo.options import time_step
from jaxthermo.results import traced_particles
from jaxthermo.results.base import Fit
from jaxthermo.results.tables import Ledger, Running
from jaxthermo.solvers.jackknife import Folds

if TYPE_CHECKING:
    from pandas import DataFrame

Curve = Estimate[np.ndarray]
Kinds = tuple[Label, Label]
# Distances at which a law is tabulated.
_GRID = 400


class PairLaw(NamedTuple):
    """What a neighbour does to a particle, against their distance. Forces are in k_BT per length.

    Attributes:
        repulsion: The force away from the neighbour, and its `potential` in k_BT.
        transverse: The force across, which is positive if it carries the particle anticlockwise
            round the neighbour; 0 except in a plane.
        nonreciprocal: Half of the repulsion less the one that the neighbour feels.
        terms: Every term of the law by name, as a drift. Those of a heading turn it.
    """

    repulsion: Curve
    potential: Curve
    transverse: Curve
    nonreciprocal: Curve
    terms: dict[str, Curve]


class Snapshot(NamedTuple):
    """One frame with each particle's mean heat per time; and the pairs at each distance in many."""

    positions: Float[np.ndarray, "particles dim"]
    directions: Float[np.ndarray, "particles dim"]
    kinds: Int[np.ndarray, " particles"]
    heats: Float[np.ndarray, " particles"]
    distances: Float[np.ndarray, " bins+1"]
    neighbours: Float[np.ndarray, " bins"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleFit(Fit):
    """A law for interacting particles. `rate` is for one of them, and `entropies` are their heats.

    Attributes:
        kinds: Their labels, in the order of all that is by kind.
        kind_heat: The mean heat of a particle of each kind, per unit time. It may be negative.
        diffusion_estimate: D of each kind, or with inertia D_v; `mean_diffusion` is its value.
        rotational_diffusion: Of each kind, with headings.
        damping: Of each kind, with inertia.
        cutoff: The longest range of any pair term; 0 if there is none.
        noise: Standard deviation of the localisation noise, net of blur, if it was corrected for.
        heat_map: The heat per unit time that all particles release in each cell between the
            `map_edges` of each axis.

    >>> discs = jt.systems.TransverseDiscs(lambda r: 5 * (1 - r) ** 2, 1.0, 1.0, box=6.0)
    >>> x = discs.sample(np.indices((6, 6)).reshape(2, -1).T, 800, 0.004, substeps=2)[0]
    >>> fit = jt.particles.fit(x, 0.004, box=6.0)
    >>> print(np.sign(fit.pair_force([0.6, 0.0])), round(fit.pair_law(0.6).potential.value))
    [-1. -1.] 1
    >>> fit.path_heat(x).shape, fit.simulate(9).shape, list(fit.path_ledger(x))
    ((36, 801), (36, 10, 2), ['heat'])
    >>> print(fit.own_drift([1.0, 2.0]), fit.dissipation() == fit.rate)
    [0. 0.] True
    """

    dynamics: ClassVar[str] = "particles"

    kinds: tuple[Label, ...]
    kind_heat: Curve
    diffusion_estimate: Curve
    rotational_diffusion: Curve | None
    damping: Float[np.ndarray, " kind"] | None
    cutoff: float
    noise: float
    heat_map: Curve
    map_edges: tuple[np.ndarray, ...]
    coordinates: tuple[str, ...]
    length_unit: str
    _basis: Basis
    _units: Units
    _law: Law
    _nearby: Law
    _folds: Folds
    _digest: str
    _snapshot: Snapshot

    @property
    def mean_diffusion(self) -> Float[np.ndarray, " kind"]:
        """The value of `diffusion_estimate`."""
        return self.diffusion_estimate.value

    def pair_force(
        self, apart: Float[ArrayLike, "*batch dim"], kinds: Kinds = (0, 0)
    ) -> Float[Array, "*batch dim"]:
        """The drift that a neighbour of the second kind at `apart` gives a particle of the first.

        With inertia it is the acceleration. Terms in headings or velocities are left out.
        """
        ways = self._points(apart, "apart")
        channel, (mine, theirs) = self._basis.motion[0], map(self._kind, _two(kinds))
        flat = ways.reshape(-1, ways.shape[-1]) / self._units.length
        vectors = jax.vmap(lambda own: pair_vectors(channel, own, 0 * own, 0 * own))(flat)
        r = jnp.sqrt((flat**2).sum(axis=1) + 1e-20)
        table = self._tables(self._law, 0)[0, mine, theirs] * self._unit(0)
        sizes = jnp.stack([jnp.interp(r, self._grid, own) for own in table], axis=1)
        return (sizes[..., None] * vectors).sum(axis=1).reshape(ways.shape)

    def pair_law(self, r: Float[ArrayLike, "*batch"], kinds: Kinds = (0, 0)) -> PairLaw:
        """With its errors and its parts, for a neighbour of the second kind at these distances."""
        distances, (mine, theirs) = (
            real_array(r, "r") / self._units.length,
            map(self._kind, _two(kinds)),
        )
        found = [dict(self._curves(law, mine, theirs)) for law in (self._law, self._nearby)]

        def estimate(name: str) -> Curve:
            replicas, nearby = (
                np.array([np.interp(distances, self._grid, row) for row in own[name]])
                for own in found
            )
            return Estimate(replicas[0], self._folds.stderr(replicas), abs(nearby[0] - replicas[0]))

        curves = {name: estimate(name) for name in found[0]}
        parts = {name: curves.pop(name) for name in PairLaw._fields[:-1]}
        return PairLaw(**parts, terms=curves)

    def own_drift(
        self,
        x: Float[ArrayLike, "*batch dim"],
        kind: Label = 0,
        direction: Float[ArrayLike, "*#batch dim"] | None = None,
    ) -> Float[Array, "*batch dim"]:
        """Of a lone particle, whose `direction` is its unit heading or its velocity."""
        points = self._points(x, "x")
        directions = jnp.broadcast_to(
            0.0 if direction is None else self._points(direction, "direction"), points.shape
        )
        rows = (own.reshape(-1, points.shape[-1]) for own in (points, directions))
        own = partial(self._own, 0)
        return jax.vmap(lambda x, way: own(x, self._kind(kind), way))(*rows).reshape(points.shape)

    def path_heat(self, x: Any, kinds: Any = None, heading: Any = None) -> Running | Array:
        """Each particle's running heat in k_B, `(particles, frames)`. It holds still over a gap.

        The fitted record gets, in each stretch of time, the law that did not see that stretch.
        """
        if is_traced(x, heading):
            return traced_particles.running(self, x, kinds, heading)
        return self._ledger(x, kinds, heading).entropy

    def path_ledger(self, x: Any, kinds: Any = None, heading: Any = None) -> "DataFrame":
        """`path_heat` as a table, by track and time."""
        return self._ledger(x, kinds, heading).table().rename(columns={"entropy": "heat"})

    def simulate(self, steps: int, *, seed: int = 0) -> Any:
        """Fresh positions, from a frame of the data; with headings or inertia, those or v too."""
        from jaxthermo.systems.particles import ParticleSystem

        assert self.dt is not None
        snapshot, inertial = self._snapshot, self.damping is not None
        damping = self.damping if self.damping is None else self.damping.clip(1e-6 / self.dt)
        friction = jnp.zeros(len(self.kinds)) if damping is None else jnp.asarray(damping)
        system = ParticleSystem(
            partial(self._pair, 0),
            self.cutoff or self._units.length,
            self.mean_diffusion,
            own=lambda x, kind, way: self._own(0, x, kind, way) + friction[kind] * way,
            box=self._units.box if self._units.box.any() else None,
            damping=damping,
            rotational_diffusion=self.rotational_diffusion and self.rotational_diffusion.value,
            torque=partial(self._pair, -1),
            own_torque=partial(self._own, -1),
        )
        settings = {"kinds": snapshot.kinds, "directions": snapshot.directions, "substeps": 4}
        x, directions, _ = system.sample(snapshot.positions, steps, self.dt, seed=seed, **settings)  # type: ignore[arg-type]
        return (x, directions) if inertial or self.rotational_diffusion else x

    def _split(self) -> Any:
        raise InputError(
            "Splitting the entropy takes the density, which many particles never show."
        )

    @property
    def _grid(self) -> Float[np.ndarray, " grid"]:
        return np.linspace(self._law.knots.cutoff / _GRID, self._law.knots.cutoff, _GRID)

    def _unit(self, channel: int) -> float:
        """Of a channel's drift."""
        assert self.dt is not None
        own = self._basis.motion[channel]
        return (1 if own.turns else self._units.length) / self.dt ** (1 + own.inertial)

    def _tables(self, law: Law, channel: int) -> Float[np.ndarray, "replica kind kind terms grid"]:
        with jax.ensure_compile_time_eval():
            first, splines = map(np.asarray, law.knots.splines(jnp.asarray(self._grid)))
        radial = self._basis.parts(self._basis.motion[channel], law.coefficients[channel])[1]
        radial = np.pad(radial, [(0, 0)] * 4 + [(0, 3)])
        return (radial[..., first[:, None] + np.arange(4)] * splines).sum(axis=-1)

    def _curves(self, law: Law, mine: int, theirs: int) -> Iterator[tuple[str, np.ndarray]]:
        tables = [self._tables(law, channel) for channel in range(len(law.coefficients))]
        for index, (channel, table) in enumerate(zip(self._basis.motion, tables, strict=True)):
            for term, name in enumerate(self._basis.terms(channel)):
                speed = self._speed if name in channel.odd else 1
                yield name, table[:, mine, theirs, term] * self._unit(index) / speed
        mobility = law.diffusion[0] / (1 if law.damping is None else law.damping)
        forces = -tables[0] / mobility[:, :, None, None, None] / self._units.length
        repulsion, reach = forces[:, mine, theirs, 0], self._grid * self._units.length
        yield "repulsion", repulsion
        yield (
            "potential",
            -scipy.integrate.cumulative_trapezoid(repulsion[:, ::-1], reach[::-1], initial=0)[
                :, ::-1
            ],
        )
        yield "transverse", forces[:, mine, theirs, 1] if self._basis.dim == 2 else 0 * repulsion
        yield "nonreciprocal", (repulsion - forces[:, theirs, mine, 0]) / 2

    @property
    def _speed(self) -> float:
        """The unit of directions."""
        assert self.dt is not None
        return self._units.speed / self.dt if self._basis.inertial else 1.0

    def _pair(self, index: int, apart: Array, kinds: tuple[Array, Array], directions: Any) -> Array:
        channel, way = self._basis.motion[index], apart / self._units.length
        radial = self._basis.parts(channel, jnp.asarray(self._law.coefficients[index][0]))[1]
        sizes = sizes_at(radial, *kinds, *self._law.knots.splines(jnp.linalg.norm(way)))
        vectors = pair_vectors(channel, way, *(own / self._speed for own in directions))
        return sizes @ vectors * self._unit(index)

    def _own(self, index: int, x: Array, kind: Array | int, direction: Array) -> Array:
        channel = self._basis.motion[index]
        own = self._basis.parts(channel, jnp.asarray(self._law.coefficients[index][0]))[0]
        # Beyond any speed that was seen, a cubic friction of the wrong sign would run away.
        way = (direction / self._speed).clip(-4, 4)
        vectors = self._basis.own_vectors(channel, self._units.places(x), way)
        return own[kind] @ vectors * self._unit(index)

    def _kind(self, kind: object) -> int:
        """0 is the first kind, unless it is a label; and names may be given by their places."""
        label, named = label_of(kind), all(isinstance(own, str) for own in self.kinds)
        if label in self.kinds:
            return self.kinds.index(label)
        if label == 0 or (named and label in range(len(self.kinds))):
            return int(label)
        raise InputError(f"The fit knows the kinds {self.kinds}, and not {kind!r}.")

    def _points(self, x: Any, name: str) -> Array:
        points, dim = (
            jnp.asarray(x if is_traced(x) else real_array(x, name)),
            self._basis.dim,
        )
        if dim == 1 and points.shape[-1:] != (1,):
            return points[..., None]
        if points.shape[-1:] != (dim,):
            raise InputError(f"{name} has shape {points.shape}; its last axis must be {dim} long.")
        return points

    @jax.core.eval_context()
    def _ledger(self, x: Any, kinds: Any, heading: Any) -> Ledger:
        require_untraced(x, "the positions")
        box = self._units.box if self._units.box.any() else None
        data = configurations(x, kinds, heading, box, self.kinds)
        if data.dim != self._basis.dim or bool(data.headings) != bool(self.rotational_diffusion):
            headed = "with" if self.rotational_diffusion else "without"
            raise InputError(
                f"This fit is of particles in {self._basis.dim} dimensions, {headed} headings."
            )
        dt, known = time_step(self.dt, data.dt), digest(data) == self._digest
        cells = Cells.of(data.frames) if known else Cells(data.frames, 1, 1)
        steps, seen = (
            np.zeros((len(data.kinds), data.frames + self._law.stride), kind)
            for kind in (float, bool)
        )
        spans = cells.spans(len(self._snapshot.kinds) if data.about else len(data.kinds))
        for own in heats(
            data, self._basis, self._units, self._law, spans, cells if known else None
        ):
            np.add.at(steps, (own.particles, own.frames), own.heat)
            seen[own.particles, own.frames] = seen[own.particles, own.frames - 1] = True
        ids = np.array(data.about.ids) if data.about else np.arange(len(steps))
        frames = np.s_[:, : data.frames]
        return Ledger(dt * np.arange(data.frames), ids, seen[frames], steps[frames].cumsum(axis=1))


def digest(data: Configurations) -> str:
    """By which a record is known again, in whatever order its particles come."""
    found = hashlib.sha256(str(data.frames).encode())
    for frame in np.linspace(0, data.frames - 1, 16).astype(int).tolist():
        places = data.stretch(frame, frame + 1).positions.astype("f4")
        found.update(np.sort(places, axis=None).tobytes())
    return found.hexdigest()


def _two(kinds: Any) -> Kinds:
    if np.shape(kinds) != (2,):
        raise InputError("kinds must be two: the particle's, and then its neighbour's.")
    return kinds[0], kinds[1]
