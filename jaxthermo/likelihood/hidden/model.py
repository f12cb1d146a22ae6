"""A Langevin system behind an instrument, as a linear state with kicks for what is not linear.

Time is in frames. The state holds the system's z, then the detector's output if it lags, then the
mean of that over the exposure if there is one. Its last columns are what a frame records.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.likelihood.gaussian import exact_step

LONGEST_RESPONSE = 8.0
# What stands in for zero where the state keeps a place for the exposure or the response.
_BRIEF = 2e-3

Numbers = Float[np.ndarray, "*batch parameters"]
Square = Float[np.ndarray, "*batch state state"]


class Hidden(NamedTuple):
    """dz = (coupling z + force + kicks·features) dt + √(2 diffusion) dW, and how it is seen.

    Only the last coordinates of z feel the kicks and the diffusion, and the first are recorded,
    with white noise of the variances in `noise`.
    """

    coupling: Float[np.ndarray, "*batch z z"]
    force: Float[np.ndarray, "*batch z"]
    diffusion: Float[np.ndarray, "*batch noisy noisy"]
    noise: Float[np.ndarray, "*batch seen"]
    exposure: Float[np.ndarray, "*batch"]
    response: Float[np.ndarray, "*batch"]
    kicks: Float[np.ndarray, "*batch features noisy"]

    def per_row(self, rows: int) -> "Hidden":
        """With time in these parts of a frame, and z as it was."""
        rates = {
            name: getattr(self, name) / rows for name in ("coupling", "force", "diffusion", "kicks")
        }
        exposure = np.minimum(self.exposure * rows, 1)
        return self._replace(**rates, exposure=exposure, response=self.response * rows)


class Parts(NamedTuple):
    """Whether the state has a place for the detector's output, and for its mean."""

    lags: bool
    blurs: bool

    @classmethod
    def of(cls, model: Hidden) -> Self:
        return cls(bool(np.any(model.response)), bool(np.any(model.exposure)))


class Steps(NamedTuple):
    """Over each piece of a frame, the state goes to `moves` @ it + `shifts`, and gains `shocks`."""

    moves: Float[np.ndarray, "*batch piece state state"]
    shifts: Float[np.ndarray, "*batch piece state"]
    shocks: Float[np.ndarray, "*batch piece state state"]


def steps(model: Hidden, parts: Parts, pieces: int) -> Steps:
    """Exact for the linear part. The shutter is open at the end of the frame."""
    (shut, opened), noise = _generators(model, parts)
    edges, exposure = np.linspace(0, 1, pieces + 1), np.maximum(model.exposure, _BRIEF)
    opens = np.clip(1 - parts.blurs * exposure[..., None], edges[:-1], edges[1:])
    (before, early), (after, late) = (
        exact_step(rates[..., None, :, :] * spans, noise[..., None, :, :] * spans)
        for rates, spans in (
            (shut, (opens - edges[:-1])[..., None, None]),
            (opened, (edges[1:] - opens)[..., None, None]),
        )
    )
    moves, shocks = after @ before, after @ early @ after.mT + late
    if parts.blurs:
        moves[..., 0, :, -1 - model.noise.shape[-1] : -1] = 0
    return Steps(moves[..., :-1, :-1], moves[..., :-1, -1], shocks[..., :-1, :-1])


def opening(model: Hidden, parts: Parts) -> tuple[Float[np.ndarray, "*batch state z"], Square]:
    """The state at a frame: a map of z at a time that the detector has forgotten, and the rest."""
    (shut, _), noise = _generators(model, parts)
    size, seen = model.force.shape[-1], model.noise.shape[-1]
    wait = 4 * model.response[..., None, None]
    move, added = (part[..., :-1, :-1] for part in exact_step(shut * wait, noise * wait))
    moves, _, shocks = steps(model, parts, 1)
    frame, shock = moves[..., 0, :, :], shocks[..., 0, :, :]
    lift = np.vstack([np.eye(size), *[np.eye(seen, size)] * sum(parts)])
    return frame @ move @ lift, frame @ added @ frame.mT + shock


