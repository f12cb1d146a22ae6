"""The likelihood of any force, through gaps and in time, from the Kalman filter's innovations."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxthermo._compiling import QUICKLY, compiled, on_host
from jaxthermo._threads import in_order
from jaxthermo.data.layout import FOLDS
from jaxthermo.statespace.discrete import DiscreteModel, Slots, discretise, discretised
from jaxthermo.statespace.kalman import kalman_filter, log_densities
from jaxthermo.statespace.lanes import Batch, Lanes, in_batches
from jaxthermo.statespace.maximum import LogLikelihood, Parameters, with_slopes
from jaxthermo.statespace.model import Force, StateSpaceModel
from jaxthermo.statespace.parameters import Parametrisation

# Lanes in a batch: fewer leave the processor waiting, and more leave its cache.
_WIDTH = 256


class FilterLikelihood(NamedTuple):
    """Lanes in their folds, with so many `rows` to a frame, and how a model is run over them.

    Attributes:
        prior: The covariance of z about each lane's origin.
        angles: Which coordinates of z have a period, of 2π.
    """

    lanes: Lanes
    folds: Int[np.ndarray, " lanes"]
    prior: Float[np.ndarray, "z z"]
    angles: Bool[np.ndarray, " z"]
    slots: Slots
    force: Force | None = None
    substeps: int = 1
    rows: int = 1
    width: int = _WIDTH

    @property
    def counts(self) -> Float[np.ndarray, " fold"]:
        scored = self.lanes.scored & ~np.isnan(self.lanes.frames[:, 0])
        return np.bincount(self.folds, scored.sum(axis=0), FOLDS)

    def innovations(
        self, model: StateSpaceModel
    ) -> tuple[Float[np.ndarray, "frame seen lanes"], float]:
        """In standard deviations, NaN unless scored; and the log likelihood, −∞ if unstable."""
        discrete = discretised(model.per_row(self.rows), self.prior, self.slots, self._pieces)
        white, values = self._over_lanes(_innovations, discrete, model)
        return white, float(np.nan_to_num(values.sum(), nan=-np.inf))

    def log_densities(self, model: StateSpaceModel) -> Float[np.ndarray, "frame lanes"]:
        """Of each scored frame, given those before it."""
        discrete = discretised(model, self.prior, self.slots, self._pieces)
        return self._over_lanes(
            _log_densities, discrete, model, not (self.force or self.lanes.has_gaps)
        )[0]

    def value(self, model: StateSpaceModel) -> float:
        return self.innovations(model)[1]

    def at(self, family: Parametrisation, parameters: Parameters) -> LogLikelihood:
        """The information is the scatter of the lanes' scores."""
        settings = self.slots, self._pieces, self.rows
        discrete, *slopes = _with_slopes(family, parameters, self.prior, *settings)
        values, *gradients = self._over_lanes(_scores, discrete, family.centre)
        scores = np.vstack([own @ part for own, part in zip(slopes, gradients, strict=True)])
        sizes = self.lanes.scored.sum(axis=0)
        centred = scores - np.outer(scores.sum(axis=1), sizes / sizes.sum())
        information = centred @ centred.T
        # Few lanes leave the scatter too small along some directions.
        shrinkage = min((2 * len(scores) / len(sizes)) ** 2, 1)
        information += shrinkage * (np.diag(np.diag(information)) - information)
        return LogLikelihood(values.sum(), np.eye(FOLDS)[self.folds].T @ scores.T, information)

    @property
    def _pieces(self) -> int:
        return 2 * -(-self.substeps // self.rows) if self.force else 1

    def _over_lanes(
        self,
        kernel: Callable[..., PyTree],
        discrete: DiscreteModel,
        model: StateSpaceModel,
        shares_covariance: bool = False,
    ) -> list[np.ndarray]:
        shared = in_float32(discrete), self.force and self.force.per_row(self.rows)

        def of_batch(lanes: Int[np.ndarray, " width"]) -> list[np.ndarray]:
            batch = self.lanes.batch(lanes, model.observation, self.angles, shares_covariance)
            return [np.asarray(own, float)[..., lanes >= 0] for own in kernel(*shared, batch)]

        found = in_order(of_batch, in_batches(np.arange(len(self.folds)), self.width))
        return [np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)]


def in_float32(model: DiscreteModel) -> DiscreteModel:
    """With an axis for the lanes, which all share it."""
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda own: own[..., None].astype(np.float32), model)


@compiled(QUICKLY)
def _innovations(model: DiscreteModel, force: Force | None, batch: Batch) -> tuple[Array, Array]:
    filtered, scored = kalman_filter(model, force, batch), jnp.asarray(batch.scored)
    white = filtered.innovations / jnp.sqrt(filtered.variances)
    return jnp.where(scored[:, None], white, jnp.nan), log_densities(filtered, scored).sum(axis=0)


@compiled(QUICKLY)
def _log_densities(model: DiscreteModel, force: Force | None, batch: Batch) -> tuple[Array]:
    return (log_densities(kalman_filter(model, force, batch), jnp.asarray(batch.scored)),)


@compiled(QUICKLY)
def _scores(model: DiscreteModel, force: Force | None, batch: Batch) -> tuple[Array, Array, Array]:
    """Each lane's log likelihood, and its gradient by a copy of the model that is its own."""

    def total(copies: DiscreteModel) -> tuple[Array, Array]:
        # No parameter moves H.
        filtered = kalman_filter(copies._replace(observation=model.observation), force, batch)
        values = log_densities(filtered, jnp.asarray(batch.scored)).sum(axis=0)
        return values.sum(), values

    copies = jax.tree.map(partial(jnp.repeat, repeats=len(batch.firsts), axis=-1), model)
    gradient, values = jax.grad(total, has_aux=True)(copies)
    *linear, weights = (own.reshape(-1, len(values)) for own in gradient)
    return values, jnp.vstack(linear), weights


@on_host("slots", "pieces", "rows")
def _with_slopes(
    family: Parametrisation, parameters: Array, prior: Array, slots: Slots, pieces: int, rows: int
) -> tuple[DiscreteModel, Array, Array]:
    """The many weights of the force are taken apart, since the linear part ignores them."""
    head, tail = jnp.split(parameters, [len(parameters) - family.sizes["force_weights"]])

    def model(head: Array, tail: Array) -> StateSpaceModel:
        return family.model(jnp.r_[head, tail]).per_row(rows)

    discrete, slopes = with_slopes(
        lambda own: discretise(model(own, tail), prior, slots, pieces), head
    )
    weights = jax.jacfwd(lambda own: model(head, own).force_weights.ravel())(tail).T
    return discrete, jnp.hstack([own.reshape(len(head), -1) for own in slopes[:-1]]), weights
