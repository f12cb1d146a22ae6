"""Checks that need no oracle, each a sentence that says what to do."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxthermo.inference.results import Estimate


class Findings(NamedTuple):
    """Sentences for a fit's `warnings` and `notes`."""

    warnings: list[str]
    notes: list[str]

    def add(self, other: "Findings") -> None:
        """Append another check's sentences."""
        self.warnings.extend(other.warnings)
        self.notes.extend(other.notes)


def judge_rate(rate: Estimate, by_order: Mapping[int, Estimate], disagree: bool) -> Findings:
    """Say whether the time step limits the result, and whether it differs from zero."""
    findings = Findings([], [])
    if disagree and rate.systematic > max(1.5 * rate.stderr, 0.03 * abs(rate.value)):
        listed = ", ".join(f"{estimate.value:.3g} at order {p}" for p, estimate in by_order.items())
        findings.warnings.append(
            f"The sampling is too coarse for the stencils to agree (rate {listed}): their spread "
            "exceeds the statistical error. Quote the systematic error too, or sample faster."
        )
    if len(by_order) == 1:
        findings.warnings.append(
            "Only one stencil suits these paths, so the time step's error is unknown and the "
            "systematic error of 0 means nothing. Record longer runs of consecutive frames."
        )
    if abs(rate.value) <= 2 * rate.stderr:
        findings.notes.append(
            "The rate is zero within two standard errors: these data do not show dissipation, and "
            "the entropies of single paths are mostly the fit's noise."
        )
    elif rate.value < -4 * rate.stderr:
        findings.warnings.append(
            "The rate is negative beyond its error, which no true rate is: the tracks are not "
            "independent, or a few extreme points rule the fit. Try a smaller model."
        )
    return findings


def judge_amount(samples: float, unknowns: int, what: str) -> list[str]:
    """Say if there is too little data for the error bar to be trusted."""
    if samples >= max(500, 20 * unknowns):
        return []
    return [
        f"There is too little data: {samples:,.0f} {what} for {unknowns:,} unknowns. The error "
        "bar is itself rough; record more, or use fewer coordinates or states."
    ]


def judge_gaps(watched: float, spanned: float) -> list[str]:
    """Say if gaps take a noticeable part out of the single paths' entropy."""
    if watched >= 0.95 * spanned:
        return []
    return [
        f"Gaps hide {1 - watched / spanned:.0%} of the record. The rate and the mean entropy "
        "allow for that, but each single path's entropy counts only the steps that were seen."
    ]


def fluctuation_theorem(entropies: np.ndarray) -> Findings:
    """Compare ⟨exp(−σ)⟩ with 1, if enough paths were seen to include the rare ones that rule it."""
    count, exponents = len(entropies), np.sort(-entropies)
    tail = exponents[-int(np.sqrt(count)) - 1 :]
    needed = max(2 * abs(entropies.mean()), entropies.var())
    # Hill's index of the tail; above ½, the variance of exp(−σ) is infinite.
    if count < 100 or needed > np.log(count / 30) or np.mean(tail[1:] - tail[0]) > 0.5:
        text = "too few paths to tell, since rare paths with negative entropy rule ⟨exp(−σ)⟩"
        return Findings([], [f"Integral fluctuation theorem: {text}."])
    weights = np.exp(exponents)
    mean, error = weights.mean(), weights.std() / np.sqrt(count)
    text = f"⟨exp(−σ)⟩ = {mean:.3f} ± {error:.2g}"
    if abs(mean - 1) <= 4 * error + 0.1:
        return Findings([], [f"Integral fluctuation theorem: holds, with {text}."])
    return Findings(
        [
            f"The integral fluctuation theorem fails: {text}, not 1. Single paths' entropies are "
            "not reliable; record more paths, sample faster, or try a richer model."
        ],
        [],
    )
