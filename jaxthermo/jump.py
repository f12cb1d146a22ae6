"""Learn a Markov jump process, and the entropy that it produces."""

import numpy as np

from jaxthermo import checks, pipeline
from jaxthermo._errors import InputError
from jaxthermo.checks.jumps import instrument_of
from jaxthermo.data._inputs import StatesLike
from jaxthermo.data.instrument import Instrument
from jaxthermo.dynamics.base import JUMPS
from jaxthermo.ledger.jumps import JumpReplicas
from jaxthermo.models.linear import Table
from jaxthermo.models.network import MLP
from jaxthermo.options import Options, TimeFunctions
from jaxthermo.records.jumps import JumpData, as_jump_data
from jaxthermo.results import fitted
from jaxthermo.results.hidden_states import HiddenStates
from jaxthermo.results.jump import JumpFit, specimen_of

__all__ = ["HiddenStates", "JumpFit", "fit"]


def fit(
    states: StatesLike | JumpData,
    dt: float | None = None,
    *,
    model: Table | MLP | None = None,
    order: int | None = None,
    stationary: bool | None = None,
    measurement_error: bool | None = None,
    time_functions: TimeFunctions = None,
    centred: bool = True,
    propagate: bool | None = None,
    instrument: Instrument | bool | None = None,
    hidden: int | None = None,
    scheme: str | None = None,
    temperature: float | None = None,
    seed: int = 0,
) -> JumpFit:
    """Learn the forces and the entropy production Σ flux · log(flux / reverse flux) of jumps.

    Args:
        states: Sampled states as `(paths, frames)`, `(frames,)`, a list of sequences or
            `Trajectories`; they are integers or labels, and a negative one, None or NaN is
            missing. Or `Events` with exact times, or `Counts`. Numbers with fractions are a raw
            trace, whose levels are found and become the states.
        dt: Time between samples, unless `states` carry their times.
        model: `Table()`, the default, or an `MLP` on embeddings of the states.
        measurement_error: Whether to allow for misread samples. False takes the record as exact.
        instrument: What is known of the chance to `misread` and of the `dead_time`.
        hidden: How many more states there are than are recorded. They are not looked for if
            `instrument` is False or an `order` is given; with `order=1` a frame is one step.
        scheme: The states and their links, as in "C1(shut) - C2(shut) - O(open), O - C1". A state
            shows as what its brackets hold, or as its name. A trace's levels count from 0.

    The other settings are those of `jaxthermo.overdamped.fit`.

    >>> counts = jt.Counts.from_matrix([[0, 2000, 1000], [1000, 0, 2000], [2000, 1000, 0]], 3000.0)
    >>> round(fit(counts).rate.value, 1)
    0.7
    """
    if not isinstance(model, Table | MLP | None):
        raise InputError(f"A jump process needs model=Table() or MLP(), not {model!r}.")
    options = Options.among(locals())
    try:
        result, findings = pipeline.fit(as_jump_data(states), JUMPS, options, checks.JUMP)
    except MemoryError:
        raise InputError(
            "There is too little memory: each pair of linked states takes up to 3 kB. Lump "
            "states together, fit a part of the record, or give stationary=True, which halves that."
        ) from None
    paths, graph, solution = result.paths, result.paths.graph, result.solution
    found, levels = result.correction, result.record.levels
    settings: dict[str, object] = {"levels": tuple(levels.means.tolist())} if levels else {}
    if found and (found.misread or options.measurement_error):
        settings["measurement_error"] = True
    return JumpFit._of(
        result,
        findings,
        settings,
        {},
        _levels=levels,
        memory=HiddenStates._of(result),
        instrument=instrument_of(result),
        _smoother=found.smoother if found else None,
        states=paths.labels,
        edges=np.array(paths.labels)[np.c_[graph.low, graph.high]],
        edge_rates=result.estimates.parts,
        _learned=solution.fields.whole(),
        _clock=(paths.origin, paths.unit),
        _replicas=JumpReplicas(
            solution.selection.averages.folds, solution.scatter or solution.fields
        ),
        _fitted=fitted.of_jumps(result),
        _specimen=specimen_of(result.record, result.steady),
    )._announced()
