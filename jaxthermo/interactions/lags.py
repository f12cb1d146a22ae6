"""Which lags to measure, and how they combine into the limit of a short time step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.currents.states import FrameStates, StepStates
from jaxthermo.currents.stencils import forward, from_positions, noise_immune
from jaxthermo.data.configurations import Movie
from jaxthermo.dynamics.particles import Channel
from jaxthermo.interactions.moments import Moments
from jaxthermo.misfits.scores import sure
from jaxthermo.solvers.exact import leave_one_out

# Of the mean square of a step, or of its change. Less moves D by under 3%, which the orders cover.
LEAST_FLAW = 0.015
# Beyond this share the correction is noisy, and a longer stride does better.
_MOST_FLAW = 0.6
# Forces make the apparent D grow less than this from one lag to twice that, and smoothing more.
_SMOOTHED = 1.4
# Of the first lag's apparent D. On smooth paths the limit is 0, which would make the heat infinite.
_LEAST_D = 0.1

ByLag = Float[np.ndarray, " lags"]


class Limits(NamedTuple):
    """Means per frame, for some sets of folds, as the time step goes to zero.

    Attributes:
        raw_gram: Of the first lag alone, with its noise.
        velocity: The terms of its current.
        diffusion: Along each axis.
        speeds: The mean square velocity, with inertia.
    """

    rows: Float[np.ndarray, "set kind"]
    gram: Float[np.ndarray, "set kind features features"]
    raw_gram: Float[np.ndarray, "set kind features features"]
    drift: Float[np.ndarray, "set kind features"]
    velocity: Float[np.ndarray, "set kind terms features"]
    diffusion: Float[np.ndarray, "set kind dim"]
    speeds: Float[np.ndarray, "set kind"]


class Lags(NamedTuple):
    """So many `multiples` of a `stride`, of frames that may be `flawed` by noise and blur."""

    multiples: int
    stride: int
    inertial: bool
    flawed: bool

    @property
    def frames(self) -> list[int]:
        """With inertia, flaws are measured at two more lags, as short as can be."""
        own = [self.stride * n for n in range(1, self.multiples + 1)]
        others = [n for n in range(1, self.multiples + 4) if n not in own]
        return own + others[: 2 * (self.inertial and self.flawed)]

    @property
    def cleanest(self) -> int:
        """The index of the lag that serves best alone."""
        return int(self.inertial and self.flawed and self.multiples > 1)

    @property
    def orders(self) -> range:
        return range(1, self.multiples + 1 - (self.flawed and not self.inertial))

    def shares(self, order: int, immune: bool = True) -> ByLag:
        """Of each lag's current per unit time."""
        frames = np.array(self.frames)
        shares = np.zeros(len(frames))
        if self.inertial and self.flawed and immune:
            # Noise adds h⁻³ to the apparent D and h⁻² to the speeds, and blur adds both.
            used = np.r_[:order, order + np.argsort(frames[order:])[:2]]
            powers = frames[used] ** np.r_[:order, -2.0, -3.0][:, None]
            shares[used] = np.linalg.solve(powers, np.eye(order + 2)[0])
        else:
            stencil = noise_immune if self.flawed and immune else forward
            terms = (from_positions if self.inertial else stencil)(order).terms
            shares[: len(terms)] = [lag * weight for _, lag, weight in terms]
        return shares

    def currents(
        self, channel: Channel, moments: Moments, members: Float[np.ndarray, "set cell"], order: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The drift's and the velocity's currents, and D, in sets of cells."""
        pairs, changes, features = (np.tensordot(members, own, 1) for own in moments.currents)
        durations = np.maximum(pairs, 1) * np.array(self.frames)[:, None]
        plain, immune = (self.shares(order, own)[:, None] / durations for own in (False, True))
        currents = np.einsum("slk,slktf->sktf", plain, features)
        apparent, squares = (np.einsum("slk,slkd->skd", own, changes) for own in (plain, immune))
        drift, velocity = currents[:, :, 0], currents[:, :, 1:]
        # Noise cancels in the midpoint rule's current. The rest of the drift's is D⟨∇·f⟩, and grows
        # as the apparent D does. Stencils that cancel it would err more.
        squares = np.maximum(squares, _LEAST_D * changes[:, 0] / durations[:, 0, :, None])
        true = (squares.sum(axis=2) / apparent.sum(axis=2).clip(1e-30))[..., None]
        divergence = velocity[:, :, 0] if self.inertial else velocity[:, :, 0] - drift
        drift = drift + divergence * (1 - true)
        if self.inertial:
            velocity[:, :, 0] *= true
        share = (StepStates if self.inertial else FrameStates).diffusion_share
        dim = changes.shape[-1]
        return drift, velocity, squares * share * dim / (dim - channel.turns)

    def limits(
        self,
        channel: Channel,
        moments: Moments,
        order: int,
        members: np.ndarray,
        noise: float = 0.0,
    ) -> Limits:
        """For the sets of folds that `members` marks, less the Gram matrix's share of `noise`."""
        squares = moments.squares
        rows, speeds, gram, noisy = (
            np.tensordot(members, own, 1)
            for own in (squares.rows, squares.speeds, squares.gram, squares.noise)
        )
        plain, immune = (
            (self.shares(order, own) if self.inertial else np.ones(1))[:, None] / rows.clip(1)
            for own in (False, True)
        )
        return Limits(
            rows[:, 0],
            np.einsum("slk,slkfg->skfg", plain, gram - noise * noisy if noise else gram),
            gram[:, 0] / rows[:, 0, :, None, None].clip(1),
            *self.currents(channel, moments, moments.by_cell(members), order),
            (immune * speeds).sum(axis=1),
        )


def correlations(moments: Moments, laws: Float[np.ndarray, "kind features"]) -> np.ndarray:
    """By replica, kind and lag from 1: of a step with an earlier one, less what its state predicts.

    The `laws` are those of first order, so that in a Markov process all of these vanish.
    """
    members = moments.by_cell(leave_one_out(len(moments.squares.rows)))
    pairs, changes, features = (np.tensordot(members, own, 1) for own in moments.currents)
    squares = changes.sum(axis=3) / np.maximum(pairs, 1)
    # The features at a pair's end, times its displacement.
    ends = 2 * features[..., 1, :] - features[..., 0, :]
    predicted = np.einsum("slkf,kf->slk", ends, laws) / np.maximum(pairs, 1)
    products = np.diff(squares, 2, axis=1, prepend=0) / 2
    left = products - np.diff(predicted, axis=1, prepend=0)[:, :-1]
    return (left / np.maximum(squares[:, :1], 1e-300)).swapaxes(1, 2)


def of_accelerations(steps: Movie, wanted: bool | None) -> tuple[int, bool]:
    """The stride at which noise and smoothing are small enough, and whether they still matter."""
    stride, x = 1, np.nancumsum(steps, axis=1)
    lost = np.isnan(steps[..., 0]).cumsum(axis=1)
    while wanted is not False and 10 * stride < x.shape[1]:
        lags, reach = stride * np.arange(1, 6), x.shape[1] - 10 * stride
        whole = lost[:, 10 * stride :] == lost[:, :reach]
        if whole.any(axis=1).sum() < 4:
            break
        changes = (x[:, 2 * h :][:, :reach] - 2 * x[:, h:][:, :reach] + x[:, :reach] for h in lags)
        squares = (
            np.transpose([((own**2).sum(axis=2) * whole).sum(axis=1) for own in changes]) / lags**3
        )
        # The part of each track's squares that falls as h⁻³, beside a cubic in h.
        flaws = squares @ np.linalg.inv(np.arange(1.0, 6)[:, None] ** [-3, 0, 1, 2, 3])[0]
        share = flaws.sum() / squares[:, 0].sum()
        error = np.linalg.norm(flaws - share * squares[:, 0]) / squares[:, 0].sum()
        smoothed = squares[:, 1].sum() > _SMOOTHED * squares[:, 0].sum()
        if not (smoothed or abs(share) > _MOST_FLAW) or 20 * stride >= x.shape[1]:
            return stride, bool(wanted or abs(share) > max(sure(1) * error, LEAST_FLAW))
        stride *= 2
    return stride, bool(wanted or stride > 1)
