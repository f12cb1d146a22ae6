"""All that one fit found, as the checks and the front doors read it."""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from jaxthermo.diagnosis import C, D, Diagnosis, M, P, T
from jaxthermo.diagnosis.hidden_states import HiddenStatesFit
from jaxthermo.diagnosis.memory import MemoryFit
from jaxthermo.diagnosis.misreading import ChainCorrection
from jaxthermo.diagnosis.smoothing import Smoothing
from jaxthermo.diagnosis.transient import ContinuousTransient, JumpTransient
from jaxthermo.dynamics.base import Jumps, Langevin
from jaxthermo.estimators.by_track import ByTrack, Totals, of_continuous_paths, of_jumps
from jaxthermo.estimators.errors import Estimates, with_errors
from jaxthermo.estimators.solution import F, Solution
from jaxthermo.misfits.tracks import UNLIKE
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.records.jumps import JumpPaths
from jaxthermo.solvers.fields import Fields
from jaxthermo.solvers.jump_fields import JumpFields


@dataclass(frozen=True, eq=False)
class Result(Diagnosis[P, D, C, T, M], Generic[P, D, C, T, M, F]):
    solution: Solution[F]
    estimates: Estimates
    by_track: Totals

    @property
    def pooled_part(self) -> float:
        """Of unlike tracks' own rates. Their folds oppose each other, which lowers the rate."""
        shared = self.record.misfits[UNLIKE].facts.get("shared", 0) / self.record.unit
        return max(self.estimates.rate.value, shared)

    @property
    def own_rates(self) -> ByTrack:
        """Each track's entropy over its time, unless it has a velocity of its own."""
        entropies, watched, _ = self.by_track
        rates = entropies / np.where(watched > 0, watched, np.nan) / self.record.unit
        if UNLIKE not in self.record.misfits:
            return rates
        excess = self.record.misfits[UNLIKE].facts["excess"] / self.record.unit
        return np.where(np.isnan(excess), rates, self.pooled_part + excess)

    @classmethod
    def of(cls, diagnosis: Diagnosis, solution: Solution) -> "Result":
        totals = of_jumps if isinstance(diagnosis.dynamics, Jumps) else of_continuous_paths
        diagnosis = replace(diagnosis, record=diagnosis.record.without(*solution.supplied))
        return cls(
            **vars(diagnosis),
            solution=solution,
            estimates=with_errors(diagnosis, solution),
            by_track=totals(diagnosis, solution),
        )


LangevinResult = Result[
    ContinuousPaths, Langevin, Smoothing, ContinuousTransient, MemoryFit, Fields
]
JumpResult = Result[JumpPaths, Jumps, ChainCorrection, JumpTransient, HiddenStatesFit, JumpFields]
