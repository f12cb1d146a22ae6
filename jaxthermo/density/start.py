"""The starting density, as the one of most entropy that has the observed means of some features."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxthermo.models.evaluation import Indices
from jaxthermo.protocols.shapes import by_evidence

_VARIANCES = np.geomspace(0.01, 1000, 6)
_FLAT = 1e9
# What a search among the variances and the features would gain by chance.
_PENALTY = 3.0

ByFeature = Float[np.ndarray, " features"]
ByNode = Float[np.ndarray, " nodes"]


class Nodes(NamedTuple):
    """Points that stand for all states, the log of each one's volume, and its features."""

    points: Float[np.ndarray, "nodes dim"]
    volumes: ByNode
    features: Float[np.ndarray, "nodes features"]


class Start(NamedTuple):
    """log f = coefficients · the features at `indices`, under a prior of these variances."""

    indices: Indices
    variances: ByFeature
    coefficients: ByFeature
    evidence: float

    def refitted(self, nodes: Nodes, means: ByFeature, count: float) -> "Start":
        """Newton's method, given the means of all features over `count` paths."""
        phi, seen, a = nodes.features[:, self.indices], means[self.indices], self.coefficients

        def score(a: ByFeature) -> float:
            likelihood = a @ seen - special.logsumexp(phi @ a + nodes.volumes)
            return count * likelihood - a @ (a / self.variances) / 2

        for _ in range(50):
            p = special.softmax(phi @ a + nodes.volumes)
            centred = phi - p @ phi
            curvature = count * (centred.T * p) @ centred + np.diag(1 / self.variances)
            slope = count * (seen - p @ phi) - a / self.variances
            step, before = np.linalg.solve(curvature, slope), score(a)
            while score(a + step) < before and slope @ step > 1e-8:
                step /= 2
            a = a + step
            if slope @ step < 1e-4:
                break
        evidence = score(a) - np.linalg.slogdet(curvature * self.variances)[1] / 2
        return self._replace(coefficients=a, evidence=evidence)

    def logs(self, nodes: Nodes) -> ByNode:
        """Of the nodes' probabilities, up to a constant."""
        return nodes.features[:, self.indices] @ self.coefficients + nodes.volumes


def starts(
    nodes: Nodes, means: ByFeature, count: float, free: Indices, candidates: Sequence[Indices]
) -> list[Start]:
    """The fit with the `free` features alone; unless it wins, also the best of each candidate."""
    flat = np.full(len(free), _FLAT)
    plain = Start(free, flat, 0 * flat, 0.0).refitted(nodes, means, count)
    found = [plain]
    for candidate in candidates:
        added = np.setdiff1d(candidate, [0, *free])
        if not len(added):
            continue
        trials = [plain._replace(coefficients=np.r_[plain.coefficients, np.zeros(len(added))])]
        for variance in _VARIANCES:
            prior = np.r_[flat, np.full(len(added), variance)]
            trial = trials[-1]._replace(indices=np.r_[free, added], variances=prior)
            trials.append(trial.refitted(nodes, means, count))
        best = max(trials[1:], key=lambda start: start.evidence)
        found.append(best._replace(evidence=best.evidence - _PENALTY))
    return found if max(start.evidence for start in found) > plain.evidence else [plain]


def averaged(found: Sequence[Start], nodes: Nodes, means: ByFeature, count: float) -> ByNode:
    """Each node's probability, with the log densities refitted and weighted by their evidence."""
    pairs = zip(found, by_evidence([start.evidence for start in found]), strict=True)
    return special.softmax(
        sum(
            share * start.refitted(nodes, means, count).logs(nodes)
            for start, share in pairs
            if share
        )
    )
