"""Systems of which only a part is recorded, with the exact answers for that part."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import integrate, linalg

from jaxthermo._errors import InputError
from jaxthermo._shapes import MatrixLike
from jaxthermo.data._inputs import square_matrix
from jaxthermo.data.events import Events
from jaxthermo.systems.linear import Entropies, LinearSystem, Matrix
from jaxthermo.systems.markov import JumpSystem
from jaxthermo.systems.simulate import Paths, SampledLike


@dataclass(frozen=True, eq=False)
class PartlySeen:
    """The `seen` coordinates of a `whole` linear system, in its steady state.

    >>> beads = jt.systems.LinearSystem(jt.systems.beads(3).coupling, [0.5, 1, 12])
    >>> ends = jt.systems.PartlySeen(beads, [0, 2])
    >>> print(round(ends.rate(), 2), round(ends.dissipation(), 2), round(ends.whole.rate(), 2))
    0.67 0.8 3.04
    >>> ends.path_entropy(ends.sample(3, 10, 0.1), 0.1).shape
    (3, 11)
    """

    whole: LinearSystem
    seen: Sequence[int]

    def __post_init__(self) -> None:
        if not self.seen or len({*self.seen} & {*range(len(self.whole.coupling))}) != len(
            self.seen
        ):
            raise InputError("seen must list some of the system's coordinates, each once.")

    def sample(self, paths: int, steps: int, dt: float, *, seed: int = 0) -> Paths:
        """Those coordinates of the whole system's sample."""
        return self.whole.sample(paths, steps, dt, seed=seed)[..., list(self.seen)]

    def rate(self) -> float:
        """The irreversibility, ∫ dω/4π tr (S(−ω)⁻¹ S(ω) − 1), where S is the spectrum."""
        coupling, noise = self.whole.coupling, 2 * self.whole._diffusion

        def density(logarithm: float) -> float:
            angular = np.exp(logarithm)
            response = self._reader @ np.linalg.inv(1j * angular * np.eye(len(noise)) - coupling)
            spectrum = response @ noise @ response.conj().T
            return angular * (np.trace(np.linalg.solve(spectrum.T, spectrum)).real - len(spectrum))

        logs = np.log(np.abs(np.linalg.eigvals(coupling)))
        return (
            integrate.quad(density, logs.min() - 9, logs.max() + 11, points=logs, limit=200)[0]
            / 2
            / np.pi
        )

    def dissipation(self, stiffness: MatrixLike | None = None) -> float:
        """What `fit.dissipation` should give."""
        coupling, spread, reader = self.whole.coupling, self.whole.moments()[1], self._reader
        diffusion, own = (reader @ matrix @ reader.T for matrix in (self.whole._diffusion, spread))
        after, before = reader @ coupling, -reader @ spread @ coupling.T @ np.linalg.inv(spread)
        given = spread @ reader.T @ np.linalg.inv(own)
        velocity, rest = (
            (after + before) @ given / 2,
            before @ (spread - given @ own @ given.T) @ after.T,
        )
        markov = np.trace(np.linalg.solve(diffusion, velocity @ own @ velocity.T))
        found = [
            self.rate(),
            markov + linalg.eigvalsh((rest + rest.T) / 2, diffusion).clip(0).sum(),
        ]
        if stiffness is not None:
            trap = square_matrix(stiffness, len(own), "stiffness")
            found.append(
                np.trace(diffusion @ trap + np.linalg.solve(diffusion, before @ spread @ after.T))
            )
        return float(max(found))

    def path_entropy(self, x: SampledLike, dt: float) -> Entropies:
        """The running log P[x] − log P[x reversed] of these frames."""
        step, spread = self.whole.transition(dt)[0], self.whole.moments()[1]
        back, paths = spread @ step.T @ np.linalg.inv(spread), np.asarray(x, float)
        return (self._log_densities(paths, step) - self._log_densities(paths, back)).cumsum(axis=1)

    @property
    def _reader(self) -> Float[np.ndarray, "seen dim"]:
        return np.eye(len(self.whole.coupling))[list(self.seen)]

    def _log_densities(self, paths: Paths, step: Matrix) -> Entropies:
        """Of each frame given the earlier ones, by Kalman's filter."""
        reader, steady = self._reader, self.whole.moments()[1]
        mean, spread, found = np.zeros((len(paths), len(step))), steady, []
        for frame in paths.swapaxes(0, 1):
            precision, errors = np.linalg.inv(reader @ spread @ reader.T), frame - mean @ reader.T
            found.append(
                (np.linalg.slogdet(precision)[1] - (errors @ precision * errors).sum(axis=1)) / 2
            )
            gain = spread @ reader.T @ precision
            mean = (mean + errors @ gain.T) @ step.T
            spread = steady + step @ (spread - gain @ reader @ spread - steady) @ step.T
        return np.stack(found, axis=1)


