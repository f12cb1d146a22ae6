"""What the reader of a jump fit must know."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxthermo.data.events import Events
from jaxthermo.inference.jumps.tally import Tally

_NAMED = 5


def listed(names: Sequence[str], separator: str = ", ") -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return separator.join(names[:_NAMED]) + more


def graph_warnings(tally: Tally, labels: Sequence[str]) -> list[str]:
    """Name jumps that have no reverse, and states that are cut off from the rest."""
    graph, texts = tally.graph, []
    counts = tally.jumps[:, :, 0].sum(axis=(0, 1))
    targets, reverse = np.r_[graph.high, graph.low], np.roll(counts, len(graph.low))
    one_way = np.flatnonzero(reverse < 0.5)
    if len(one_way):
        busiest = one_way[np.argsort(-counts[one_way], kind="stable")]
        names = [f"{labels[graph.origins[edge]]} → {labels[targets[edge]]}" for edge in busiest]
        texts.append(
            f"The reverse of {listed(names)} was never seen, so the rate and the entropies are "
            "lower bounds: half a jump stands in for each. Record for longer to raise them."
        )
    links = sparse.coo_array(
        (np.ones(len(graph.low)), (graph.low, graph.high)), (graph.states,) * 2
    )
    visited = np.flatnonzero(tally.occupancy.sum(axis=(0, 1)))
    part = connected_components(links, directed=False)[1][visited]
    if len(np.unique(part)) > 1:
        apart = [labels[state] for state in visited[part != np.bincount(part).argmax()]]
        texts.append(
            f"The states are disconnected: no jumps link {listed(apart)} to the largest group, so "
            "the result averages over separate systems. Fit them apart, or record for longer."
        )
    return texts


def sampling_warnings(tally: Tally, labels: Sequence[str]) -> list[str]:
    """Name states whose dwells last so few samples that jumps are missed."""
    exits = np.bincount(tally.graph.origins, tally.jumps[:, :, 0].sum((0, 1)), tally.graph.states)
    dwell = tally.occupancy.sum(axis=(0, 1)) / np.maximum(exits, 1)
    short = np.flatnonzero((dwell < 10) & (exits >= 10))
    if exits[short].sum() < 0.05 * exits.sum():
        return []
    names = [f"{labels[state]} ({dwell[state]:.2g})" for state in short[np.argsort(dwell[short])]]
    return [
        f"Dwells are too short for the sampling, so jumps are missed and the rate is likely too "
        f"low. Mean samples per dwell in state {listed(names)}; sample faster, for ten or more."
    ]


def memory_warnings(events: Events) -> list[str]:
    """In a steady Markov process dwells are exponential; a wider spread means hidden states."""
    ended = events._jumps()
    whole = ended[np.isin(ended - 1, ended)]
    states, lengths = events.states[whole], (events.ends - events.starts)[whole]
    count, first, second = (np.bincount(states, lengths**n, len(events.labels)) for n in range(3))
    spread = second * count / np.maximum(first**2, 1e-300) - 1
    wide = np.flatnonzero((count >= 100) & (spread > 1.3 + 12 / np.sqrt(count.clip(1))))
    if not len(wide):
        return []
    return [
        f"Dwell times in state {listed([events.labels[state] for state in wide])} spread far more "
        "than exponential ones: there are hidden states, or the rates drift. The rate is then "
        "only a lower bound; resolve more states if you can."
    ]
