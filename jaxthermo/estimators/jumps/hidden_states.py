"""The irreversibility of a record whose states hide others, by the forward algorithm both ways."""

from dataclasses import replace

import numpy as np

from jaxthermo.data.events import Events
from jaxthermo.data.layout import FOLDS
from jaxthermo.diagnosis import JumpDiagnosis
from jaxthermo.estimators.memory import RIVALS
from jaxthermo.estimators.solution import GivenThePast, Production, Solution
from jaxthermo.solvers.exact import leave_one_out
from jaxthermo.solvers.jump_fields import JumpFields
from jaxthermo.statespace.hmm import forward
from jaxthermo.statespace.hmm.dwell_lanes import DwellLikelihood
from jaxthermo.statespace.hmm.model import steady_state
from jaxthermo.statespace.hmm.network import QUANTA, Clock, Network

# Jumps that are simulated, to see what frames miss. They miss under 0.1% if jumps are this rare.
_SIMULATED, _RARE = 2**18, 2e-4


def estimate(diagnosis: JumpDiagnosis, markov: Solution[JumpFields]) -> Solution[JumpFields]:
    """Each fold is read by the network that did not see it. The replicas give only the error."""
    memory, paths, folds = diagnosis.memory, diagnosis.paths, markov.selection.averages.folds
    assert memory is not None and paths.events is not None and paths.folds is not None
    process, likelihood, used = memory.process, memory.likelihood, folds.replicas
    networks = [process.networks._replace(rates=own) for own in process.networks.rates[used]]
    ratios = np.stack([_log_ratios(likelihood, network) for network in networks])
    members = leave_one_out(FOLDS)[used]
    rates = (members * ratios).sum(axis=1) / (members @ likelihood.quanta)
    duration = likelihood.quanta.sum()
    squares = sum(
        p * (_log_ratios(likelihood, own).sum() / duration - rates[0]) ** 2
        for p, own in memory.rivals
    )
    rates += ratios[1:, used[1:] - 1].trace() / duration - rates[0]
    systematic = {RIVALS: np.sqrt([squares]) / process.quantum}
    if process.clock == "frames" and networks[0].rates.sum(axis=1).max() > _RARE:
        gain, error = _between_frames(networks[0], diagnosis.options.seed)
        # The network's rate errs as the record's does, and so does what it adds.
        rates += gain * (
            1 + (rates - rates[0]) * rates[0] / (rates[0] ** 2 + folds.stderr(rates) ** 2 + 1e-300)
        )
        systematic["time step"] = np.hypot([error], gain / 10)
    production = Production(rates[:, None, None] / process.quantum, np.empty((0, 1)))
    totals = process.totals(paths.events, paths.folds + 1)
    return replace(
        markov,
        method="hidden-states",
        production=production,
        by_order={},
        by_edge=markov.production,
        systematic=systematic,
        past=GivenThePast(production, systematic, totals),
    )


def _log_ratios(likelihood: DwellLikelihood, network: Network) -> np.ndarray:
    return likelihood.by_fold(network) - likelihood.by_fold(network, backwards=True)


def _between_frames(network: Network, seed: int) -> tuple[float, float]:
    """By how much a simulated record's exact times show more than its frames, with the error."""
    exits, rng = network.rates.sum(axis=1), np.random.default_rng(seed)
    visits = np.tile((steady_state(network.rates) * exits).astype("f4"), (_SIMULATED, 1))
    states = forward.drawn(
        visits, (network.rates / exits[:, None])[None], np.zeros(_SIMULATED, int), seed
    )
    times = np.r_[0, np.cumsum(rng.standard_exponential(_SIMULATED) / exits[states])]
    names, rates = tuple(map(str, range(network.labels.max() + 1))), []
    clocks: dict[Clock, np.ndarray] = {"events": times, "frames": np.ceil(times) - 0.5}
    for clock, edges in clocks.items():
        kept = np.diff(edges) > 0
        rows = network.labels[states[kept]], edges[:-1][kept], edges[1:][kept], 0 * states[kept]
        events = Events._from_rows(*rows, [0], names)
        quantum = (events.ends - events.starts).max() / QUANTA[-1] if clock == "events" else 1
        folds = (events.starts * FOLDS / times[-1]).astype(int).clip(0, FOLDS - 1)
        likelihood = DwellLikelihood.of(events, folds, clock, quantum, 2 * _SIMULATED)
        rates.append(
            _log_ratios(likelihood, network._replace(rates=network.rates * quantum))
            * FOLDS
            / times[-1]
        )
    gains = rates[0] - rates[1]
    return gains.mean(), gains.std() / FOLDS**0.5