@dataclass(frozen=True, eq=False)
class Lumped:
    """A `whole` steady jump process whose states show only their `labels`, from 0 up.

    >>> rates = np.roll(np.diag([9, 12, 9, 3]), 1, 1) + np.roll(np.diag([1, 1.5, 1, 0.3]), -1, 1)
    >>> ring = jt.systems.Lumped(jt.systems.JumpSystem(rates), [0, 1, 2, 1])
    >>> print(round(ring.rate(0.01)), round(ring.whole.rate()))
    2 12
    >>> ring.sample_events(1, 5.0).labels
    ('0', '1', '2')
    >>> ring.path_entropy(ring.sample(3, 10, 0.1), 0.1).shape
    (3, 11)
    """

    whole: JumpSystem
    labels: Sequence[int]

    def __post_init__(self) -> None:
        if len(self.labels) != len(self.whole.probabilities()) or {*self.labels} != {
            *range(max(self.labels) + 1)
        }:
            raise InputError("labels must give each state a number, from 0 up with none left out.")

    def sample(
        self, paths: int, steps: int, dt: float, *, seed: int = 0
    ) -> Int[np.ndarray, "paths frames"]:
        """The labels of the whole system's sample."""
        return np.array(self.labels)[self.whole.sample(paths, steps, dt, seed=seed)]

    def sample_events(self, paths: int, duration: float, *, seed: int = 0) -> Events:
        """The same with exact times."""
        own, names = (
            self.whole.sample_events(paths, duration, seed=seed),
            range(max(self.labels) + 1),
        )
        rows = np.array(self.labels)[own.states], own.starts, own.ends, own._track_of_rows()
        return Events._from_rows(*rows, own.ids, tuple(map(str, names)))

    def rate(self, dt: float, *, seed: int = 0) -> float:
        """The irreversibility of frames `dt` apart, from a simulation of 10⁵ jumps."""
        paths, steps = (
            500,
            max(
                int(200 / dt / (self.whole.probabilities() @ self.whole._rates(0.0).sum(axis=1))),
                20,
            ),
        )
        totals = self.path_entropy(self.sample(paths, steps, dt, seed=seed), dt)
        rates = (totals[:, -1] - totals[:, steps // 10]) / (steps - steps // 10) / dt
        return float(rates.mean())

    def path_entropy(self, labels: Int[np.ndarray, "paths frames"], dt: float) -> Entropies:
        """The running log P[x] − log P[x reversed] of these frames."""
        rates, steady = self.whole._rates(0.0).toarray(), self.whole.probabilities()
        step = linalg.expm(dt * (rates - np.diag(rates.sum(axis=1))))
        steps, shows = (
            np.stack([step, step.T * steady / steady[:, None]]),
            np.equal.outer(range(max(self.labels) + 1), self.labels),
        )
        beliefs, found = steady[None, None], []
        for frame in np.transpose(labels):
            chances = (beliefs := beliefs * shows[frame] + np.zeros((2, 1, 1))).sum(
                axis=2, keepdims=True
            )
            found.append(np.log(chances[0, :, 0] / chances[1, :, 0]))
            beliefs = beliefs / chances @ steps
        return np.cumsum(found, axis=0).T


def active_bath(
    variance: float = 6.0,
    persistence: float = 0.5,
    stiffness: float = 1.0,
    diffusivity: float = 1.0,
    dim: int = 1,
) -> PartlySeen:
    """dx = D(f − κx) dt + √(2D) dW, under an Ornstein-Uhlenbeck force f in k_BT per length.

    >>> bath = jt.systems.active_bath()
    >>> print(round(bath.dissipation(), 2), round(bath.dissipation(stiffness=1.0), 2))
    3.33 4.0
    """
    coupling = np.kron(
        [[-diffusivity * stiffness, diffusivity], [0, -1 / persistence]], np.eye(dim)
    )
    return PartlySeen(
        LinearSystem(coupling, np.repeat([diffusivity, variance / persistence], dim)), range(dim)
    )


def viscoelastic_bead(
    elasticity: float = 4.0, time: float = 1.0, stiffness: float = 1.0, diffusivity: float = 1.0
) -> PartlySeen:
    """A trapped bead at equilibrium in a fluid whose kernel is elasticity × exp(−t / time).

    >>> print(abs(round(jt.systems.viscoelastic_bead().dissipation(stiffness=1.0), 6)))
    0.0
    """
    mobilities = np.array([diffusivity, 1 / (elasticity * time)])
    springs = np.array([[stiffness + elasticity, -elasticity], [-elasticity, elasticity]])
    return PartlySeen(LinearSystem(-mobilities[:, None] * springs, mobilities), [0])
