"""All that one fit found, as the checks and the front doors read it."""

from dataclasses import dataclass
from typing import Generic

import numpy as np
from jaxtyping import Float

from jaxthermo.diagnosis import C, D, Diagnosis, P, T
from jaxthermo.diagnosis.misreading import ChainCorrection
from jaxthermo.diagnosis.smoothing import Smoothing
from jaxthermo.diagnosis.transient import ContinuousTransient, JumpTransient
from jaxthermo.dynamics.base import Jumps, Langevin
from jaxthermo.dynamics.integrals import track_totals
from jaxthermo.estimators.errors import Estimates, with_errors
from jaxthermo.estimators.solution import F, Solution
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.records.jumps import JumpPaths
from jaxthermo.regression.passes import stream_of
from jaxthermo.solvers.fields import Fields
from jaxthermo.solvers.jump_fields import JumpFields

ByTrack = Float[np.ndarray, " tracks"]


@dataclass(frozen=True, eq=False)
class Result(Diagnosis[P, D, C, T], Generic[P, D, C, T, F]):
    """`entropies` has each track's, from the replica that did not see it."""

    solution: Solution[F]
    estimates: Estimates
    entropies: ByTrack

    @classmethod
    def of(cls, diagnosis: Diagnosis, solution: Solution) -> "Result":
        totals = _of_jumps if isinstance(diagnosis.dynamics, Jumps) else _of_continuous_paths
        return cls(
            **vars(diagnosis),
            solution=solution,
            estimates=with_errors(diagnosis, solution),
            entropies=totals(diagnosis, solution),
        )


LangevinResult = Result[ContinuousPaths, Langevin, Smoothing, ContinuousTransient, Fields]
JumpResult = Result[JumpPaths, Jumps, ChainCorrection, JumpTransient, JumpFields]


def _of_continuous_paths(diagnosis: Diagnosis, solution: Solution) -> ByTrack:
    stream = stream_of(diagnosis.paths, solution.selection.plan)
    step, counts = diagnosis.dynamics.entropy.step, diagnosis.paths.survey.counts
    return track_totals(stream, solution.fields, step, len(counts))[counts > 0]


def _of_jumps(diagnosis: Diagnosis, solution: Solution) -> ByTrack:
    if (events := diagnosis.paths.events) is None:
        return np.empty(0)
    replicas = solution.selection.averages.folds.blind[diagnosis.paths.folds]
    return np.add.reduceat(solution.fields.dwell_totals(events, replicas), events.offsets[:-1])
