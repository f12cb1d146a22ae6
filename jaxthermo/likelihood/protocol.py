"""Coefficients that follow an unknown protocol, under a prior that the data choose.

Each is a constant, a trend, a smooth curve and a few sudden steps. The sizes of those parts, and
the curve's time scale, maximise the evidence: the likelihood with the coefficients integrated out,
which equals the score of each datum predicted from those before it. A part that the data do not
need thus fades, instead of being switched off.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, special
from scipy.linalg import lapack

from jaxthermo.likelihood.clock import Shares

# Kinds of feature: a constant, a linear one, a curved one, a mixture of the others whose
# strength may change, and one whose coefficient does not.
OFFSET, SLOPE, CURVED, SCALED, FIXED = range(5)
_STATIC, _TREND, _SMOOTH, _STEP = range(4)
# Variances are in units of the variance with which the data fix a constant coefficient.
_FLAT = 1e8
_LOG_SIZES = (-7.0, 16.0)
_MOST_TERMS = {OFFSET: 240, SLOPE: 120, CURVED: 180, SCALED: 48}
_MOST_WAVES = {OFFSET: 64, SLOPE: 48, CURVED: 24, SCALED: 48}
_MOST_BREAKS = 12
# What tuning a curve's knobs would gain by chance.
_CURVE_PRICE = 2.5

ByTerm = Float[np.ndarray, " terms"]
Coefficients = Float[np.ndarray, "step features"]
# The log of each part's size for each kind of feature; then the curve's pace and its smoothness.
Knobs = Float[np.ndarray, " 18"]


class Quadratic(NamedTuple):
    """A log likelihood, `constant` + Σ θ·targets − ½ θ·gram·θ over the slices."""

    gram: Float[np.ndarray, "*set slice features features"]
    targets: Float[np.ndarray, "*set slice features"]
    constant: float = 0.0


class Design(NamedTuple):
    """What is fitted: features of some `kinds`, each with its prior `weights`.

    Attributes:
        slices: How the slices of the data see the steps of the model.
        expand: The likelihood near some coefficients on the slices.
        rounds: How often it must be expanded again; once if it is quadratic.
    """

    kinds: Int[np.ndarray, " features"]
    weights: Float[np.ndarray, " features"]
    slices: Shares
    expand: Callable[[Float[np.ndarray, "slice features"]], Quadratic]
    rounds: int = 1


class Terms(NamedTuple):
    """Each term is a feature times a function of time, with a Gaussian prior.

    Attributes:
        parts: Which of the knobs sizes it.
        paces: How many half waves its function has.
        units: Its prior variance at size 1.
    """

    features: Int[np.ndarray, " terms"]
    curves: Float[np.ndarray, "terms step"]
    parts: Int[np.ndarray, " terms"]
    paces: ByTerm
    units: ByTerm

    def take(self, kept: np.ndarray) -> "Terms":
        return Terms(*(part[kept] for part in self))

    def normal(
        self, slices: Shares, likelihood: Quadratic
    ) -> tuple[Float[np.ndarray, "terms terms"], ByTerm]:
        """The likelihood's curvature, and its slope at zero."""
        seen, curvature = self.curves @ slices.T, np.empty((len(self.parts),) * 2)
        for feature in np.unique(self.features):
            rows = self.features == feature
            curvature[rows] = seen[rows] @ (seen.T * likelihood.gram[:, feature, self.features])
        return curvature, (seen * likelihood.targets.T[self.features]).sum(axis=1)

    def summed(self, values: Float[np.ndarray, "*set terms"], features: int) -> Coefficients:
        """The coefficients that these values of the terms make."""
        return self.curves.T @ (values[..., None] * np.eye(features)[self.features])


class Shape(NamedTuple):
    """Whether a protocol has a trend and a curve, and the steps before which it breaks."""

    smooth: bool = False
    breaks: tuple[int, ...] = ()


class Protocol(NamedTuple):
    """A fit. Its `evidence` is a log, less the price of finding its shape."""

    terms: Terms
    knobs: Knobs
    shape: Shape
    coefficients: Coefficients
    evidence: float

    def variances(self) -> ByTerm:
        """Of the prior."""
        return self.terms.units * np.exp(_log_sizes(self.terms, self.knobs)[0])


def search(design: Design) -> list[Protocol]:
    """The constant fit, and the best with a curve, with breaks, and with both."""
    still, smooth = tuned(design, Shape()), tuned(design, Shape(smooth=True))
    found = [still, smooth, _with_breaks(design, still)]
    if smooth.evidence > still.evidence:
        found.append(_with_breaks(design, smooth))
    # A curve hides the breaks that it has half absorbed, so those found without it are tried too.
    if breaks := found[2].shape.breaks:
        found.append(tuned(design, Shape(True, breaks), found[2]))
    return list({protocol.shape: protocol for protocol in found}.values())


