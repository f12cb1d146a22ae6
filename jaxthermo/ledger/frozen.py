"""ψ = −log π, where π is the steady density of the dynamics frozen at each time.

The dissipated work is ∫ ∂ₜψ dt. Linear forces give π by Lyapunov's equation, and others on a grid.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
import scipy
from flax import struct
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Float
from scipy import linalg, sparse, special
from scipy.sparse.linalg import spsolve

from jaxthermo._errors import InputError
from jaxthermo.ledger import local
from jaxthermo.ledger.motion import Motion, States
from jaxthermo.models.embedding import mix
from jaxthermo.solvers.fields import (
    Fields,
    LearnedField,
    LocalDiffusion,
    Points,
    Replica,
    Time,
    Values,
    bracket,
)

_CELLS, _MARGIN, _MOST_NODES = {1: 240, 2: 40}, 0.06, 256
# A drift is linear if all else is under this share of its mean square.
_CURVED = 0.004
# Standard errors by which a force must hold: over all time, and at one.
_SURE, _HELD = 4.0, 1.5
_LEAKING = 0.02
_NO_DENSITY = "There is no steady density to return to, and so no dissipated work: "

Nodes = Float[np.ndarray, " node"]


@struct.dataclass
class _Quadratic:
    """ψ = (1, z)ᵀ M (1, z)."""

    times: Nodes
    matrices: Float[np.ndarray, "node size size"]

    def __call__(self, z: Points, t: Time, replica: Replica) -> Values:
        (earlier, later, share), table = bracket(self.times, t), jnp.asarray(self.matrices)
        both = jnp.concatenate([jnp.ones_like(z[:1]), z])
        matrix = (1 - share) * table[earlier] + share * table[later]
        return (both * mix(matrix, both)).sum(axis=0, keepdims=True)

    def whole(self) -> "_Quadratic":
        return self


@struct.dataclass
class _Tabulated:
    """ψ in the cells whose indices are `placing` times (1, z); an angle's go round."""

    times: Nodes
    table: Float[np.ndarray, "node ..."]
    placing: Float[np.ndarray, "dim size"]
    angles: tuple[bool, ...] = struct.field(pytree_node=False)

    def __call__(self, z: Points, t: Time, replica: Replica) -> Values:
        (earlier, later, share), table = bracket(self.times, t), jnp.asarray(self.table)
        places = mix(self.placing, jnp.concatenate([jnp.ones_like(z[:1]), z[: len(self.angles)]]))
        axes = zip(places, self.angles, table.shape[1:], strict=True)
        inside = [own if angle else own.clip(0, size - 1) for own, angle, size in axes]
        now = (1 - share) * table[earlier] + share * table[later]
        return map_coordinates(now, inside, 1, "wrap")[None]

    def whole(self) -> "_Tabulated":
        return self


def step_work(fields: Fields, start: Points, end: Points, t: Time, replica: Replica) -> Values:
    """ψ, which `fields` hold as "frozen", changes at the frames: a quench there is then exact."""
    if len(cast(_Quadratic | _Tabulated, fields.named["frozen"]).times) == 1:
        return jnp.zeros_like(start[:1])

    def change(z: Points, since: Time) -> Values:
        return fields("frozen", z, since + 0.5, replica) - fields("frozen", z, since, replica)

    return change(start, t - 0.5) + change(end, t)


def surprisal(motion: Motion) -> tuple[LearnedField, float]:
    """ψ as a field, and the error of the change in free energy where that is known."""
    if motion.controls:
        raise InputError(
            "Under a control only the heat is counted. For the dissipated work, fit repeats of "
            "one protocol without giving it."
        )
    times = _nodes(motion)
    if not motion.frequencies.any() and (slopes := _linear(motion, times)) is not None:
        return _gaussian(motion, times, slopes)
    if motion.noisy > (1 if motion.inertial else 2) or (motion.inertial and motion.frequencies[0]):
        raise InputError(
            "Dissipated work needs the steady density of the frozen dynamics, which for a force "
            "that is not linear is found only in two coordinates, or on a line with inertia."
        )
    return _on_grid(motion, times), 0.0


def _nodes(motion: Motion) -> Nodes:
    if motion.steady:
        return np.zeros(1)
    own = np.asarray(getattr(motion.fields.named["drift"], "times", ()), float)
    if len(own) > 1 or not isinstance(motion.fields.diffusion, LocalDiffusion):
        return own
    span = motion.times.max() + 1
    return np.linspace(0, span, int(min(span, _MOST_NODES)) + 1)


def _cloud(motion: Motion, t: float) -> States:
    return motion.near(t, max(512, 4 * motion.states.shape[1]))


def _linear(motion: Motion, times: Nodes) -> Float[np.ndarray, "node replica size noisy"] | None:
    """The drift as a matrix on (1, z); None if it is curved, or if D varies in space."""
    slopes, sums = [], np.zeros(2)
    for t in times:
        z = _cloud(motion, t)
        drift = (
            motion.scattered(local.drift, z, t)
            if motion.kept
            else motion.values(local.drift, z, t)[None]
        )
        design = np.c_[np.ones(len(z)), z]
        slopes.append(np.linalg.pinv(design) @ drift)
        sums += ((drift[0] - design @ slopes[-1][0]) ** 2).sum(), (drift[0] ** 2).sum()
    sizes = np.einsum("pii->p", local.mobility(motion, z, t))
    plain = sums[0] <= _CURVED * sums[1] and sizes.std() < 0.02 * sizes[0]
    return np.array(slopes) if plain else None


