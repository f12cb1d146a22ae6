"""Gather the candidate models into one set of features, so that one pass serves them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from math import comb
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from scipy.spatial.distance import cdist

from jaxthermo._errors import InputError, ignoring
from jaxthermo.models.embedding import Embedding, Sample, embed, whitener
from jaxthermo.models.features import AnyFeatures, CustomFeatures, Factor, Features
from jaxthermo.models.linear import Custom, Fourier, LinearModel, Polynomial, Radial
from jaxthermo.models.waves import Waves, of_lattice, smooth_waves

MAX_FEATURES = 1500
_MOST_QUADRATIC_FEATURES, _MOST_CUBIC_FEATURES = 240, 300
_CLUSTERED_POINTS = 4000
_BUMP_WIDTH = 1.5


class Candidate(NamedTuple):
    """A model, as indices into the dictionary. Those of one `family` are listed smallest first."""

    name: str
    family: str
    indices: Int[np.ndarray, " size"]


@dataclass(frozen=True, eq=False)
class Dictionary:
    """All features, the candidates among them, and the features that a ridge may shrink.

    A feature with several `components` is a vector, and has one coefficient for them all. The
    `features` then give each one's components in a row. Features that were learned have been
    `taught` by some folds, whose noise they follow.
    """

    features: AnyFeatures
    candidates: tuple[Candidate, ...]
    shrinkable: Bool[np.ndarray, " features"]
    components: int = 1
    taught: Bool[np.ndarray, " fold"] | None = None

    def scalars(self, indices: Int[np.ndarray, " size"]) -> Int[np.ndarray, " size*components"]:
        """The places of these features' components."""
        return (self.components * indices[:, None] + np.arange(self.components)).ravel()

    def by_component(
        self, coefficients: Float[np.ndarray, "*batch size outputs"]
    ) -> Float[np.ndarray, "*batch size*components outputs*components"]:
        """Each component of a feature then gives the like output."""
        return np.kron(coefficients, np.eye(self.components))

    def reduced(self, wanted: Sequence[Int[np.ndarray, " _"]]) -> "Dictionary":
        """Only these features, and the candidates that need no others."""
        kept = np.unique(np.concatenate(wanted))
        candidates = tuple(
            candidate._replace(indices=np.searchsorted(kept, candidate.indices))
            for candidate in self.candidates
            if np.isin(candidate.indices, kept).all()
        )
        features = self.features.take(self.scalars(kept))
        return replace(
            self, features=features, candidates=candidates, shrinkable=self.shrinkable[kept]
        )


def default_models(sample: Sample) -> list[LinearModel | Waves]:
    """Candidates whose total size stays near 150 features, and those of a lattice if it has one."""
    smooth = _smooth_models(sample.frequencies)
    degrees = (1, 3) if Polynomial(3) in smooth or Fourier(3) in smooth else (1,)
    return [*smooth, *(own for degree in degrees for own in of_lattice(sample, degree))]


def enlarged_models(sample: Sample) -> list[LinearModel | Waves]:
    """For a flow that the default ones cannot follow."""
    dim = len(sample.centre)
    cubic = [Polynomial(3)] * (
        comb(dim + np.count_nonzero(sample.frequencies) + 3, 3) <= _MOST_CUBIC_FEATURES
    )
    return [*default_models(sample), *cubic, *(smooth_waves(sample, n) for n in (0, 24, 96))]


def _smooth_models(frequencies: Float[np.ndarray, " dim"]) -> list[LinearModel]:
    dim = len(frequencies)
    if frequencies.all() and dim <= 2:
        return [Fourier(n) for n in ((1, 2, 3, 4, 6, 9, 13, 18) if dim == 1 else range(1, 7))]
    # A periodic coordinate brings two features for each degree, as two plain ones would.
    size = dim + int(np.count_nonzero(frequencies))
    most = {1: 7, 2: 5, 3: 4, 4: 3, 5: 3}.get(size, 2)
    degrees = [n for n in range(2, most + 1) if comb(size + n, n) <= _MOST_QUADRATIC_FEATURES]
    models: list[LinearModel] = [Polynomial(n) for n in (1, *degrees)]
    return [*models, Radial()] if size <= 8 else models


