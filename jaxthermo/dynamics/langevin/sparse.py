"""The rate of many coordinates under a linear drift in which each feels only a few others.

The noise of dim² coefficients would drown it. The heat, ⟨uᵀD⁻¹Φ⟩, needs only those of Φ.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxthermo.dynamics.langevin.exact import diffusions
from jaxthermo.dynamics.langevin.paths import ContinuousPaths
from jaxthermo.likelihood.motion import affine, polynomials
from jaxthermo.models.features import Features
from jaxthermo.pipeline.values import Production, Selection, Solution
from jaxthermo.solvers import sparse
from jaxthermo.solvers.exact import leave_one_out, summed
from jaxthermo.solvers.fields import Fields

_FEWEST_COORDINATES, _FULLEST = 16, 0.25
# The error, as a share of the rate, above which this is tried; and what counts as sure.
_NOISY, _SURE = 0.03, 3.5

Matrices = Float[np.ndarray, "replica _rows _columns"]


def sparsened(paths: ContinuousPaths, solution: Solution[Fields]) -> Solution[Fields]:
    """The same solution, unless such a drift explains all that the data show."""
    selection, dense = solution.selection, solution.production[solution.order]
    plan, folds = selection.plan, selection.averages.folds
    plain = not (paths.inertial or paths.sample.frequencies.any() or plan.options.model)
    if not plain or paths.dim < _FEWEST_COORDINATES or len(selection.averages.bins.times) > 1:
        return solution
    curved = any(plan.dictionary.shrinkable[selection.indices(n)].any() for n in selection.choices)
    error = folds.stderr_of_square(dense.total)[0]
    if curved or error < _NOISY * abs(dense.total[0, 0]):
        return solution
    matrix = diffusions(paths, selection, solution.order)[0]
    chosen = _support(*_sums(selection, "drift", solution.order), matrix, paths.watched)
    if chosen is None:
        return solution
    sizes = np.sqrt(np.diag(matrix))
    coupled = (matrix / np.outer(sizes, sizes)) ** 2 * paths.watched > 3 * sparse.price(matrix.size)
    production = {}
    for order in solution.production:
        (gram, targets), flows = (
            _sums(selection, "drift", order),
            _sums(selection, "velocity", order)[1],
        )
        drift = np.stack(
            [sparse.solved(gram, *own) for own in zip(targets.T.mT, chosen, strict=True)], 2
        )
        pull = drift @ np.linalg.inv(diffusions(paths, selection, order) * coupled)
        factors = [own.reshape(len(own), 1, -1) for own in _turning(flows, pull, gram)]
        production[order] = Production(folds.paired(*factors)[..., None], folds.crossed(*factors))
    if abs(production[solution.order].total[0, 0] - dense.total[0, 0]) > _SURE * error:
        return solution
    return replace(solution, production=production, dense=dense)


def _sums(selection: Selection, name: str, order: int) -> tuple[Matrices, Matrices]:
    """Replicas of the means G and b, for the features (1, z)."""
    features = selection.plan.dictionary.features
    assert isinstance(features, Features)
    equations = selection.averages.equations(name, order).take(polynomials(features, 1))
    gram, targets, weights = summed(equations, leave_one_out(len(equations.weights)))
    back = np.linalg.inv(affine(features)) / np.sqrt(weights)[..., None]
    return back @ gram[:, 0, 0] @ back.mT, back @ targets[:, 0, 0] / np.sqrt(weights)[..., None]


def _support(
    gram: Matrices, targets: Matrices, diffusion: np.ndarray, steps: float
) -> Bool[np.ndarray, "output terms"] | None:
    """None if it is not sparse, or if the terms left out are together more than noise."""
    size, weights = gram.shape[1], steps / (2 * np.diag(diffusion))
    prices = np.full(size, sparse.price(targets[0].size))
    prices[0], chosen, left = 0, [], 0.0
    explained = (targets[0] * np.linalg.solve(gram[0], targets[0])).sum(axis=0)
    for output, (own, weight) in enumerate(zip(targets[0].T, weights, strict=True)):
        prices[1 + output], start = 0, np.isin(np.arange(size), (0, 1 + output))
        chosen.append(sparse.support(weight * gram[0], weight * own, prices, [start]))
        prices[1 + output] = prices.max()
        left += weight * (explained[output] - own @ sparse.solved(gram[0], own, chosen[-1]))
    free = np.size(chosen) - np.sum(chosen)
    fits = left < free * 1.1 + _SURE * np.sqrt(2 * free)
    return np.array(chosen) if fits and np.mean(chosen) < _FULLEST else None


def _turning(flows: Matrices, pull: Matrices, gram: Matrices) -> tuple[Matrices, Matrices]:
    """The parts that circulate. The others only tell how the record's ends differ."""
    flows = flows[:, 1:] - gram[:, 1:, :1] * flows[:, :1]
    return (flows - flows.mT) / 2, (pull[:, 1:] - pull[:, 1:].mT) / 2
