"""Search among the shapes of a protocol, and weigh them by their evidence."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxthermo.protocols.evidence import Design, Protocol, posterior, tuned
from jaxthermo.protocols.prior import FIXED, Shape, break_curves

# This bounds the search's time; the evidence stops it sooner.
_MOST_BREAKS = 12
_BREAK_SIZES = np.geomspace(1, 1e6, 7)


def search(design: Design) -> list[Protocol]:
    """The constant fit, and the best with a curve, with breaks, and with both."""
    still, smooth = tuned(design, Shape()), tuned(design, Shape(smooth=True))
    found = [still, smooth, _with_breaks(design, still)]
    # A curve hides the breaks that it has half absorbed, so they are found without it.
    if breaks := found[2].shape.breaks:
        found.append(tuned(design, Shape(True, breaks), found[2]))
    return list({protocol.shape: protocol for protocol in found}.values())


def likeliest(fits: Iterable[Protocol]) -> Protocol:
    return max(fits, key=lambda fit: fit.evidence)


def by_evidence(evidences: Sequence[float]) -> Float[np.ndarray, " fits"]:
    """Each fit's share in their average; none for those that would hardly count."""
    shares = special.softmax(evidences)
    shares *= shares > 0.15 * shares.max()
    return shares / shares.sum()


def change(fits: Sequence[Protocol]) -> float:
    """The log odds that the coefficients change in time."""
    still = max(fit.evidence for fit in fits if fit.shape == Shape())
    return max(fit.evidence for fit in fits if fit.shape != Shape()) - still


def any_of(odds: Sequence[float]) -> float:
    """The log odds that some of several fits change, if one or more may do so."""
    return float(np.logaddexp(0, np.array(odds) - np.log(len(odds))).sum())


def described(name: str, breaks: Iterable[Sequence[int]]) -> str:
    """Several fits in words. Their breaks count as one where they nearly coincide."""
    steps = np.unique([step for own in breaks for step in own])
    count = int(np.sum(np.diff(steps, prepend=-9) > 3))
    return name + f", {count} break{'s' * (count > 1)} in time" * bool(count)


def _with_breaks(design: Design, plain: Protocol) -> Protocol:
    """Add the likeliest break while that raises the evidence, looking two ahead for a pulse."""

    def extended(fit: Protocol) -> Protocol:
        gains = _break_gains(design, fit)
        breaks = tuple(sorted((*fit.shape.breaks, int(gains.argmax()) + 1)))
        return tuned(design, fit.shape._replace(breaks=breaks), fit) if gains.max() > 1 else fit

    best = latest = plain
    for _ in range(_MOST_BREAKS):
        before, latest = latest, extended(latest)
        best = likeliest([best, latest])
        if latest is before or len(latest.shape.breaks) >= len(best.shape.breaks) + 2:
            break
    return best


def _break_gains(design: Design, protocol: Protocol) -> Float[np.ndarray, " breaks"]:
    """How much one more break would add to the evidence, before each step but the first."""
    likelihood = design.likelihood(protocol.coefficients)
    terms, prior, steps = protocol.terms, np.sqrt(protocol.variances), design.slices.shape[1]
    mean, root, _ = posterior(terms.normal(design.slices, likelihood), protocol.variances)
    moving = np.flatnonzero(design.kinds != FIXED)
    scale = np.sqrt(design.units()[moving])
    gram = likelihood.gram[:, moving] * scale[:, None]
    seen = break_curves(steps, range(1, steps)) @ design.slices.T
    known = (terms.curves @ design.slices.T).T * prior
    cross = np.tensordot(seen, gram[:, :, terms.features] * known[:, None], 1)
    explained = (cross.reshape(-1, len(prior)) @ root.T).reshape(cross.shape)
    own = np.tensordot(seen**2, gram[:, :, moving] * scale, 1) - explained @ explained.mT
    levels, axes = np.linalg.eigh(own)
    left = seen @ likelihood.targets[:, moving] * scale - cross @ mean
    signal = np.einsum("bi,bij->bj", left, axes) ** 2
    sizes = _BREAK_SIZES[:, None, None]
    spread = 1 + sizes * levels.clip(0)
    gains = (sizes * signal / spread - np.log(spread)).sum(axis=2).max(axis=0) / 2
    gains[np.array(protocol.shape.breaks, int) - 1] = 0
    return gains
