"""What the model of system and instrument hands on to the currents, estimates and checks."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxthermo.data.chart import Chart
from jaxthermo.data.layout import FOLDS
from jaxthermo.data.sources import Block, Source
from jaxthermo.data.stretches import joined, standardised
from jaxthermo.dynamics.langevin import closure
from jaxthermo.dynamics.langevin.whiteness import Whiteness, whiteness
from jaxthermo.likelihood.hidden import search
from jaxthermo.likelihood.hidden.filter import Lanes
from jaxthermo.likelihood.hidden.model import Hidden
from jaxthermo.likelihood.hidden.record import Record
from jaxthermo.likelihood.hidden.restorer import Nodes, Restorer, deviations
from jaxthermo.likelihood.hidden.search import Found
from jaxthermo.likelihood.hidden.stretched import Filter
from jaxthermo.likelihood.scoring import climb

if TYPE_CHECKING:
    from jaxthermo.dynamics.langevin.paths import ContinuousPaths

_CHECKED = 2e5
# Relaxation times that a record must span for the model's own steady state to describe it.
_SETTLED = 50
# Below this frequency, per frame, a misfit would not show on every second frame.
_SLOW = 0.05

Matrices = Float[np.ndarray, "replica noisy noisy"]


class Restoration(NamedTuple):
    """Constants and rates are per substep; the `restorer` and the `pace` are per frame.

    Attributes:
        constants: By name, replicas of the matrices that the likelihood knows best.
        amplitudes: Replicas whose squares sum to the rate, if the ensemble is Gaussian.
        doubt: How far another set of flaws would move that rate.
        innovations: The filter's surprises over some `lanes`, in standard deviations.
        misfit: The share by which the rate may be off. If those are not white, it is that by
            which D moves on every second frame, or misses the slowest motion.
    """

    restorer: Restorer
    constants: dict[str, Matrices]
    amplitudes: Float[np.ndarray, "replica frame amplitudes"] | None = None
    doubt: float = 0.0
    pace: float = 0.0
    lanes: Lanes | None = None
    innovations: Float[np.ndarray, "frame seen lanes"] | None = None
    whiteness: Whiteness = Whiteness()
    misfit: float = 0.0


def restoration(
    found: Found,
    restorer: Restorer,
    fine: "ContinuousPaths",
    record: Record | None = None,
    in_time: bool = True,
    gaussian: bool = False,
) -> Restoration:
    """With a `record`, the model is also compared with it."""
    count, noisy, models = restorer.substeps, fine.dim, found.replicas()
    tracks, frames, _ = fine.survey.landmarks
    used = np.r_[True, np.bincount(fine.stream.layout.folds(tracks, frames), minlength=FOLDS) > 0]
    models = Hidden(*(part[used] for part in models))
    constants = {"diffusion": models.diffusion / count ** (3 if fine.inertial else 1)}
    if fine.inertial and not found.forces:
        constants["damping"] = -models.coupling[:, noisy:, noisy:] / count
    if record is None:
        return Restoration(restorer, constants)
    amplitudes, doubt = None, 0.0
    slowest = -np.linalg.eigvals(models.coupling).real.max()
    if not (in_time or found.forces) and slowest * fine.watched / count > _SETTLED:
        amplitudes = np.stack([closure.steady(Hidden(*own)) for own in zip(*models, strict=True)])
        for chance, rival in found.rivals:
            change = (closure.steady(rival) ** 2 - amplitudes[0] ** 2).sum() / count
            doubt += chance * np.nan_to_num(change) ** 2
    elif gaussian and fine.inertial and not (found.forces or fine.adjoin or record.finer):
        states = standardised(joined(fine.stream.source.blocks()), fine.stream.chart).values
        per_frame = np.repeat([1, count], noisy)
        amplitudes = closure.in_time(models, record, states[::count] * per_frame)
    if amplitudes is not None:
        amplitudes = amplitudes / np.sqrt(count)
    record = deviations(record, restorer.course)
    check = search.sampled(record, found, not in_time, _CHECKED)
    innovations = check.run(found.model)[0]
    white = whiteness(_packed(innovations, check.rows))
    misfit = _on_half_the_frames(found, check) if white.fails else 0.0
    if white.fails and white.frequency < _SLOW:
        misfit = max(misfit, abs(white.miss) / (1 + abs(white.miss)))
    pace = search.pace(found.model, found.forces, record)
    if found.forces:
        # The filter's error is of second order in its substep.
        misfit = max(misfit, min(pace / count, 1) ** 2 / 3)
    if amplitudes is None:
        ratios = ((chance, _apart(found.model, rival)) for chance, rival in found.rivals)
        misfit = max(misfit, sum(chance * ratio**2 for chance, ratio in ratios) ** 0.5)
    return Restoration(
        restorer, constants, amplitudes, doubt**0.5, pace, check.lanes, innovations, white, misfit
    )


def _packed(innovations: np.ndarray, rows: int) -> np.ndarray:
    """Without the empty rows between uneven times."""
    if rows == 1:
        return innovations
    order = np.argsort(np.isnan(innovations), axis=0, kind="stable")
    return np.take_along_axis(innovations, order, 0)[: len(order) // rows]


def _on_half_the_frames(found: Found, check: Filter) -> float:
    """A right model would not care. One that only fits the shortest lags gives another D."""
    frames, family = check.lanes.frames.copy(), found.family.around(found.peak.numbers)
    frames[np.cumsum(~np.isnan(frames), axis=0) % 2 == 0] = np.nan
    halved = check._replace(lanes=check.lanes._replace(frames=frames))
    free = found.peak.free | family.among("noise")
    peak = climb(partial(halved.slope, family), family.start, free, family.bounds, 6, 1.0)
    if peak is None:
        return 1.0
    return _apart(found.model, family.model(peak.numbers))


def _apart(model: Hidden, other: Hidden) -> float:
    """The greatest share by which their D differ."""
    return float(np.abs(linalg.eigvalsh(model.diffusion, other.diffusion) - 1).max())


def mirrored_draws(
    restorer: Restorer, source: Source, chart: Chart, dt: float, rows: int
) -> list[Source]:
    """Two draws of other paths, on either side of the posterior mean, whose noise cancels."""
    block = standardised(joined(source.blocks()), recorded_chart(chart, source, dt))
    noisy, folds = len(restorer.model.diffusion), np.zeros(len(block.values), int)
    record = Record(block, folds, restorer.angles, noisy, restorer.origin, rows)
    means, distances = restorer.suited(record).draw(record, None, 0)
    by_frame = _per_frame(chart, source.dim, dt)
    return [as_source(block, means + sign * distances, by_frame, source) for sign in (1, -1)]


def recorded_chart(chart: Chart, source: Source, dt: float) -> Chart:
    """A fit's chart, for the columns that a record holds."""
    inertial = chart.columns.max() >= source.dim
    return (
        chart.positions()
        if inertial and not source.has_velocities
        else _per_frame(chart, source.dim, dt)
    )


def _per_frame(chart: Chart, dim: int, dt: float) -> Chart:
    return chart.positions().with_velocities(dim, dt) if chart.columns.max() >= dim else chart


def as_source(block: Block, nodes: Nodes, chart: Chart, like: Source) -> Source:
    """Restored paths in the user's units, with velocities if there is inertia."""
    count, inertial = len(nodes) // len(block.values), chart.columns.max() >= like.dim
    values = np.zeros((len(nodes), like.dim * (1 + inertial)))
    values[:, chart.columns] = nodes * chart.scale + chart.centre
    fine = Block(
        values, block.offsets * count, block.firsts * count, block.tracks, block.owned * count
    )
    return Source([fine].__iter__, like.dim, bool(inertial), None, like.paths)
