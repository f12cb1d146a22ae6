"""Checks of a jump process."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from jaxthermo.checks.entropy import too_little_data
from jaxthermo.checks.symptoms import IN_THE_RESULT
from jaxthermo.dynamics.discrete.fields import JumpFields
from jaxthermo.dynamics.discrete.paths import JumpPaths
from jaxthermo.pipeline.check import Sentences, note, warning
from jaxthermo.pipeline.values import Result

_NAMED = 5

JumpResult = Result[JumpPaths, JumpFields]


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _totals(fit: JumpResult) -> tuple[Float[np.ndarray, " directed"], Float[np.ndarray, " states"]]:
    """All jumps along each edge, and all time in each state."""
    moments = fit.solution.selection.averages.moments
    return moments.currents["force"][:, :, 0].sum(axis=(0, 1)), moments.gram.sum(axis=(0, 1, 2))


@warning("short-dwells", explains=IN_THE_RESULT)
def short_dwells(fit: JumpResult) -> Sentences:
    graph, (jumps, occupancy) = fit.paths.graph, _totals(fit)
    exits = np.bincount(graph.origins, jumps, graph.states)
    dwell = occupancy / np.maximum(exits, 1)
    short = np.flatnonzero((dwell < 10) & (exits >= 10))
    if fit.paths.sampled and exits[short].sum() >= 0.05 * exits.sum():
        names = [f"{fit.paths.labels[i]} ({dwell[i]:.2g})" for i in short[np.argsort(dwell[short])]]
        yield (
            "Dwells are too short for the sampling, so jumps are missed and the rate is likely too "
            f"low. Mean samples per dwell in state {listed(names)}; sample faster, for ten or more."
        )


def _one_way(fit: JumpResult) -> tuple[str, bool]:
    """The jumps whose reverse was never seen, and whether they are enough to move the result."""
    graph, labels, jumps = fit.paths.graph, fit.paths.labels, _totals(fit)[0]
    one_way = np.flatnonzero(np.roll(jumps, len(graph.low)) < 0.5)
    busiest = one_way[np.argsort(-jumps[one_way], kind="stable")]
    ends = zip(graph.origins[busiest], graph.targets[busiest], strict=True)
    names = [f"{labels[origin]} → {labels[target]}" for origin, target in ends]
    many = jumps[one_way].max(initial=0) >= 3.5 or jumps[one_way].sum() >= 0.02 * jumps.sum()
    return listed(names), bool(many)


@warning("no-reverse")
def no_reverse(fit: JumpResult) -> Sentences:
    names, many = _one_way(fit)
    if names and many:
        yield (
            f"The reverse of {names} was never seen, so the rate and the entropies are "
            "lower bounds: half a jump stands in for each. Record for longer to raise them."
        )


@note
def rare_jumps(fit: JumpResult) -> Sentences:
    names, many = _one_way(fit)
    if names and not many:
        yield f"The rare jumps {names} were never seen in reverse; half a jump stands in for each."


@warning("absorbing-state", explains=["no-reverse", "hidden-states", *IN_THE_RESULT])
def absorbing_state(fit: JumpResult) -> Sentences:
    """Never left, though it is often entered, or though any other state would have been."""
    graph, (jumps, occupancy) = fit.paths.graph, _totals(fit)
    exits, entries = (
        np.bincount(ends, jumps, graph.states) for ends in (graph.origins, graph.targets)
    )
    left = exits >= 0.5
    longest = (occupancy[left] / exits[left]).max(initial=0) if fit.paths.occupied else np.inf
    final = ~left & ((entries >= 4.5) | ((entries >= 0.5) & (occupancy > 5 * longest)))
    if names := [fit.paths.labels[state] for state in np.flatnonzero(final)]:
        yield (
            f"State {listed(names)} is entered but never left. It may be the end of the record, "
            "such as a bleached dye, and then its entropy is spurious: mark it as missing, with a "
            "negative number, NaN or an empty cell. If it is real, the results are lower bounds."
        )


@warning("disconnected")
def disconnected(fit: JumpResult) -> Sentences:
    incidence, visited = fit.paths.graph.incidence(), np.flatnonzero(_totals(fit)[1])
    part = connected_components(incidence.T @ incidence, directed=False)[1][visited]
    if apart := [fit.paths.labels[i] for i in visited[part != np.bincount(part).argmax()]]:
        yield (
            f"The states are disconnected: no jumps link {listed(apart)} to the largest group, so "
            "the result averages over separate systems. Fit them apart, or record for longer."
        )


@warning("few-jumps")
def few_jumps(fit: JumpResult) -> Sentences:
    unknowns = len(fit.paths.graph.low) * fit.solution.selection.choices["force"].basis.size
    yield from too_little_data(_totals(fit)[0].sum(), unknowns, "jumps")


@warning("hidden-states")
def hidden_states(fit: JumpResult) -> Sentences:
    """In a steady Markov process dwells are exponential; a wider spread means hidden states."""
    if (events := fit.paths.events) is None or len(fit.solution.fields.times) > 1:
        return
    ended = events._jumps()
    whole = ended[np.isin(ended - 1, ended)]
    states, lengths = events.states[whole], (events.ends - events.starts)[whole]
    count, first, second = (np.bincount(states, lengths**n, len(events.labels)) for n in range(3))
    spread = second * count / np.maximum(first**2, 1e-300) - 1
    wide = np.flatnonzero((count >= 100) & (spread > 1.3 + 12 / np.sqrt(count.clip(1))))
    if names := [events.labels[state] for state in wide]:
        yield (
            f"Dwell times in state {listed(names)} spread far more than exponential ones: there "
            "are hidden states, or the rates drift. The rate is then only a lower bound; resolve "
            "more states if you can."
        )
