"""Choose which terms a law has, and each pair term's range and number of splines."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxthermo.interactions.basis import Group
from jaxthermo.models.pairs import COARSE, FINE, Coarse, Mixer

# In χ². A spline must gain this, twice Akaike's 2, since the best of many is taken and the higher
# orders magnify its noise; the pair force's error is flat from 4 to 6. A term must gain the other
# beside, which chance does in under 1% of laws, however many terms are tried.
_EACH, _ENTRY = 4.0, 12.0
# The splines that each pair term starts with, and those on which its noise is measured.
_START, _SMOOTH = Coarse(FINE, 8), Coarse(FINE, 4)
# The most passes over the groups, and a ridge that only keeps the solves regular.
_SWEEPS, _RIDGE = 4, 1e-6

# The groups of a law, each of a pair's with its splines.
Choice = Mapping[Group, Coarse | None]


class Equations(NamedTuple):
    """Of one kind, summed over the rows of each fold."""

    gram: Float[np.ndarray, "fold features features"]
    targets: Float[np.ndarray, "fold features"]


def mixer(choice: Choice, size: int) -> Mixer:
    """From a law's own coefficients to those of all features."""
    blocks = [np.zeros((size, 0))]
    for group, splines in choice.items():
        block = splines.mixer if splines else np.eye(len(group.features))
        blocks.append(np.pad(block, ((group.features.start, size - group.features.stop), (0, 0))))
    return np.hstack(blocks)


def widened(choice: Choice, groups: Sequence[Group]) -> Choice:
    """With finer splines that reach further, and a few of every pair term that it lacks."""
    end = max((own.end for own in choice.values() if own), default=FINE // 2)
    found = {group: Coarse(end, 2) for group in groups if group.neighbour is not None}
    finer = {
        group: own and Coarse(reach := min(own.end + 2, FINE), min(own.size + 3, reach - 1))
        for group, own in choice.items()
    }
    return found | finer


def selected(groups: Sequence[Group], equations: Equations, lenient: bool) -> Choice:
    """From a law with all of them, each group in turn is chosen anew, the most intricate first.

    A `lenient` choice takes any group whose coefficients each gain their due.
    """
    gram, targets = (own.sum(axis=0) for own in equations)
    choice = {group: None if group.neighbour is None else _START for group in groups}
    variance = _variance(equations, whole := mixer(choice, len(gram)), whole)
    entry = 0 if lenient else _ENTRY + 2 * np.log(sum(g.neighbour is not None for g in groups))
    for _ in range(_SWEEPS):
        before = dict(choice)
        for group in groups[::-1]:
            choice.pop(group, None)
            others, span = mixer(choice, len(gram)), np.eye(len(gram))[:, group.features]
            # What the group's features hold beyond the others.
            beyond = span - others @ _solved(gram, others, others.T @ gram @ span)
            probe = beyond if group.neighbour is None else beyond @ _SMOOTH.mixer
            scale = np.diag(gram)[group.features]
            noise = max(variance, _variance(equations, probe, np.c_[others, probe]))
            sizes, gains = _gains(group, beyond.T @ gram @ beyond, beyond.T @ targets, scale)
            if (merits := gains / noise - _EACH * sizes).max() > entry:
                choice[group] = None if group.neighbour is None else COARSE[int(merits.argmax())]
        if choice == before:
            break
    return {group: choice[group] for group in groups if group in choice}


def _solved(gram: np.ndarray, columns: Mixer, right: np.ndarray) -> np.ndarray:
    """The ridge is relative to each column's own square, since walls are far smaller than traps."""
    own = columns.T @ gram @ columns
    size = np.sqrt(np.abs(own.diagonal()) + 1e-12 * np.trace(gram) + 1e-300)[:, None]
    return np.linalg.solve(own / size / size.T + _RIDGE * np.eye(len(own)), right / size) / size


def _variance(equations: Equations, probe: Mixer, law: Mixer) -> float:
    """Of the noise in a unit score, from its scatter among the folds. Memory raises it."""
    gram, targets = (own.sum(axis=0) for own in equations)
    theta = law @ _solved(gram, law, law.T @ targets[:, None])[:, 0]
    scores = (equations.targets - equations.gram @ theta) @ probe
    levels, axes = linalg.eigh(probe.T @ gram @ probe)
    kept = levels > max(_RIDGE * levels.max(initial=0), 1e-9 * np.trace(gram) / len(gram), 1e-300)
    white, folds = scores @ axes[:, kept] / np.sqrt(levels[kept]), len(scores)
    return float(np.sum(white**2) / max(kept.sum(), 1) * folds / (folds - 1)) + 1e-300


def _gains(
    group: Group, gram: np.ndarray, targets: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's number of coefficients, and how far it lowers the squared residuals."""
    mixers = np.eye(len(gram))[None] if group.neighbour is None else _candidates()
    own, right = (
        mixers.mT @ (gram + _RIDGE * np.diag(scale)) @ mixers,
        (targets @ mixers)[..., None],
    )
    sizes = mixers.any(axis=1).sum(axis=1)
    # A candidate's unused columns, and splines where no pair is seen, gain nothing.
    own = own + (1e-9 * scale.max() + 1e-300) * np.eye(own.shape[1])
    return sizes, (right * np.linalg.solve(own, right)).sum(axis=(1, 2))


@cache
def _candidates() -> Float[np.ndarray, "candidate fine coarse"]:
    most = max(own.size for own in COARSE)
    return np.stack([np.pad(own.mixer, ((0, 0), (0, most - own.size))) for own in COARSE])
