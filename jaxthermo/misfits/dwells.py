"""g = a dwell's age, and the dwells before it: in a Markov process the next jump heeds neither."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxthermo.data.events import Events
from jaxthermo.statespace.hmm.dwell_lanes import stays_and_jumps

# A false alarm only costs a search.
_CHANCE, _DWELLS = 0.01, 2**18
_AGES = 0.1, 0.35, 0.7, 0.93


def gain_from_the_past(events: Events, sampled: bool, dead_time: float) -> float:
    """In log likelihood for each jump; 0 unless it is sure."""
    stays, jumped = (
        own[:_DWELLS] for own in stays_and_jumps(events, "frames" if sampled else "events", 1)
    )
    labels, size = events.states[:_DWELLS].astype(int), len(events.labels)
    follows, jumped[-1] = np.roll(jumped, 1), False
    lengths = (stays + jumped * sampled - follows * max(dead_time - sampled / 2, 0)).clip(0)
    cuts = np.array(
        [
            np.quantile(np.r_[0, lengths[labels == own]], _AGES, method="lower")
            for own in range(size)
        ]
    )
    edges = np.c_[np.zeros(size), cuts, np.full(size, np.inf)][labels]
    long, following = 1 + (lengths > edges[:, 2:4].mean(axis=1)), np.roll(labels, -1)

    def statistic(
        contexts: Int[np.ndarray, " dwells"], spent: Float[np.ndarray, "dwells _"] | None = None
    ) -> tuple[float, int]:
        """Pearson's, and its degrees of freedom, from the jumps and the time in each context."""
        count = max(contexts.max() + 1, len(_AGES) + 1)
        cells = labels * count + contexts
        jumps = np.bincount((cells * size + following)[jumped], minlength=size**2 * count).reshape(
            size, count, size
        )
        times = np.bincount(cells, lengths, size * count).reshape(size, count)
        if spent is not None:
            times[:, : len(spent.T)] = np.transpose(
                [np.bincount(labels, own, size) for own in spent.T]
            )
        expected = (
            jumps.sum(axis=1, keepdims=True)
            * (times / times.sum(axis=1, keepdims=True).clip(1e-300))[..., None]
        )
        counted = expected > 5
        freedom = (counted.sum(axis=1) - (counted == (expected > 0)).all(axis=1)).clip(0).sum()
        return ((jumps - expected)[counted] ** 2 / expected[counted]).sum(), freedom

    tests = (
        statistic(
            (lengths[:, None] > edges[:, 1:]).sum(axis=1),
            np.diff(np.minimum(lengths[:, None], edges), axis=1),
        ),
        statistic((1 + np.roll(labels, 1)) * follows),
        statistic(np.roll(long, 1) * follows),
        statistic(np.roll(long, 2) * follows * np.roll(follows, 1)),
    )
    sure = [
        own - freedom
        for own, freedom in tests
        if freedom and special.chdtrc(freedom, own) < _CHANCE / len(tests)
    ]
    return sum(sure) / 2 / max(jumped.sum(), 1)