def weights(fits: Sequence[Protocol]) -> Float[np.ndarray, " fits"]:
    """Each fit's share in their average; none for those that would hardly count."""
    shares = special.softmax([fit.evidence for fit in fits])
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
        best = max(best, latest, key=lambda protocol: protocol.evidence)
        if latest is before or len(latest.shape.breaks) >= len(best.shape.breaks) + 2:
            break
    # An early break was placed without the later ones, and may now be elsewhere or needless.
    for at in best.shape.breaks if len(best.shape.breaks) > 1 else ():
        rest = tuple(other for other in best.shape.breaks if other != at)
        without = tuned(design, best.shape._replace(breaks=rest), best)
        best = max(best, without, extended(without), key=lambda protocol: protocol.evidence)
    return best


def _first_guess(design: Design) -> Coefficients:
    return np.zeros((design.slices.shape[1], len(design.kinds)))


def _units(design: Design, likelihood: Quadratic) -> Float[np.ndarray, " features"]:
    return design.weights / np.einsum("tii->i", likelihood.gram)[design.kinds == OFFSET].mean()


def _step_curves(steps: int, breaks: Sequence[int]) -> Float[np.ndarray, "breaks step"]:
    after = np.arange(steps) >= np.array(breaks, int)[:, None]
    return 2 * (after - after.mean(axis=1, keepdims=True))


def _terms(design: Design, shape: Shape, likelihood: Quadratic) -> Terms:
    """A shape that is not smooth still has the slowest waves, for the generous prior."""
    steps, units, rows = design.slices.shape[1], _units(design, likelihood), []
    s = (np.arange(steps) + 0.5) / steps
    for feature, kind in enumerate(design.kinds):
        unit = units[feature] * (1 if kind == CURVED else _FLAT)
        rows += [(feature, np.ones(steps), kind % FIXED, 0, unit)] * bool(kind != SCALED)
        if kind == FIXED:
            continue
        most = _MOST_TERMS[kind] // np.count_nonzero(design.kinds == kind)
        # Cosines are flat at both ends, which a line and a parabola make up for.
        curves = [(3**0.5 * (2 * s - 1), _TREND, 1), (5**0.5 * (6 * s * (s - 1) + 1), _SMOOTH, 2)]
        waves = range(1, min(most, _MOST_WAVES[kind] if shape.smooth else 4, steps - 1) + 1)
        curves += [(2**0.5 * np.cos(np.pi * n * s), _SMOOTH, n) for n in waves]
        curves *= bool(shape.smooth or kind < CURVED)
        curves += [(curve, _STEP, np.inf) for curve in _step_curves(steps, shape.breaks)]
        rows += [(feature, c, 4 * part + kind, pace, units[feature]) for c, part, pace in curves]
    return Terms(*map(np.array, zip(*rows, strict=True)))


def _log_sizes(terms: Terms, knobs: Knobs) -> tuple[ByTerm, Float[np.ndarray, "terms knobs"]]:
    """Each term's, and their derivatives by the knobs."""
    smooth, flat = terms.parts // 4 == _SMOOTH, terms.parts < CURVED
    beyond = np.log(np.where(smooth, terms.paces, 1)) - knobs[-2]
    fading = special.expit(knobs[-1] * beyond) * smooth
    slopes = np.c_[np.eye(16)[terms.parts] * ~flat[:, None], knobs[-1] * fading, -beyond * fading]
    return slopes[:, :16] @ knobs[:16] - np.logaddexp(0, knobs[-1] * beyond) * smooth, slopes


def _posterior(
    curvature: Float[np.ndarray, "terms terms"], slope: ByTerm, roots: ByTerm
) -> tuple[Float[np.ndarray, "terms terms"], ByTerm, float]:
    """In units of the prior: the inverse root of the precision, and the mean; then the evidence."""
    precision = roots[:, None] * curvature * roots + np.eye(len(roots))
    lower, failed = lapack.dpotrf(precision, lower=True)
    if failed:
        # Gram matrices that were corrected for noise need not be positive.
        levels, axes = np.linalg.eigh(precision)
        lower = np.linalg.cholesky(axes * np.maximum(abs(levels), 1) @ axes.T)
    inverse = lapack.dtrtri(lower, lower=True)[0]
    whitened = inverse @ (roots * slope)
    return inverse, whitened @ inverse, whitened @ whitened / 2 - np.log(np.diag(lower)).sum()


