"""The likelihood of any force, through gaps and in time, from the filter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxthermo.data.layout import FOLDS
from jaxthermo.likelihood.hidden.backward import gradient
from jaxthermo.likelihood.hidden.filter import (
    Entry,
    Forces,
    Lanes,
    Tables,
    filtered,
    innovations,
    tables,
)
from jaxthermo.likelihood.hidden.model import Family, Hidden, Parts
from jaxthermo.likelihood.hidden.record import Prior, Record, batches
from jaxthermo.likelihood.scoring import Mask, Slope, Vector, differences, nudged


class Filter(NamedTuple):
    """Stretches in their folds, and how a model is run over them."""

    lanes: Lanes
    folds: Int[np.ndarray, " lanes"]
    prior: Prior
    forces: Forces | None
    substeps: int
    rows: int

    @classmethod
    def over(
        cls, record: Record, prior: Prior, forces: Forces | None, substeps: int, frames: float
    ) -> "Filter":
        """About so many `frames` of the record."""
        return cls(*record.timed.scored(prior, frames), prior, forces, substeps, record.timed.rows)

    @property
    def counts(self) -> Float[np.ndarray, " fold"]:
        scored = self.lanes.scored & ~np.isnan(self.lanes.frames[:, 0])
        return np.bincount(self.folds, scored.sum(axis=0), FOLDS)

    def run(self, model: Hidden) -> tuple[Float[np.ndarray, "frame seen lanes"], float]:
        """The innovations, and the log likelihood; −∞ if the model is unstable."""
        with np.errstate(all="ignore"):
            found = [innovations(*own) for own in self._tapes(self._tables(model))]
        white, values = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
        return white, float(np.nan_to_num(values.sum(), nan=-np.inf))

    def slope(self, family: Family, numbers: Vector, free: Mask) -> Slope:
        """The information is the scatter of the stretches' scores."""
        trials, distances = nudged(numbers, free, family.bounds)
        batch = self._tables(family.model(trials))
        model = Tables(*(part[0] for part in batch))
        changes = np.hstack(
            [differences(part, distances).reshape(len(distances), -1) for part in batch]
        )
        value, found = 0.0, []
        for tape, lanes in self._tapes(model):
            value += innovations(tape, lanes)[1].sum()
            parts = gradient(model, tape, lanes)
            found.append(
                changes @ np.vstack([part.reshape(-1, len(lanes.firsts)) for part in parts])
            )
        scores, sizes = np.hstack(found), self.lanes.scored.sum(axis=0)
        centred = scores - np.outer(scores.sum(axis=1), sizes / sizes.sum())
        information = centred @ centred.T
        # Few stretches leave the scatter too small along some directions.
        doubt = min((2 * len(scores) / len(sizes)) ** 2, 1)
        information = (1 - doubt) * information + doubt * np.diag(np.diag(information))
        return Slope(value, np.eye(FOLDS)[self.folds].T @ scores.T, information)

    def _tables(self, model: Hidden) -> Tables:
        pieces = 2 * -(-self.substeps // self.rows) if self.forces else 1
        return tables(model.per_row(self.rows), Parts.of(model), pieces, self.prior.narrowed)

    def _tapes(self, model: Tables) -> Iterator[tuple[list[Entry], Lanes]]:
        size = len(self.lanes.frames) * (2 * model.moves.size + len(model.moves) * model.kicks.size)
        for some in batches(len(self.folds), size):
            lanes = self.lanes.take(some)
            yield (
                list(filtered(model, self.forces and self.forces.per_row(self.rows), lanes)),
                lanes,
            )
