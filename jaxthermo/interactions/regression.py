"""From the moments to a law, and to the heat that it releases."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.dynamics.particles import Channel
from jaxthermo.estimators.solution import Production
from jaxthermo.interactions.basis import Basis
from jaxthermo.interactions.lags import Lags, Limits
from jaxthermo.interactions.moments import Moments
from jaxthermo.interactions.selection import Choice, Equations, mixer, selected
from jaxthermo.misfits.scores import sure
from jaxthermo.models.pairs import Mixer
from jaxthermo.solvers.exact import Sums, leave_one_out, solve_surely
from jaxthermo.solvers.jackknife import Folds

Coefficients = Float[np.ndarray, "replica kind features"]
ByKind = Float[np.ndarray, "replica kind"]


class Solved(NamedTuple):
    """A channel's law at one order. The `heat` has the kinds for its slices."""

    coefficients: Coefficients
    diffusion: ByKind
    damping: ByKind | None
    heat: Production
    irreversibility: Production


@dataclass(frozen=True, eq=False)
class Regression:
    """Of one channel. `noise` is the variance of localisation noise, less what blur takes."""

    basis: Basis
    channel: Channel
    moments: Moments
    lags: Lags
    noise: float = 0.0

    @property
    def folds(self) -> Folds:
        rows = self.moments.squares.rows[:, 0].sum(axis=1)
        return Folds.of(rows.clip(1e-9), adjoin=True)

    def limits(self, order: int) -> Limits:
        members = leave_one_out(len(self.moments.squares.rows))
        return self.lags.limits(self.channel, self.moments, order, members, self.noise)

    def choices(self, lenient: bool = False) -> list[Choice]:
        """By kind, from one lag alone, whose noise is the same for every feature."""
        (squares, currents), lag = self.moments, self.lags.cleanest
        pairs, drift = (
            own.reshape(len(squares.rows), -1, *own.shape[1:]).sum(axis=1)
            for own in (currents.pairs[:, lag], currents.features[:, lag, :, 0])
        )
        gram, targets = (
            squares.gram[:, lag],
            drift * (squares.rows[:, lag] / pairs.clip(1))[..., None],
        )
        groups, kinds = self.basis.groups(self.channel), range(self.basis.kinds)
        return self._lasting(
            [selected(groups, Equations(gram[:, k], targets[:, k]), lenient) for k in kinds]
        )

    def _lasting(self, choices: list[Choice]) -> list[Choice]:
        """Without those terms in the pair's directions that the jackknife does not bear out.

        Bursts of noise fake some. Others come of a force that acts within a frame on a moving
        pair, and vanish at the next order, where they are less than their noise.
        """
        if len(self.lags.orders) < 2 or self.basis.motion_name == "passive":
            return choices
        limits = self.limits(2)
        first, second = least_squares(self.limits(1), choices), least_squares(limits, choices)
        grams, tries = limits.gram[0], self.basis.kinds * len(self.basis.terms(self.channel))

        def lasts(kind: int, features: range) -> bool:
            gram, law = grams[kind][np.ix_(features, features)], first[:, kind, features]
            overlaps, law = law @ gram @ law[0], second[:, kind, features]
            noise = np.sum((law - law[0]) @ gram * (law - law[0]))
            is_sure = overlaps[0] > sure(tries) * self.folds.stderr(overlaps)
            return bool(is_sure and law[0] @ gram @ law[0] > 3 * noise)

        return [
            {
                group: splines
                for group, splines in choice.items()
                if not splines or group.name == "along" or lasts(kind, group.features)
            }
            for kind, choice in enumerate(choices)
        ]

    def solved(
        self, limits: Limits, coefficients: Coefficients, damping: np.ndarray | None
    ) -> Solved:
        """The heat is ⟨Φ∘ẋ⟩/D, or with inertia Γ(Γ⟨v²⟩/D − dim). By default Γ = −⟨∇ᵥ·a⟩/dim."""
        folds, diffusion = self.folds, limits.diffusion.mean(axis=2).clip(1e-30)
        forces, flows = coefficients / diffusion[..., None], limits.velocity[:, :, 0]
        heat = Production.of(folds, forces, flows)
        if not self.channel.inertial:
            return Solved(coefficients, diffusion, None, heat, heat)
        friction = (
            -heat.parts[..., 0] / self.basis.dim if damping is None else damping + 0 * diffusion
        )
        rates = friction * (friction * limits.speeds / diffusion - self.basis.dim)
        odd = self.basis.odd(self.channel)
        squares = np.einsum("skfg,skg->skf", limits.gram, coefficients * odd)
        arrow = Production.of(folds, forces * odd, squares + flows)
        heat = Production(rates[..., None], np.empty((0, self.basis.kinds)))
        return Solved(coefficients, diffusion, friction, heat, arrow)


def least_squares(limits: Limits, choices: Sequence[Choice]) -> Coefficients:
    found = np.zeros(limits.drift.shape)
    for kind, choice in enumerate(choices):
        if (columns := mixer(choice, limits.drift.shape[2])).size:
            gram, targets = gram_of(limits, kind, columns), limits.drift[:, kind] @ columns
            sums = Sums(
                gram[:, None, None], targets[:, None, None, :, None], np.ones((len(gram), 1))
            )
            theta = solve_surely(sums, np.ones((1, 1)), np.full(columns.shape[1], 1e-6)).unshrunk
            found[:, kind] = theta[:, 0, 0, :, 0] @ columns.T
    return found


def gram_of(limits: Limits, kind: int, columns: Mixer) -> Float[np.ndarray, "replica _ _"]:
    """Where few pairs are seen the corrections are noise, and may not take over half of it."""
    gram, raw = (columns.T @ own[:, kind] @ columns for own in (limits.gram, limits.raw_gram))
    power = raw.diagonal(axis1=1, axis2=2)
    ridge = (1e-5 * power + 1e-9 * power.max() + 1e-300)[..., None] * np.eye(raw.shape[1])
    root = np.linalg.cholesky(raw + ridge)
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, gram - raw).mT))
    return raw + (root @ axes * ratios.clip(-0.5)[:, None]) @ (root @ axes).mT


def added(parts: Sequence[Production]) -> Production:
    return Production(*(np.sum(own, axis=0) for own in zip(*parts, strict=True)))