def build(models: Sequence[LinearModel | Waves], sample: Sample, seed: int) -> Dictionary:
    """The dictionary of these models, fitted to the spread of the sample."""
    if any(isinstance(model, Custom) for model in models):
        if len(models) > 1 or not isinstance(models[0], Custom):
            raise InputError("Custom features cannot be listed with other models; give them alone.")
        return _custom(models[0], sample)
    straight = embed(sample, bent=False)[0]
    bent, points = embed(sample, bent=any(isinstance(model, Radial) for model in models))
    terms: dict[tuple[Factor, ...], int] = {}
    waves: dict[tuple[float, ...], int] = {}
    parts: dict[tuple[tuple[int, ...], range, tuple[int, ...]], LinearModel | Waves] = {}
    centres, widths = np.empty((0, bent.size)), np.empty(0)
    for model in _expanded(models, *sample.states.shape):
        kind = "bent" if isinstance(model, Radial) and bent.bend is not None else "straight"
        own = sorted(terms.setdefault(term, len(terms)) for term in _terms(model, straight, kind))
        first = len(widths)
        if isinstance(model, Radial) and model.centres:
            more_centres, more_widths = _bumps(points, model.centres, seed)
            centres, widths = np.r_[centres, more_centres], np.r_[widths, more_widths]
        rows = product(getattr(model, "vectors", ()), (0, np.pi / 2))
        plane = sorted(waves.setdefault((*vector, phase), len(waves)) for vector, phase in rows)
        parts.setdefault((tuple(own), range(first, len(widths)), tuple(plane)), model)
    candidates = []
    for (powers, bumps, planes), model in parts.items():
        added = len(terms) + np.array([*bumps, *(len(widths) + i for i in planes)], int)
        candidates.append(Candidate(repr(model), type(model).__name__, np.r_[powers, added]))
    curved = [sum(n for _, _, n in term) > 1 for term in terms]
    return Dictionary(
        Features(
            straight, bent, centres, widths, tuple(terms), np.array([*waves]) if waves else None
        ),
        tuple(sorted(candidates, key=lambda candidate: len(candidate.indices))),
        np.r_[curved, np.ones(len(widths) + len(waves), bool)],
    )


def of_columns(count: int, components: int) -> Dictionary:
    """The vector-valued features that open a state, before its own `components`."""
    size = (count + 1) * components
    features = CustomFeatures(np.zeros(size), np.ones(size), np.eye(size)[:-components], jnp.ravel)
    candidate = Candidate(f"{count} shared features", "Shared", np.arange(count))
    return Dictionary(features, (candidate,), np.zeros(count, bool), components)


def _expanded(
    models: Sequence[LinearModel | Waves], points: int, dim: int
) -> Iterator[LinearModel | Waves]:
    """The models, with each open number of centres replaced by a ladder."""
    ladder = {1: (6, 12, 24), 2: (12, 30, 70), 3: (20, 70)}.get(dim, (20, 56))
    for model in models:
        if isinstance(model, Radial) and model.centres is None:
            yield from (replace(model, centres=n) for n in (0, *ladder) if 20 * n <= points)
        else:
            yield model


def _terms(
    model: LinearModel | Waves, embedding: Embedding, kind: str
) -> Iterator[tuple[Factor, ...]]:
    assert not isinstance(model, Custom)
    dim = len(embedding.centre)
    degree = model.harmonics if isinstance(model, Fourier) else model.degree
    waves = range(dim) if isinstance(model, Fourier) else embedding.periodic
    axes: list[tuple[tuple[str, ...], int]] = [((kind,), axis) for axis in range(dim - len(waves))]
    axes += [(("cos", "sin"), axis) for axis in waves]
    count = getattr(model, "centres", 0)
    for total in range(degree + 1):
        for chosen in combinations_with_replacement(axes, total):
            options = [
                [(name, axis, chosen.count((names, axis))) for name in names]
                for names, axis in dict.fromkeys(chosen)
            ]
            for term in product(*options):
                count += 1
                if count > MAX_FEATURES:
                    raise InputError(
                        f"{model!r} has over {MAX_FEATURES} features in {dim} dimensions; "
                        "choose a smaller model, or an MLP."
                    )
                yield term


def _bumps(
    points: Float[np.ndarray, "points size"], count: int, seed: int
) -> tuple[Float[np.ndarray, "bumps size"], Float[np.ndarray, " bumps"]]:
    """Cluster centres, each as wide as the distance to its neighbours."""
    points = np.random.default_rng(seed).permutation(points)[: max(_CLUSTERED_POINTS, 10 * count)]
    # Positions on a pixel grid may offer fewer distinct points than centres.
    distinct = points[np.sort(np.unique(points.round(4), axis=0, return_index=True)[1])]
    with ignoring("One of the clusters is empty"):
        centres = scipy.cluster.vq.kmeans2(points, distinct[:count], iter=15, minit="matrix")[0]
    distances = np.sort(cdist(centres, centres), axis=1)[:, 1 : 1 + min(points.shape[1] + 1, 4)]
    return centres, _BUMP_WIDTH * np.maximum(distances.mean(axis=1), 1e-3)


def _custom(model: Custom, sample: Sample) -> Dictionary:
    features = CustomFeatures(sample.centre, sample.scale, np.empty((0, 0)), model.function)
    values = np.asarray(features.raw(jnp.asarray(sample.states.T)), float)
    if not np.isfinite(values).all() or not values.any():
        raise InputError(f"{model!r} gives NaN, infinite or only zero features on these data.")
    values_seen = np.abs(values).max(axis=1) > 0
    mixer = np.zeros((np.count_nonzero(values_seen), len(values)))
    mixer[:, values_seen] = whitener(values[values_seen] @ values[values_seen].T / values.shape[1])
    candidate = Candidate(repr(model), "Custom", np.arange(len(mixer)))
    return Dictionary(replace(features, mixer=mixer), (candidate,), np.zeros(len(mixer), bool))
