"""Apply stencils to the moments, which leaves G θ = b for every fold and bin of time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from jaxthermo.currents.stencils import Stencil

# A corrected Gram matrix keeps at least this share of the plain one, in every direction.
_GRAM_FLOOR = 0.1

ByBin = Float[np.ndarray, "fold bin"]
ByLag = Float[np.ndarray, "fold bin lag *item"]


class Combination(NamedTuple):
    """For each fold and bin, the best stencil that the data there support.

    Attributes:
        shares: Factors by which the sum at each (shift, lag) enters.
        weights: Number of samples behind the result; 0 where no stencil fits.
    """

    shares: dict[tuple[int, int], ByBin]
    weights: ByBin

    def __call__(
        self, sums: ByLag, *, per_time: bool = True
    ) -> Float[np.ndarray, "fold bin *item"]:
        """The mean of `sums` at lag 0; Gram matrices are not `per_time`."""
        out = np.zeros(sums.shape[:2] + sums.shape[3:])
        for (shift, lag), share in self.shares.items():
            used = np.flatnonzero(share.any(axis=0))
            first, stop = used[0], used[-1] + 1
            factor = share[:, first:stop] * (1 if per_time else lag)
            factor = factor.reshape(factor.shape + (1,) * (out.ndim - 2))
            out[:, first:stop] += factor * sums[:, first + shift : stop + shift, lag - 1]
        return out


def combine(counts: ByLag, stencils: Sequence[Stencil], shifts: bool) -> Combination:
    """Use each of `stencils` where `counts` suits it and no earlier one."""
    bins = counts.shape[1]
    weights = np.zeros(counts.shape[:2])
    shares: dict[tuple[int, int], ByBin] = {}
    for stencil in stencils if shifts else stencils[:1]:
        if max(lag for _, lag, _ in stencil.terms) > counts.shape[2]:
            continue
        terms = [((start - stencil.anchor) * shifts, lag, w) for start, lag, w in stencil.terms]
        padded = np.pad(counts, ((0, 0), (stencil.width, stencil.width), (0, 0)))
        found = [padded[:, stencil.width + shift :, lag - 1][:, :bins] for shift, lag, _ in terms]
        fewest = np.min(found, axis=0)
        # A stencil that few tracks support gives way to a later one with many more.
        better = fewest > 2 * weights
        if not better.any():
            continue
        weights[better] = fewest[better]
        for share in shares.values():
            share[better] = 0
        for (shift, lag, weight), pairs in zip(terms, found, strict=True):
            shares.setdefault((shift, lag), np.zeros(weights.shape))[better] += (
                weight / pairs[better]
            )
    return Combination({key: share for key, share in shares.items() if share.any()}, weights)


@dataclass(frozen=True, eq=False)
class Equations:
    """G θ = b, where blocks are independent problems.

    Attributes:
        weights: Number of samples behind each mean.
        plain: The pooled Gram matrix before any correction, if `gram` has been corrected.
    """

    gram: Float[np.ndarray, "fold bin block features features"]
    targets: Float[np.ndarray, "fold bin block features outputs"]
    weights: ByBin
    times: Float[np.ndarray, " bin"]
    plain: Float[np.ndarray, "features features"] | None = None

    def mixed(self, matrix: Float[np.ndarray, "outputs mixed"]) -> "Equations":
        """The equations of the outputs times `matrix`."""
        return replace(self, targets=self.targets @ matrix)

    def shared(self, metric: Float[np.ndarray, "outputs outputs"]) -> "Equations":
        """G = ⟨φₖᵀ M φₗ⟩ and b = ⟨φₖᵀ M F⟩ for vectors φₖ, each a run of features."""
        split = -1, len(metric)

        def products(gram: np.ndarray) -> np.ndarray:
            size = gram.shape[-1] // len(metric), len(metric)
            return np.einsum("...kalb,ab->...kl", gram.reshape(*gram.shape[:-2], *size * 2), metric)

        targets = self.targets.reshape(*self.targets.shape[:3], *split, len(metric))
        return replace(
            self,
            gram=products(self.gram),
            targets=np.einsum("...ab,ab->...", targets, metric)[..., None],
            plain=None if self.plain is None else products(self.plain),
        )

    def differs_only_in_targets(self, other: "Equations") -> bool:
        """Whether both are views of the same Gram matrices, so that one solve serves them."""
        return other is self or (
            self.gram.__array_interface__ == other.gram.__array_interface__
            and np.array_equal(self.weights, other.weights)
        )

    def take(self, indices: Int[np.ndarray, " taken"]) -> "Equations":
        """The equations of some features, with a corrected Gram matrix kept positive."""
        gram, size = self.gram, self.gram.shape[-1]
        if len(indices) < size:
            places = (size * indices[:, None] + indices).ravel()
            gram = gram.reshape(-1, size**2).take(places, axis=1)
            gram = gram.reshape(*self.gram.shape[:3], len(indices), len(indices))
        if self.plain is not None:
            plain = self.plain[np.ix_(indices, indices)]
            # Its float32 products are rounded by up to this share of its largest eigenvalue.
            plain = plain + 1e-7 * plain.trace() * np.eye(len(indices))
            pooled = np.tensordot(self.weights / self.weights.sum(), gram, 2)[0]
            ratios, axes = linalg.eigh(pooled, plain)
            if ratios[0] < _GRAM_FLOOR:
                gram = gram + (plain @ axes * (_GRAM_FLOOR - ratios).clip(0)) @ (plain @ axes).T
        return Equations(gram, self.targets[..., indices, :], self.weights, self.times)
