"""The rate of many coordinates under a linear drift in which each feels only a few others.

The noise of dim² coefficients would drown it. The heat, ⟨uᵀD⁻¹Φ⟩, needs only those of Φ.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxthermo.diagnosis import ContinuousDiagnosis
from jaxthermo.estimators import currents
from jaxthermo.estimators.solution import Production, Solution
from jaxthermo.models.evaluation import affine, polynomials
from jaxthermo.models.features import Features
from jaxthermo.regression.continuous import diffusions
from jaxthermo.regression.selection import Matrices, Selection
from jaxthermo.solvers import sparse
from jaxthermo.solvers.exact import leave_one_out, summed
from jaxthermo.solvers.fields import Fields

# With fewer, the noise of all the couplings is still small. With 128 it doubles the error.
_FEWEST_COORDINATES = 16
# Standard errors beyond which the sparse drift misses the data; chance passes them once in 2,000.
_SURE = 3.5


def suits(diagnosis: ContinuousDiagnosis) -> bool:
    paths, selection = diagnosis.paths, diagnosis.selection
    plain = not (paths.inertial or paths.sample.frequencies.any() or diagnosis.options.model)
    linear = not any(map(selection.is_curved, selection.choices))
    return plain and linear and diagnosis.steady and paths.dim >= _FEWEST_COORDINATES


def estimate(diagnosis: ContinuousDiagnosis) -> Solution[Fields]:
    """The currents stand if they are good to 3%, or if such a drift misses what they see."""
    paths, dense = diagnosis.paths, currents.estimate(diagnosis)
    selection, folds = dense.selection, dense.selection.averages.folds
    error = folds.stderr_of_square(dense.production.total)[0]
    if error < 0.03 * abs(dense.production.value[0]):
        return dense
    matrix = diffusions(paths, selection, dense.order)[0]
    chosen = _support(*_sums(selection, "drift", dense.order), matrix, paths.watched)
    if chosen is None:
        return dense
    sizes = np.sqrt(np.diag(matrix))
    coupled = (matrix / np.outer(sizes, sizes)) ** 2 * paths.watched > 3 * sparse.penalty(
        matrix.size
    )
    by_order = {}
    for order in dense.by_order:
        (gram, targets), (_, flows) = (
            _sums(selection, name, order) for name in ("drift", "velocity")
        )
        drift = np.stack(
            [sparse.solved(gram, *own) for own in zip(targets.T.mT, chosen, strict=True)], 2
        )
        force = drift @ np.linalg.inv(diffusions(paths, selection, order) * coupled)
        by_order[order] = Production.of(
            folds, *(own[:, None] for own in _turning(flows, force, gram))
        )
    gap = dense.production.value - by_order[dense.order].value
    if abs(gap[0]) > _SURE * error:
        return dense
    return replace(
        dense,
        method="sparse",
        production=by_order[dense.order],
        by_order=by_order,
        systematic={**dense.systematic, "sparsity": gap},
    )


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
    """None if it holds a quarter of all terms, or if the rest are together more than noise."""
    size, weights = gram.shape[1], steps / (2 * np.diag(diffusion))
    penalties = np.full(size, sparse.penalty(targets[0].size))
    penalties[0], chosen, left = 0, [], 0.0
    explained = (targets[0] * np.linalg.solve(gram[0], targets[0])).sum(axis=0)
    for output, (own, weight) in enumerate(zip(targets[0].T, weights, strict=True)):
        penalties[1 + output], start = 0, np.isin(np.arange(size), (0, 1 + output))
        chosen.append(sparse.support(weight * gram[0], weight * own, penalties, [start]))
        penalties[1 + output] = penalties.max()
        left += weight * (explained[output] - own @ sparse.solved(gram[0], own, chosen[-1]))
    free = np.size(chosen) - np.sum(chosen)
    fits = left < free * 1.1 + _SURE * np.sqrt(2 * free)
    return np.array(chosen) if fits and np.mean(chosen) < 0.25 else None


def _turning(flows: Matrices, force: Matrices, gram: Matrices) -> tuple[Matrices, Matrices]:
    """The parts that circulate. The others only tell how the record's ends differ."""
    flows = flows[:, 1:] - gram[:, 1:, :1] * flows[:, :1]
    return (flows - flows.mT) / 2, (force[:, 1:] - force[:, 1:].mT) / 2
