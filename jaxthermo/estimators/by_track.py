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
from jaxthermo.estimators.drag import friction
from jaxthermo.estimators.solution import Solution
from jaxthermo.regression.continuous import diffusions
from jaxthermo.regression.passes import stream_of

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
    step = (diagnosis.dynamics.entropy.step,)
    entropies, *rest = track_totals(stream, fields, step, count, whitener)
    if diagnosis.correction:
        mirrored = replace(stream, source=diagnosis.correction.mirrored)
        entropies = (entropies + track_totals(mirrored, fields, step, count, whitener)[0]) / 2
        # A restored path has the D that all share.
        rest = [*track_totals(record.stream, fields, (), count, whitener)]
    found = record.removed and record.removed.interference
    if found and record.as_read and (found.drives or found.dragged):
        matrix = friction(diffusion, fields, paths.substeps)[0]

        def dragged(block: Block) -> tuple[np.ndarray]:
            work = found.work(standardised(block, record.seen_chart), matrix)
            return (np.bincount(block.tracks, np.add.reduceat(work, block.offsets[:-1]), count),)

        entropies = entropies + np.sum(of_blocks(record.as_read, dragged), axis=(0, 1))
    return Totals(*(own[record.survey.counts > 0] for own in (entropies, *rest)))


def of_jumps(diagnosis: JumpDiagnosis, solution: Solution) -> Totals:
    if (events := diagnosis.paths.events) is None:
        return Totals(np.empty(0), np.empty(0))
    replicas = solution.selection.averages.folds.blind[diagnosis.paths.folds]
    lengths = (events.ends - events.starts) * diagnosis.paths.unit / diagnosis.record.unit
    both = solution.fields.dwell_totals(events, replicas), lengths
    return Totals(*(np.add.reduceat(own, events.offsets[:-1]) for own in both))