def tuned(design: Design, shape: Shape, like: Protocol | None = None) -> Protocol:
    """The fit of one shape. Its search starts from a fit that it is `like`."""
    guess = _first_guess(design)
    knobs = np.r_[np.full(16, 2.0), 1.5, 4.0]
    if like is not None:
        # The evidence is flat in a size near zero, so a search from there would not move.
        knobs = np.r_[like.knobs[:16].clip(0), like.knobs[16:]]
        guess = like.coefficients if like.coefficients.shape == guess.shape else guess
    steps = design.slices.shape[1]
    terms = _terms(design, shape, design.expand(design.slices @ _first_guess(design)))
    bounds = [_LOG_SIZES] * 16 + [(0.0, np.log(_MOST_WAVES[OFFSET])), (2.0, 8.0)]
    if not shape.smooth:
        bounds[4 * _TREND : 4 * _STEP] = [(_LOG_SIZES[0],) * 2] * 8

    def loss(knobs: Knobs, *normal: np.ndarray) -> tuple[float, Knobs]:
        sizes, slopes = _log_sizes(terms, knobs)
        inverse, mean, evidence = _posterior(*normal, np.sqrt(terms.units * np.exp(sizes)))
        return -evidence, (1 - mean**2 - np.einsum("ij,ij->j", inverse, inverse)) @ slopes / 2

    for _ in range(design.rounds):
        likelihood = design.expand(design.slices @ guess)
        normal = terms.normal(design.slices, likelihood)
        settings = {"maxiter": 40, "gtol": 0.02, "ftol": 1e-13}
        knobs = optimize.minimize(
            loss, knobs, normal, "L-BFGS-B", True, bounds=bounds, options=settings
        ).x
        roots = np.sqrt(terms.units * np.exp(_log_sizes(terms, knobs)[0]))
        _, mean, evidence = _posterior(*normal, roots)
        change = terms.summed(roots * mean, len(design.kinds)) - guess
        # Far from where it was expanded, a likelihood that is not quadratic may overshoot.
        guess = guess + (change if design.rounds == 1 else change / max(change.max() / 1.5, 1))
        if np.abs(change).max() < 0.1:
            break
    price = len(shape.breaks) * np.log(steps) + shape.smooth * _CURVE_PRICE
    return Protocol(terms, knobs, shape, guess, evidence + likelihood.constant - price)


def _break_gains(design: Design, protocol: Protocol) -> Float[np.ndarray, " breaks"]:
    """How much one more break would add to the evidence, before each step but the first."""
    likelihood = design.expand(design.slices @ protocol.coefficients)
    terms, roots, steps = protocol.terms, np.sqrt(protocol.variances()), design.slices.shape[1]
    inverse, mean, _ = _posterior(*terms.normal(design.slices, likelihood), roots)
    moving = np.flatnonzero(design.kinds != FIXED)
    scale = np.sqrt(_units(design, likelihood)[moving])
    gram = likelihood.gram[:, moving] * scale[:, None]
    seen = _step_curves(steps, range(1, steps)) @ design.slices.T
    known = (terms.curves @ design.slices.T).T * roots
    cross = np.tensordot(seen, gram[:, :, terms.features] * known[:, None], 1)
    explained = (cross.reshape(-1, len(roots)) @ inverse.T).reshape(cross.shape)
    own = np.tensordot(seen**2, gram[:, :, moving] * scale, 1) - explained @ explained.mT
    levels, axes = np.linalg.eigh(own)
    left = seen @ likelihood.targets[:, moving] * scale - cross @ mean
    signal = np.einsum("bi,bij->bj", left, axes) ** 2
    sizes = np.geomspace(1, 1e6, 7)[:, None, None]
    spread = 1 + sizes * levels.clip(0)
    gains = (sizes * signal / spread - np.log(spread)).sum(axis=2).max(axis=0) / 2
    gains[np.array(protocol.shape.breaks, int) - 1] = 0
    return gains


def _widened(protocol: Protocol) -> ByTerm:
    """The prior's variances, with room for slow change that the data barely show."""
    _, _, parts, paces, units = protocol.terms
    slopes = max(np.count_nonzero(parts == SLOPE), 1)
    room = np.select([parts % 4 == OFFSET, parts % 4 == SLOPE], [3.0, 1 / slopes])
    return protocol.variances() + units * room / (1 + (paces / 3) ** 4)


def _thinned(design: Design, protocol: Protocol) -> ByTerm:
    """The prior's variances, with each linear constant's set by its own evidence.

    Most coordinates of a large system do not act on one another.
    """
    terms, variances = protocol.terms, protocol.variances()
    normal = terms.normal(design.slices, design.expand(design.slices @ protocol.coefficients))
    inverse, mean, _ = _posterior(*normal, np.sqrt(variances))
    excess = np.maximum(mean**2 - np.einsum("ij,ij->j", inverse, inverse), 0)
    return variances * np.where(terms.parts < CURVED, excess, 1)


def solved(
    design: Design, protocol: Protocol, slices: Shares, likelihoods: Quadratic, *, generous: bool
) -> Float[np.ndarray, "set step features"]:
    """The coefficients for each set of data, under one prior.

    The entropy is a square of them, and so would feel any shrinking. The `generous` fit therefore
    also gives back the prior's pull, which leaves a bias of second order.
    """
    variances = _widened(protocol) if generous else _thinned(design, protocol)
    kept = (variances > 0.003 * protocol.terms.units) | (protocol.terms.parts < CURVED)
    terms, roots, values = protocol.terms.take(kept), np.sqrt(variances[kept]), []
    for likelihood in map(Quadratic, *likelihoods[:2]):
        inverse, mean, _ = _posterior(*terms.normal(slices, likelihood), roots)
        values.append(roots * (mean + generous * (inverse @ mean) @ inverse))
    return terms.summed(np.array(values), likelihoods.targets.shape[-1])
