"""Checks of a jump process."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from jaxthermo.checks.base import Sentences, note, warning
from jaxthermo.checks.entropy import too_little_data
from jaxthermo.checks.symptoms import IN_THE_RESULT
from jaxthermo.data.dwells import Dwells
from jaxthermo.data.instrument import Instrument
from jaxthermo.diagnosis.misreading import MOST_STATES, ChainCorrection
from jaxthermo.estimators.result import JumpResult
from jaxthermo.misfits.jumps import two_in_a_frame

_NAMED, _CLEAR = 5, 2.5


def listed(names: Sequence[str], count: int = 0) -> str:
    """The first few names, and how many more there are."""
    left = (count or len(names)) - _NAMED
    more = f" and {left:,} more" if left > 0 else ""
    return ", ".join(names[:_NAMED]) + more


def _totals(fit: JumpResult) -> tuple[Float[np.ndarray, " directed"], Float[np.ndarray, " states"]]:
    """All jumps along each edge, and all time in each state."""
    moments = fit.solution.selection.averages.moments
    return moments.currents["force"][:, :, 0].sum(axis=(0, 1)), moments.gram.sum(axis=(0, 1, 2))


def instrument_of(fit: JumpResult) -> Instrument | None:
    """In the user's units; None if nothing was found or given."""
    found = fit.correction or ChainCorrection()
    given = fit.options.instrument
    if found.misread or found.dead_time or isinstance(given, Instrument):
        return Instrument(misread=found.misread, dead_time=found.dead_time * fit.paths.unit)
    return None


@note
def restored(fit: JumpResult) -> Sentences:
    paths, unit = fit.paths, f" {fit.paths.time_unit}".rstrip()
    if paths.sampled and not fit.record.sampled:
        yield f"All dwells are multiples of {paths.unit:.4g}{unit}, and were read as frames."
    if (found := fit.correction) and not found.bounded:
        parts = [f"{found.misread:.2%} of the samples show a wrong state"] * bool(found.misread)
        if found.dead_time:
            parts += [f"dwells under {found.dead_time * paths.unit:.3g}{unit} are missing"]
        elif found.gains is not None:
            parts += ["jumps are missed between frames"]
        yield from [f"Corrected for the instrument: {', and '.join(parts)}."] * bool(parts)


@note
def levels_found(fit: JumpResult) -> Sentences:
    if levels := fit.record.levels:
        noise = ", ".join(f"{size:.2g}" for size in levels.noises)
        yield (
            f"The raw trace has {len(levels.means)} levels, which are the states: "
            f"{', '.join(levels.labels)}, with noise of sd {noise}."
        )


@warning("unclear-levels", explains=IN_THE_RESULT)
def unclear_levels(fit: JumpResult) -> Sentences:
    if (levels := fit.record.levels) and levels.contrast < _CLEAR:
        yield (
            f"Two levels lie only {levels.contrast:.2g} sd of the noise apart, so brief dwells are "
            "partly guessed, and the error bar is too small. Lower the noise if you can."
        )


@warning(
    "uncorrected-states", explains=["short-dwells", "no-reverse", "hidden-states", *IN_THE_RESULT]
)
def uncorrected(fit: JumpResult) -> Sentences:
    if (found := fit.correction) and found.limit:
        flaw = "Short dwells are missing" if found.limit[0] else "Some samples seem to be misread"
        yield (
            f"{flaw}, which makes the rate too low. That was not undone, since {found.limit[1]}; "
            "take the rate as a lower bound."
        )


@warning("short-dwells", explains=["one-order", "hidden-states", *IN_THE_RESULT])
def short_dwells(fit: JumpResult) -> Sentences:
    graph, (jumps, occupancy) = fit.paths.graph, _totals(fit)
    exits = np.bincount(graph.origins, jumps, graph.states)
    dwell = occupancy / np.maximum(exits, 1)
    short = np.flatnonzero((dwell < 10) & (exits >= 10))
    found = fit.correction or ChainCorrection()
    put_back = found.gains is not None or (
        fit.memory and (fit.memory.sample.clock == "frames" or fit.options.order)
    )
    if found.bounded:
        yield (
            f"Dwells are too short for the {'dead time' if found.dead_time else 'sampling'}, so "
            "the jump rates cannot be told. The rate is the recorded sequence's own: a lower "
            "bound, and maybe far too low. Sample faster, for several samples in a dwell."
        )
    elif fit.paths.sampled and not put_back and exits[short].sum() >= 0.05 * exits.sum():
        names = [f"{fit.paths.labels[i]} ({dwell[i]:.2g})" for i in short[np.argsort(dwell[short])]]
        yield (
            "Dwells are too short for the sampling, so jumps are missed and the rate is likely too "
            f"low. Mean samples per dwell in state {listed(names)}; sample faster, for ten or more."
            + f" Missed jumps are put back only in a steady record of at most {MOST_STATES} states."
        )


def _one_way(fit: JumpResult) -> tuple[str, bool]:
    """The jumps whose reverse was never seen, and whether they are enough to move the result."""
    graph, labels, jumps = fit.paths.graph, fit.paths.labels, _totals(fit)[0]
    faint = fit.correction and fit.correction.faint
    if faint is None:
        doubles = two_in_a_frame(graph, *_totals(fit)) if fit.paths.sampled else False
        faint = (jumps < 0.5) & ~np.array(doubles)
    one_way = np.flatnonzero(np.roll(faint, len(graph.low)))
    busiest = one_way[np.argsort(-jumps[one_way], kind="stable")[:_NAMED]]
    ends = zip(graph.origins[busiest], graph.targets[busiest], strict=True)
    names = [f"{labels[origin]} → {labels[target]}" for origin, target in ends]
    many = jumps[one_way].max(initial=0) >= 3.5 or jumps[one_way].sum() >= 0.02 * jumps.sum()
    return listed(names, len(one_way)), bool(many)


@warning("no-reverse")
def no_reverse(fit: JumpResult) -> Sentences:
    names, many = _one_way(fit)
    if names and many:
        yield (
            f"The reverse of {names} was never seen for sure, so the rate and the entropies are "
            "lower bounds: half the least rate that would show stands in for each. Record for "
            "longer to raise them."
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
    if (events := fit.paths.events) is None or len(fit.solution.fields.times) > 1 or fit.memory:
        return
    (states, lengths), (rate, stderr, systematic) = Dwells.of(events), fit.estimates.rate
    count, first, second = (np.bincount(states, lengths**n, len(events.labels)) for n in range(3))
    spread = second * count / np.maximum(first**2, 1e-300) - 1
    wide = np.flatnonzero((count >= 100) & (spread > 1.3 + 12 / np.sqrt(count.clip(1))))
    regular = np.flatnonzero(
        (count >= 100) & (spread < 0.12) & (first > 5 * count * fit.paths.sampled)
    )
    if names := [events.labels[state] for state in (wide if len(wide) else regular)]:
        how, rival = ("more", "the rates drift") if len(wide) else ("less", "a long dead time")
        yield (
            f"Dwell times in state {listed(names)} spread far {how} than exponential ones: there "
            f"are hidden states, or {rival}. The rate is then only a lower bound; resolve more "
            "states if you can."
        )
    elif (
        (found := fit.correction)
        and found.rival is not None
        and systematic > max(stderr, 0.03 * rate)
    ):
        yield (
            "No Markov process fits the record: there are hidden states, or the instrument smooths "
            f"short dwells away. Another reading of it gives a rate of "
            f"{found.rival / fit.paths.unit:.3g} rather than {rate:.3g}; quote the systematic "
            "error too."
        )
