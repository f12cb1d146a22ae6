"""A fitted process with memory: the log ratio of a path to its reverse, and fresh paths."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxthermo._compiling import QUICKLY, on_host
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.sources import Block
from jaxthermo.data.stretches import pieces, stretches
from jaxthermo.statespace.discrete import DiscreteModel, Slots, discretised
from jaxthermo.statespace.innovations import FilterLikelihood
from jaxthermo.statespace.memory import linear
from jaxthermo.statespace.model import Force, StateSpaceModel
from jaxthermo.statespace.observations import LONGEST_GAP, Observations, Prior
from jaxthermo.statespace.smoother import Roots

# Lanes in a batch, of which each fold has its own; and the most frames that one spends on settling.
_WIDTH, _LONGEST_SETTLING = 64, 1024

ByRow = Float[np.ndarray, " rows"]
States = Float[np.ndarray, "paths state"]


class HiddenProcess(NamedTuple):
    """In standard units and frames. The `models` are the whole fit's, then without each fold."""

    models: StateSpaceModel
    force: Force | None
    substeps: int
    prior: Prior
    angles: Bool[np.ndarray, " z"]

    @property
    def model(self) -> StateSpaceModel:
        return self.models.take(0)

    def log_ratios(self, observations: Observations) -> ByRow:
        """What each frame adds to log P[x] − log P[x reversed], by the model that did not see it.

        A linear overdamped process has a reverse that is filtered forwards too, which makes every
        running total exact. Any other reads the record backwards, and leaves out log f at its ends.
        """
        if observations.seen == 1 and not (self.force or linear.free(self.model).any()):
            # One confined, Gaussian coordinate looks the same backwards.
            return np.zeros(len(observations.folds))
        forwards = self._log_densities(observations, self.models)
        if not (self.force or observations.inertial):
            reverses = (
                linear.reversed_in_time(self.models.take(n), self.prior.mean)
                for n in range(FOLDS + 1)
            )
            models = StateSpaceModel(*map(np.stack, zip(*reverses, strict=True)))
            return forwards - self._log_densities(observations, models)
        backwards = self._log_densities(played_backwards(observations), self.models)[::-1]
        seen = np.flatnonzero(~np.isnan(observations.block.values[:, 0]))
        forwards[seen[1:]] -= backwards[seen[:-1]]
        return forwards

    def sample(
        self, starts: States, frames: int, parts: int, seed: int
    ) -> Float[np.ndarray, "paths _ state"]:
        """On so many `parts` to each frame, with velocities per frame."""
        model, (mean, spread, _), rng = self.model, self.prior, np.random.default_rng(seed)
        h, x = np.s_[: model.hidden], np.s_[model.hidden :]
        slopes = np.linalg.solve(spread[x, x], spread[x, h])
        noise = rng.multivariate_normal(
            mean[h], spread[h, h] - spread[h, x] @ slopes, len(starts), check_valid="ignore"
        )
        z = np.c_[(starts - mean[x]) @ slopes + noise, starts]
        count = -(-2 * self.substeps // parts) if self.force else 1
        exact = model._replace(exposure=np.zeros(()), response=np.zeros(())).per_row(parts * count)
        step = discretised(exact, spread, Slots(False, False), 2 if self.force else 1)
        # Under a curved force the prior does not know how h goes with x.
        slowest = 1 / abs(linear.relaxation_rates(model).real).clip(1e-9).min()
        settling = int(min(5 * slowest, 4 * _LONGEST_SETTLING) + 1) * parts * bool(self.force)
        sizes = settling, frames * parts, count
        found = _stepped(step, Roots.of(step).process[0, ..., 0], self.force, z.T, seed, *sizes)
        return found.transpose(2, 0, 1)[..., x]

    def _log_densities(self, observations: Observations, models: StateSpaceModel) -> ByRow:
        """Of each frame but a piece's first, given the earlier. The fold −1 gets the whole fit."""
        model, block = self.model, observations.block
        blurred = (model.noise.max() / model.own_diffusion.diagonal().min()) ** 0.5 + model.response
        wanted = np.clip(4 * (linear.forgetting_time(model) + blurred), 32, _LONGEST_SETTLING)
        settling = 2 ** int(np.ceil(np.log2(wanted)))
        cut = stretches(block, LONGEST_GAP, 3 * settling, settling, 0).padded()
        folds, found = observations.folds_of(cut), np.zeros(len(block.values))
        for fold in np.unique(folds):
            some = cut.take(folds == fold)
            lanes = observations.lanes(some, self.prior, model.observation)
            settings = self.prior.narrowed, self.angles, Slots.of(model), self.force, self.substeps
            likelihood = FilterLikelihood(lanes, folds[folds == fold], *settings, width=_WIDTH)
            found[some.rows[some.own]] = likelihood.log_densities(models.take(fold + 1))[some.own]
        found[pieces(block, LONGEST_GAP)[0]] = 0
        return found


def played_backwards(observations: Observations) -> Observations:
    block, dim = observations.block, observations.noisy
    values, sizes = block.values[::-1].copy(), np.diff(block.offsets)[::-1]
    values[:, dim:] *= -1
    back = Block(values, np.r_[0, sizes.cumsum()], block.firsts[::-1], block.tracks[::-1], sizes)
    return replace(observations, block=back, folds=observations.folds[::-1])


@on_host("settling", "frames", "count", options=QUICKLY)
def _stepped(
    model: DiscreteModel,
    root: Array,
    force: Force | None,
    start: Array,
    seed: int,
    settling: int,
    frames: int,
    count: int,
) -> Float[Array, "frames+1 z paths"]:
    """The linear part exactly, and any force by the midpoint rule between its two halves."""

    def piece(z: Array, noise: Array) -> Array:
        return model.transition[0] @ z + model.inputs[0, :, :1] + root @ noise

    def substep(z: Array, noise: Array) -> tuple[Array, None]:
        z = piece(z, noise[0])
        if force is None:
            return z, None
        middle = z + model.force_weights.T @ force.values(z) / 2
        return piece(z + model.force_weights.T @ force.values(middle), noise[1]), None

    def frame(z: Array, key: Array) -> PyTree:
        noise = jax.random.normal(key, (count, len(model.transition), *z.shape))
        return jax.lax.scan(substep, z, noise)[0], z

    keys = jax.random.split(jax.random.key(seed), settling + frames + 1)
    settled = jax.lax.scan(lambda z, key: (frame(z, key)[0], None), start, keys[:settling])[0]
    return jax.lax.scan(frame, settled, keys[settling:])[1]