def _gaussian(
    motion: Motion, times: Nodes, slopes: Float[np.ndarray, "node replica size noisy"]
) -> tuple[_Quadratic, float]:
    """While the trap is off, ψ has a shape but no level, and takes that of its neighbours."""
    state = slopes.shape[2] - 1
    moving = np.eye(state - motion.noisy, state + 1, motion.noisy + 1)
    couplings = np.concatenate([np.tile(moving, (*slopes.shape[:2], 1, 1)), slopes.mT], axis=2)
    # The last row is of the mean over time. A free particle's force may pull inwards by chance.
    both = np.r_[couplings, couplings.mean(axis=0, keepdims=True)][..., 1:]
    rates = -np.linalg.eigvals(both).real.max(axis=2).T
    errors = motion.kept.folds.stderr(rates) if motion.kept else 0 * rates[0]
    held, tail = (rates[0] > _HELD * errors)[:-1], len(times) // 8 + 1
    if not (rates[0, -1] > _SURE * errors[-1] and held[:tail].any() and held[-tail:].any()):
        raise InputError(_NO_DENSITY + "in some direction the motion is free, at least at one end.")
    matrices = np.zeros((len(times), state + 1, state + 1))
    for matrix, t, coupling in zip(matrices, times, couplings[:, 0], strict=True):
        diffusion = motion.values(local.diffusion, motion.states[:1], t).reshape(motion.noisy, -1)
        diffusion = np.pad(diffusion, (state - motion.noisy, 0))
        covariance = linalg.solve_continuous_lyapunov(coupling[:, 1:], -2 * diffusion)
        centring = np.linalg.solve(coupling[:, 1:], coupling)
        matrix[:] = centring.T @ np.linalg.solve(covariance, centring) / 2
        matrix[0, 0] += np.linalg.slogdet(covariance)[1] / 2
    matrices[:, 0, 0] = np.interp(times, times[held], matrices[held, 0, 0])
    ends = np.flatnonzero(held)[[0, -1]]
    return _Quadratic(times, matrices), float(np.hypot(*errors[ends] / rates[0, ends]) / 2)


def _on_grid(motion: Motion, times: Nodes) -> _Tabulated:
    """With inertia the force is conservative, so the velocities' part of ψ never changes."""
    dim, angles = motion.noisy, motion.frequencies[: motion.noisy] > 0
    x, shape = motion.states[:, :dim].astype(float), (_CELLS[dim],) * dim
    mean = local.mobility(motion, _cloud(motion, 0), 0).mean(axis=0)
    axes = np.eye(dim) if angles.any() else np.linalg.inv(np.linalg.cholesky(mean))
    low, high = (x @ axes.T).min(axis=0), (x @ axes.T).max(axis=0)
    low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    period = 2 * np.pi / np.where(angles, motion.frequencies[:dim], 1)
    low, width = np.where(angles, 0, low), np.where(angles, period, high - low) / shape
    placing = np.c_[-low / width, axes / width[:, None]]
    visited = np.zeros(shape, bool)
    visited[tuple(np.round(x @ placing[:, 1:].T + placing[:, 0]).astype(int).T % shape[0])] = True
    # Far from all data the force is an extrapolation, and is taken as zero.
    known = scipy.ndimage.binary_dilation(visited, iterations=round(_MARGIN * shape[0]))
    edge = np.zeros(shape, bool)
    for axis in np.flatnonzero(~angles):
        edge |= np.isin(np.indices(shape)[axis], (0, shape[0] - 1))
    table = np.array([_settled(motion, t, placing, known, angles) for t in times])
    if table[:, edge | ~known].sum(axis=1).max(initial=0) > _LEAKING * (1 + 9 * (dim > 1)):
        raise InputError(_NO_DENSITY + "the motion is free, or would settle beyond the data.")
    return _Tabulated(times, -np.log(table), placing, tuple(angles.tolist()))


def _settled(
    motion: Motion, t: float, placing: np.ndarray, known: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """Each cell's steady probability, under Scharfetter and Gummel's rates between neighbours."""
    dim, gain, cells = len(angles), placing[:, 1:], np.arange(known.size).reshape(known.shape)
    places, flow = np.indices(known.shape).reshape(dim, -1).T, sparse.csc_array((known.size,) * 2)
    for axis in range(dim):
        here, there = cells.ravel(), np.roll(cells, -1, axis).ravel()
        x = (places + np.eye(dim)[axis] / 2 - placing[:, 0]) @ np.linalg.inv(gain).T
        z = np.pad(x, ((0, 0), (0, motion.states.shape[1] - dim)))
        spread = gain @ local.mobility(motion, z, t) @ gain.T
        both = known.flat[here] & known.flat[there]
        if dim > 1 and np.median(spread[:, 0, 1] ** 2 / spread[:, 0, 0] / spread[:, 1, 1]) > 0.02:
            raise InputError("Dissipated work on a grid needs independent noise along the axes.")
        size = spread[:, axis, axis]
        bias = (both * (motion.values(local.push, z, t) @ gain[axis]) / size).clip(-8, 8)
        size = size * (angles[axis] | (there > here))
        rates = np.r_[size / special.exprel(-bias), size / special.exprel(bias)]
        flow = flow + sparse.csc_array(
            (rates, (np.r_[there, here], np.r_[here, there])), flow.shape
        )
    flow = (flow - sparse.diags_array(flow.sum(axis=0))).tocsc()
    # A trickle into the likeliest visited cell, and out of all, fixes the scale.
    source, centre = np.zeros(known.size), np.median(_cloud(motion, t)[:, :dim], axis=0)
    source[cells[tuple(np.round(gain @ centre + placing[:, 0]).astype(int) % len(known))]] = 1
    leak = 1e-13 * abs(flow.diagonal()).mean() * sparse.eye_array(known.size)
    p = spsolve((leak - flow).tocsc(), source)
    return np.maximum(p / p.sum(), 1e-40).reshape(known.shape)
