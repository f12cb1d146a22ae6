"""Checks of the rate and of the paths' entropies, for every kind of motion."""

import numpy as np
from jaxtyping import Float

from jaxthermo.checks.base import Sentences, note, warning
from jaxthermo.estimators.errors import TIME_STEP
from jaxthermo.estimators.result import Result


@warning("reader")
def from_the_reader(fit: Result) -> Sentences:
    yield from fit.record.warnings


@warning("orders-disagree", explains=["fluctuation-theorem"])
def orders_disagree(fit: Result) -> Sentences:
    rate, by_order = fit.estimates.rate, fit.estimates.rate_by_order
    step = fit.estimates.error_budget.get(TIME_STEP, 0)
    if fit.estimates.disagree and step > max(1.5 * rate.stderr, 0.03 * abs(rate.value)):
        listed = ", ".join(f"{estimate.value:.3g} at order {p}" for p, estimate in by_order.items())
        yield (
            f"The sampling is too coarse for the stencils to agree (rate {listed}): their spread "
            "exceeds the statistical error. Quote the systematic error too, or sample faster."
        )


@warning("one-order")
def one_order(fit: Result) -> Sentences:
    if len(fit.estimates.rate_by_order) == 1:
        yield (
            "Only one stencil suits these paths, so the time step's error is unknown and the "
            "systematic error of 0 means nothing. Record longer runs of consecutive frames."
        )


@warning("negative-rate")
def negative_rate(fit: Result) -> Sentences:
    if fit.estimates.rate.value < -4 * fit.estimates.rate.stderr:
        yield (
            "The rate is negative beyond its error, which no true rate is: the tracks are not "
            "independent, or a few extreme points rule the fit. Try a smaller model."
        )


@note
def true_times(fit: Result) -> Sentences:
    if fit.record.spacing.uneven and fit.paths.substeps > 1:
        yield "The fit follows each point's own time, and its dt is their mean step."


@warning(
    "uneven-times",
    explains=["gaps", "huge-steps", "noise-dominates", "noisy-accelerations", "uncorrected-noise"],
)
def uneven_times(fit: Result) -> Sentences:
    if fit.record.spacing.uneven and fit.paths.substeps == 1:
        yield (
            f"The times are uneven, and each point was moved to the nearest multiple of their mean "
            f"step, {fit.record.unit:.4g}. That is harmless only if little relaxes in such a step, "
            "and without inertia. Single paths lose the steps next to an empty frame; sample "
            "evenly if you can."
        )


@warning("gaps")
def gaps(fit: Result) -> Sentences:
    if fit.paths.watched < 0.95 * fit.paths.spanned:
        yield (
            f"Gaps hide {1 - fit.paths.watched / fit.paths.spanned:.0%} of the record. The rate "
            "and the mean entropy allow for that, but each single path's entropy counts only the "
            "steps that were seen."
        )


@warning("fluctuation-theorem")
def theorem_fails(fit: Result) -> Sentences:
    entropies, seen = fit.by_track.entropies, ""
    if (found := _exponential_mean(entropies)) and abs(found[0] - 1) > found[1]:
        seen = f"{found[2]}, not 1"
    # The theorem gives a path the chance exp(−a), at most, to lie below −a.
    elif len(entropies) >= 100 and (share := np.mean(entropies < -10)) > 0.03:
        seen = f"{share:.0%} of the paths lie below −10 k_B"
    if seen:
        yield (
            f"The integral fluctuation theorem fails: {seen}. Single paths' entropies are not "
            "reliable; record more paths, sample faster, or try a richer model."
        )


@note
def theorem_verdict(fit: Result) -> Sentences:
    if any(theorem_fails.find(fit)):
        return
    if found := _exponential_mean(fit.by_track.entropies):
        yield f"Integral fluctuation theorem: holds, with {found[2]}."
    elif len(fit.by_track.entropies):
        yield (
            "Integral fluctuation theorem: too few paths to tell, since rare paths with negative "
            "entropy rule ⟨exp(−σ)⟩."
        )


def _exponential_mean(entropies: Float[np.ndarray, " tracks"]) -> tuple[float, float, str] | None:
    """⟨exp(−σ)⟩, how far it may be from 1, and in words; if the rare paths that rule it are in."""
    count = len(entropies)
    if count < 100 or max(2 * abs(entropies.mean()), entropies.var()) > np.log(count / 30):
        return None
    rare = int(np.sqrt(count))
    tail = np.partition(entropies, rare)[: rare + 1]
    # Hill's index of the tail; above ½, the variance of exp(−σ) is infinite.
    if np.mean(tail[-1] - tail[:-1]) > 0.5:
        return None
    weights = np.exp(-entropies)
    mean, error = weights.mean(), weights.std() / np.sqrt(count)
    return mean, 4 * error + 0.1, f"⟨exp(−σ)⟩ = {mean:.3f} ± {error:.2g}"


def too_little_data(samples: float, unknowns: int, what: str) -> Sentences:
    """Say if there is too little data for the error bar to be trusted."""
    if samples < max(50, 10 * unknowns):
        yield (
            f"There is too little data: {samples:,.0f} {what} for {unknowns:,} unknowns. The error "
            "bar is itself rough; record more, or use fewer coordinates or states."
        )


OF_THE_RATE = (true_times, uneven_times, orders_disagree, one_order, negative_rate)
OF_THE_PATHS = (theorem_fails, theorem_verdict)
