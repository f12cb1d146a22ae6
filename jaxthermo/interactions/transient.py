"""The velocity current's lower bound ⟨u²⟩/D in each fold of time, and whether that changes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxthermo.estimators.solution import Estimate, Production
from jaxthermo.interactions.lags import Lags
from jaxthermo.interactions.regression import Regression, Solved
from jaxthermo.interactions.selection import Choice, mixer
from jaxthermo.interactions.survey import Survey
from jaxthermo.misfits.scores import sure_by_jackknife
from jaxthermo.models.pairs import FINE, PLAIN, Coarse
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.jackknife import Folds

# Flocks and clusters come and go in a steady state too, and add up to this share to the bound.
_MATTERS = 0.2
# Of a mean square, from the first quarter of the record to the last. With less, the mean heat is
# within a fifth of the heat at either end.
_GROWTH = 1.5


class Bound(NamedTuple):
    """For one particle and frame: in each fold, with its `shares` of the rows, and `pooled`.

    Velocities may outlast a cell, and then give even a steady state a mean of up to `floor`.
    """

    curve: Estimate[np.ndarray]
    shares: Float[np.ndarray, " fold"]
    pooled: float
    floor: float

    @property
    def mean(self) -> Estimate[float]:
        value, stderr, systematic = self.curve
        errors = (
            np.linalg.norm(self.shares * stderr),
            np.hypot(self.shares @ systematic, self.floor),
        )
        return Estimate(float(self.shares @ value), *map(float, errors))

    def changes(self, heat: float, unseen: float) -> bool:
        """Whether it surely exceeds what a steady state with this `heat` would allow.

        An `unseen` force dissipates too, and moves the crowd for a while.
        """
        excess = self.mean.value - self.floor - min(self.pooled, max(heat, 0))
        usual = _MATTERS * max(heat + unseen, self.pooled)
        # A quick transient widens the errors of its own folds, so the others give the noise.
        noise = np.quantile(self.curve.stderr, 0.7) * np.linalg.norm(self.shares)
        return bool(excess > max(sure_by_jackknife(1) * min(noise, self.mean.stderr), usual))


def evolves(regression: Regression, law: Solved, looked: Survey) -> bool:
    """Whether the forces, the speeds or the cloud's width move steadily from start to end.

    A cloud that thins slowly has little current, and yet no one rate.
    """
    squares, theta = regression.moments.squares, law.coefficients[0]
    forces = np.einsum("kf,bkfg,kg->b", theta, squares.gram[:, 0], theta, optimize=True)
    widths = np.array([x.var(axis=0) @ (looked.units.box == 0) for x in looked.frames])
    means = [own.mean() for own in np.array_split(widths, min(len(widths), len(forces)))]
    speeds = squares.speeds[:, 0].sum(axis=1) * regression.basis.inertial
    rows = squares.rows[:, 0].sum(axis=1).clip(1)
    return any(map(_grows, (forces / rows, speeds / rows, np.array(means))))


def _grows(squares: Float[np.ndarray, " fold"]) -> bool:
    """Or shrinks; and by more than half of its steps could add up to, were they to agree."""
    levels = np.log(squares[squares > 0])
    if (quarter := len(levels) // 4) < 2:
        return False
    change = abs(np.median(levels[-quarter:]) - np.median(levels[:quarter]))
    return change > max(np.log(_GROWTH), 2 * quarter * np.median(abs(np.diff(levels))))


def bound(
    regressions: Sequence[Regression],
    laws: Sequence[Solved],
    choices: Sequence[Sequence[Choice]],
    edges: Int[np.ndarray, " cells+1"],
    order: int,
    other: int,
) -> Bound:
    """At an `order`, with its difference from the `other` as the systematic error."""
    rows = regressions[0].moments.squares.rows[:, 0]
    parts = list(zip(regressions, laws, choices, strict=True))
    kept = _inner(regressions[0].lags, edges, max(order, other)).reshape(len(rows), -1, 1)
    count, each = kept.sum(axis=1, keepdims=True), kept.shape[1]
    # The square is a sum over pairs of cells.
    gains = kept * np.sqrt(each * (each - 1) / (count * (count - 1)).clip(1))
    own, nearby = (
        gains * np.concatenate([_white(*part, p) for part in parts], axis=2) for p in (order, other)
    )
    cells = Folds.of(np.ones(own.shape[1]), adjoin=True)
    means = leave_one_out(own.shape[1]) / leave_one_out(own.shape[1]).sum(axis=1, keepdims=True)
    totals = [
        Production.of(cells, *[np.einsum("rc,bcf->rbf", means, y)] * 2).total for y in (own, nearby)
    ]
    curve = Estimate(totals[0][0], cells.stderr_of_square(totals[0]), totals[1][0] - totals[0][0])
    folds = regressions[0].folds
    pooled = np.concatenate([_white(*part, order, pooled=True) for part in parts], axis=2)
    pooled = (kept * pooled).sum(axis=1) / count[:, 0].clip(1)
    replicas = (folds.members * folds.shares @ pooled)[:, None]
    # A feature's noise squared is 2 k_B in a fold, and about half of it can lie between cells.
    floor = regressions[0].basis.inertial * own.shape[2] * len(rows) / rows.sum()
    steady = folds.paired(replicas, replicas)[0, 0]
    return Bound(curve, rows.sum(axis=1) / rows.sum(), float(steady), float(floor))


def _inner(lags: Lags, edges: Int[np.ndarray, " cells+1"], order: int) -> np.ndarray:
    """The cells in which few frames lack an earlier or later one, and so half their current."""
    reach = order * lags.stride * (1 + lags.inertial)
    return np.diff(edges.clip(reach, edges[-1] - reach)) >= 0.75 * np.diff(edges)


def _white(
    regression: Regression, law: Solved, choices: Sequence[Choice], order: int, pooled: bool = False
) -> Float[np.ndarray, "fold cell _"]:
    """Each cell's currents, in units in which their square is the rate."""
    (squares, currents), lags = regression.moments, regression.lags
    count, lag = len(currents.pairs), lags.cleanest
    terms = lags.currents(regression.channel, regression.moments, np.eye(count), order)[1]
    flows = (
        terms[:, :, 0]
        if law.damping is None
        else terms[:, :, 0] - law.damping[0, :, None] * terms[:, :, 1]
    )
    rows, grams = (
        own[:, lag].sum(axis=0)[None] if pooled else own[:, lag]
        for own in (squares.rows, squares.gram)
    )
    groups, found = regression.basis.groups(regression.channel), []
    for kind, choice in enumerate(choices):
        # A density moves by its own gradient too, whatever the forces.
        plain = {g: None for g in groups if g.name in (*PLAIN, "friction")}
        along = {g: Coarse(FINE, 3) for g in groups if g.name == "along"}
        columns = mixer(plain | along | dict(choice), grams.shape[-1])
        gram = columns.T @ grams[:, kind] @ columns / rows[:, kind, None, None].clip(1)
        size = np.sqrt(gram.diagonal(axis1=1, axis2=2))[:, None] + 1e-30
        levels, axes = np.linalg.eigh(gram / size / size.mT)
        # What a fold's own particles hardly tell apart is left out, which keeps it a bound.
        whitener = axes / size.mT * ((levels > 1e-3) / np.sqrt(levels.clip(1e-3)))[:, None]
        share = rows[:, kind] / rows.sum(axis=1).clip(1) / law.diffusion[0, kind]
        own = (flows[:, kind] @ columns).reshape(len(squares.rows), count // len(squares.rows), -1)
        found.append(own @ whitener * np.sqrt(share)[:, None, None])
    return np.concatenate(found, axis=2)