def _generators(model: Hidden, parts: Parts) -> tuple[tuple[Square, Square], Square]:
    """With the shutter shut and open, and the diffusion; on the state followed by a constant 1."""
    size, seen, noisy = model.force.shape[-1], model.noise.shape[-1], model.diffusion.shape[-1]
    total, source = size + seen * sum(parts) + 1, np.arange(seen)
    shut = np.zeros((*model.exposure.shape, total, total))
    noise = np.zeros_like(shut)
    shut[..., :size, :size], shut[..., :size, -1] = model.coupling, model.force
    noise[..., size - noisy : size, size - noisy : size] = model.diffusion
    if parts.lags:
        pace, lagging = 1 / np.maximum(model.response, _BRIEF)[..., None], size + source
        shut[..., lagging, source], shut[..., lagging, lagging], source = pace, -pace, lagging
    opened = shut.copy()
    if parts.blurs:
        means = np.arange(total - 1 - seen, total - 1)
        opened[..., means, source] = 1 / np.maximum(model.exposure, _BRIEF)[..., None]
    return (shut, opened), noise


@dataclass(frozen=True, eq=False)
class Family:
    """Models near a `centre`, as vectors whose numbers are all of the order of 1.

    Attributes:
        spread: Of each coordinate of z.
        roughness: For each recorded coordinate, the variance of the most noise that it could hold.
        carried: The mean rate of change of z, which sets the force while the coupling varies.
    """

    centre: Hidden
    spread: Float[np.ndarray, " z"]
    roughness: Float[np.ndarray, " seen"]
    mean: Float[np.ndarray, " z"] | None = None
    carried: Float[np.ndarray, " z"] | None = None

    @property
    def names(self) -> np.ndarray:
        """The attribute of the model that each number belongs to."""
        noisy = len(self.centre.diffusion)
        sizes = {
            "coupling": noisy * len(self.spread),
            "diffusion": noisy * (noisy + 1) // 2,
            "noise": len(self.roughness),
            "exposure": 1,
            "response": 1,
            "kicks": self.centre.kicks.size,
        }
        return np.repeat(list(sizes), list(sizes.values()))

    @property
    def start(self) -> Numbers:
        """The centre's own numbers."""
        numbers, names = np.zeros(len(self.names)), self.names
        numbers[names == "noise"] = self.centre.noise / self.roughness
        numbers[names == "exposure"] = self.centre.exposure
        numbers[names == "response"] = self.centre.response
        return numbers

    @property
    def bounds(self) -> Float[np.ndarray, "2 parameters"]:
        names = self.names
        low = np.where(np.isin(names, ("noise", "exposure", "response")), 0, -np.inf)
        high = np.select([names == "exposure", names == "response"], [1, LONGEST_RESPONSE], np.inf)
        return np.stack([low, high])

    def among(self, *names: str) -> Bool[np.ndarray, " parameters"]:
        return np.isin(self.names, names)

    def around(self, numbers: Numbers) -> Self:
        return replace(self, centre=self.model(numbers))

    def model(self, numbers: Numbers) -> Hidden:
        centre, batch, names = self.centre, numbers.shape[:-1], self.names
        own = {name: numbers[..., names == name] for name in Hidden._fields}
        root, noisy = np.linalg.cholesky(centre.diffusion), len(centre.diffusion)
        coupling = np.tile(centre.coupling, (*batch, 1, 1))
        coupling[..., -noisy:, :] += root @ own["coupling"].reshape(*batch, noisy, -1) / self.spread
        factor, diagonal = np.zeros((*batch, noisy, noisy)), np.arange(noisy)
        factor[..., *np.tril_indices(noisy)] = own["diffusion"]
        factor[..., diagonal, diagonal] = np.exp(factor[..., diagonal, diagonal])
        force = np.tile(centre.force, (*batch, 1))
        if self.carried is not None:
            force[..., -noisy:] = (self.carried - coupling @ self.mean)[..., -noisy:]
        return Hidden(
            coupling,
            force,
            root @ factor @ factor.mT @ root.T,
            own["noise"] * self.roughness,
            own["exposure"][..., 0],
            own["response"][..., 0],
            centre.kicks + own["kicks"].reshape(*batch, *centre.kicks.shape) @ root.T,
        )
