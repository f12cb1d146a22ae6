"""Each track's totals, from the replicas that did not see it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxthermo.data.sharing import of_blocks
from jaxthermo.data.sources import Block
from jaxthermo.data.stretches import standardised
from jaxthermo.diagnosis import ContinuousDiagnosis, JumpDiagnosis
from jaxthermo.dynamics.integrals import track_totals
from jaxthermo.dynamics.overdamped import OVERDAMPED
from jaxthermo.estimators.drag import friction
from jaxthermo.estimators.solution import Solution
from jaxthermo.regression.continuous import diffusions
from jaxthermo.regression.passes import stream_of
from jaxthermo.solvers.fields import LinearField, Square

ByTrack = Float[np.ndarray, " tracks"]


class Totals(NamedTuple):
    """The entropy, the time watched in the record's unit, and the steps' squares over D."""

    entropies: ByTrack
    watched: ByTrack
    squares: ByTrack | None = None


def of_continuous_paths(diagnosis: ContinuousDiagnosis, solution: Solution) -> Totals:
    paths, record, fields = diagnosis.paths, diagnosis.record, solution.fields
    stream, count = stream_of(paths, solution.selection.plan), len(record.survey.counts)
    diffusion = diffusions(paths, solution.selection, solution.order)[:1]
    whitener = np.linalg.inv(
        np.linalg.cholesky(diffusion[0] * paths.substeps ** (1 + 2 * paths.inertial))
    )
    ratios, entropy = solution.past and solution.past.log_ratios, diagnosis.dynamics.entropy
    # Under a curved force the log ratio lacks the system's entropy, and under a linear one nothing.
    curved = diagnosis.memory and diagnosis.memory.fit.force
    parts = (entropy.step,) if ratios is None else (entropy.step, entropy.heat) if curved else ()
    if count == 1 and _is_in_the_moments(diagnosis, solution):
        totals = _from_the_moments(solution, whitener)
    else:
        totals = track_totals(stream, fields, parts, count, whitener)
    if diagnosis.correction:
        mirrored = replace(stream, source=diagnosis.correction.mirrored)
        totals = (totals + track_totals(mirrored, fields, parts, count, whitener)) / 2
        # A restored path has the D that all share.
        totals[-2:] = track_totals(record.stream, fields, (), count, whitener)
    entropies, rest = np.array([1, -1])[: len(parts)] @ totals[:-2], totals[-2:]
    entropies += 0 if ratios is None else ratios
    found = record.removed and record.removed.interference
    if found and record.as_read and (found.drives or found.dragged):
        matrix = friction(diffusion, fields, paths.substeps)[0]

        def dragged(block: Block) -> tuple[np.ndarray]:
            work = found.work(standardised(block, record.seen_chart), matrix)
            return (np.bincount(block.tracks, np.add.reduceat(work, block.offsets[:-1]), count),)

        entropies = entropies + np.sum(of_blocks(record.as_read, dragged), axis=(0, 1))
    return Totals(*(own[record.survey.counts > 0] for own in (entropies, *rest)))


def _is_in_the_moments(diagnosis: ContinuousDiagnosis, solution: Solution) -> bool:
    """Whether a step's entropy is the velocity's current, with coefficients for each fold."""
    plain = diagnosis.dynamics is OVERDAMPED and solution.method == "currents" and diagnosis.steady
    velocity = solution.fields.named.get("velocity")
    return (
        plain and isinstance(velocity, LinearField) and not (diagnosis.correction or solution.past)
    )


def _from_the_moments(solution: Solution, whitener: Square) -> Float[np.ndarray, "3 1"]:
    """What `track_totals` would find of all tracks together, without a pass."""
    selection, fields = solution.selection, solution.fields
    moments, folds = selection.averages.moments, selection.averages.folds
    assert moments.spread is not None
    currents = moments.currents["velocity"][:, :, 0].sum(axis=1)[:, selection.indices("velocity")]
    blind = fields.named["velocity"].coefficients[folds.replicas[1:], 0]
    squares = np.trace(whitener @ moments.spread[:, :, 0].sum(axis=(0, 1)) @ whitener.T)
    entropy = np.sum(blind @ fields.diffusion.inverse * currents)
    return np.array([[entropy], [moments.counts[:, :, 0].sum()], [squares]])


def of_jumps(diagnosis: JumpDiagnosis, solution: Solution) -> Totals:
    if (events := diagnosis.paths.events) is None:
        return Totals(np.empty(0), np.empty(0))
    replicas = solution.selection.averages.folds.blind[diagnosis.paths.folds]
    lengths = (events.ends - events.starts) * diagnosis.paths.unit / diagnosis.record.unit
    both = solution.fields.dwell_totals(events, replicas), lengths
    entropies, watched = (np.add.reduceat(own, events.offsets[:-1]) for own in both)
    ratios = solution.past and solution.past.log_ratios
    return Totals(entropies if ratios is None else ratios, watched)
