"""The irreversibility of a record given its past.

The fields stay those of the present state alone, and with inertia so does the rate.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxthermo.data.layout import FOLDS
from jaxthermo.data.stretches import pieces, places
from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.diagnosis.memory import MemoryFit
from jaxthermo.estimators import three_frames
from jaxthermo.estimators.solution import GivenThePast, Production, Solution
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.fields import Fields
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.statespace.memory import linear
from jaxthermo.statespace.memory.process import played_backwards
from jaxthermo.statespace.model import StateSpaceModel
from jaxthermo.statespace.observations import LONGEST_GAP
from jaxthermo.statespace.search import fastest_rate

RIVALS = "choice of memory"


def estimate(diagnosis: ContinuousDiagnosis, markov: Solution[Fields]) -> Solution[Fields]:
    memory, paths, folds = diagnosis.memory, diagnosis.paths, markov.selection.averages.folds
    assert memory is not None
    observations, curved = memory.search.observations, memory.fit.force is not None
    ratios = memory.process.log_ratios(observations) if curved or not paths.inertial else None
    found = (
        _of_linear_model(memory, folds)
        if ratios is None or not curved
        else _of_ratios(memory, folds, ratios)
    )
    per_step = Production(*(part / paths.substeps for part in found.irreversibility))
    systematic = {cause: shift / paths.substeps for cause, shift in found.systematic.items()}
    found = found._replace(irreversibility=per_step, systematic=systematic)
    if paths.inertial:
        return replace(markov, past=found)
    tracks = observations.block.tracks[places(observations.block)[0]]
    found = found._replace(
        log_ratios=np.bincount(tracks, ratios, len(diagnosis.record.survey.counts))
    )
    bound, trace, elastic = (
        three_frames.measured(diagnosis, markov) if curved else three_frames.modelled(memory, folds)
    )
    return replace(
        markov,
        method="memory",
        production=per_step,
        by_order={},
        systematic=systematic,
        relative={},
        past=found._replace(bound=bound, trace=trace, elastic=elastic),
    )


def _of_linear_model(memory: MemoryFit, folds: Folds) -> GivenThePast:
    """From its spectrum, in continuous time."""
    models, flows, angular = (
        memory.fit.replicas(),
        memory.flows,
        linear.frequencies(memory.fit.model),
    )

    def amplitudes(model: StateSpaceModel, flow: np.ndarray) -> np.ndarray:
        return np.r_[linear.amplitudes(model, angular), linear.flow_amplitudes(model, flow)]

    own = np.stack([amplitudes(models.take(n), flows[n]) for n in folds.replicas])[:, None]
    shift = sum(
        chance * np.sum(amplitudes(rival, flows[0]) ** 2 - own[0] ** 2) ** 2
        for chance, rival in memory.fit.rivals
    )
    return GivenThePast(Production.of(folds, own, own), {RIVALS: np.sqrt([shift])})


def _of_ratios(memory: MemoryFit, folds: Folds, ratios: Float[np.ndarray, " rows"]) -> GivenThePast:
    """Their mean. The reversed record is not at a maximum, so the parameters' noise counts."""
    search, fit, used = memory.search, memory.fit, folds.replicas
    observations, model = search.observations, fit.model
    members = leave_one_out(FOLDS)[used]
    firsts, lasts = pieces(observations.block, LONGEST_GAP)
    shares = np.bincount(observations.folds, minlength=FOLDS) / len(ratios)
    rates = (
        members
        @ np.bincount(observations.folds, ratios, FOLDS)
        / (members @ shares)
        / np.sum(lasts - firsts)
    )
    backwards = replace(search, observations=played_backwards(observations))
    likelihood = backwards.sample(fit)
    slopes = (
        likelihood.at(fit.family, fit.maximum.parameters).scores.sum(axis=0)
        / likelihood.counts.sum()
    )
    moves = fit.maximum.influences(fit.shares) / (1 - fit.shares[:, None])
    rates += np.r_[0, moves @ slopes][used]
    # What is reversed within a frame, or within the time that noise hides, is not seen.
    unseen = (1 + (model.noise[: observations.noisy] / model.own_diffusion.diagonal()).max()) ** (
        0.5 / (1 + observations.inertial)
    )
    share = min(fastest_rate(model, fit.force, observations) * unseen / 2, 1)
    production = Production(rates[:, None, None], np.empty((0, 1)))
    return GivenThePast(production, {"time step": share * rates[:1]})
