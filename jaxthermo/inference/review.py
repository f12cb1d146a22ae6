"""Gather what the reader of a Langevin fit must know."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxthermo.inference import diagnostics
from jaxthermo.inference.clock import Timeline
from jaxthermo.inference.diagnostics import Findings
from jaxthermo.inference.options import is_model
from jaxthermo.inference.orders import estimates
from jaxthermo.inference.refinement import Learned
from jaxthermo.inference.residuals import Residuals
from jaxthermo.inference.study import Study, state_chart
from jaxthermo.models.network import MLP


def doubted(
    numbers: dict[str, Any], learned: Learned, times: Timeline, dt: float
) -> dict[str, Any]:
    """Count a correction for measurement error as systematic, if corrected orders disagree.

    They would agree if the instrument only added noise and blur, as the correction assumes.
    """
    rated, order, rate = learned.rated, learned.order, numbers["rate"]
    if not (rated.evidence.probe.immune and rate.systematic > 0.05 * abs(rate.value)):
        return numbers
    evidence = replace(rated.evidence, probe=replace(rated.evidence.probe, immune=False), _cache={})
    plain = replace(rated, evidence=evidence, _dampings={})
    both = {order: learned.rates[order], order + 1: plain.rates(plain.usual_order())}
    apart = estimates(both, order, times, evidence.folds, dt=dt, origin=0)
    return numbers | {
        name: numbers[name]._replace(systematic=np.maximum(numbers[name][2], apart[name][2])[()])
        for name in ("entropy", "rate", "rate_curve")
    }


def review(
    study: Study,
    checks: Residuals,
    learned: Learned,
    numbers: dict[str, Any],
    totals: np.ndarray,
    disagree: bool,
) -> Findings:
    """Run every diagnostic; `disagree` says whether neighbouring orders surely differ."""
    base, findings = learned.base, Findings([*study.warnings], [*study.notes])
    corrected, options = base.evidence.probe.immune, base.options
    if corrected:
        findings.notes.append(_measurement_note(study, checks, learned))
    if options.measurement_error and study.stream.positions_only:
        findings.warnings.append(
            "Measurement error cannot be corrected from positions alone, and was not; if it "
            "matters, keep only every n-th frame."
        )
    if numbers["rate"].systematic > numbers["rate_by_order"][learned.order].systematic:
        findings.warnings.append(
            "The instrument does more than add noise and blur, since the corrected stencils "
            "disagree. The systematic error therefore spans the whole correction; check D against "
            "an independent calibration, and give it if it is known."
        )
    findings.add(diagnostics.judge_rate(numbers["rate"], numbers["rate_by_order"], disagree))
    warnings = findings.warnings
    warnings += checks.noise_warnings(corrected) + checks.outlier_warnings()
    if not is_model(options.diffusion):
        warnings += checks.unevenness_warnings(corrected)
    warnings += _given_diffusion(learned) + _time_scales(study, learned, numbers) + _trend(study)
    unknowns = len(base.indices("velocity")) * base.choices["velocity"].basis.size * study.dim
    warnings += diagnostics.judge_amount(study.found.steps * study.dim, unknowns, "increments")
    warnings += diagnostics.judge_gaps(study.found.steps, study.found.spanned)
    if base.evidence.abrupt.any():
        when = (study.origin + base.evidence.times[base.evidence.abrupt][0]) * study.dt
        warnings.append(
            f"At time {when:g} the paths spread from almost one point, faster than the frames can "
            "follow. The entropy of that moment has no bound and was replaced by the next "
            "frame's, so totals are lower bounds; start the fit later for a sure one."
        )
    quadratic = base.evidence.dictionary.shrinkable.any() or study.rows.shape[2] <= 20
    if len(base.evidence.times) > 1 and options.model is None and not quadratic:
        warnings.append(
            "In so many dimensions only linear fields are tried, which cannot hold the temporal "
            "score: the rate stands, but single paths' entropies need model=MLP()."
        )
    if isinstance(options.model, MLP) and options.model.schedule == "sequential":
        findings.warnings.append(
            "One network saw 80% of the paths, so their entropies are not cross-fitted: score "
            "fresh paths instead. The rate and the mean entropy come from the exact solver."
        )
    findings.add(diagnostics.fluctuation_theorem(totals))
    return findings


def _measurement_note(study: Study, checks: Residuals, learned: Learned) -> str:
    about, scale = study.stream.source.about, state_chart(study.stream, study.dt).scale
    unit = f" {about.length_unit}".rstrip() if about and learned.laws.damping is None else ""
    diffusion = np.diag(learned.base.diffusions(learned.order)[0])
    parts = [
        f"noise of sd {np.sqrt(offset) * size:.3g}{unit} in {name}"
        if offset > 0
        else f"blur like an exposure of {-3 * offset / spread:.2g} frames in {name}"
        for name, offset, size, spread in zip(
            study.names[:6], checks.offset[0], scale[-study.dim :], diffusion, strict=False
        )
    ]
    return f"Corrected for measurement error: {'; '.join(parts)}."


def _given_diffusion(learned: Learned) -> list[str]:
    base = learned.base
    if base.diffusion is None:
        return []
    seen = base.diffusion_share * base.evidence.spread(learned.order)
    ratios = np.einsum("rii->ri", seen) / np.diag(base.diffusion)
    off = np.abs(ratios[0] - 1) - 4 * base.evidence.folds.stderr(ratios)
    if off.max() < 0.2:
        return []
    return [
        f"The data show {ratios[0, off.argmax()]:.3g} times the given diffusion. Check its units "
        "and that it is D, not 2D; or leave it unset."
    ]


def _time_scales(study: Study, learned: Learned, numbers: dict[str, Any]) -> list[str]:
    """Compare how fast the noise explores the data's spread with a frame, and with the record."""
    base, noisy = learned.base, slice(-study.dim, None)
    periodic = study.sample().frequencies[noisy] > 0
    # An angle decorrelates once it has spread by about a radian.
    spread = np.atleast_2d(np.cov(base.states[:, noisy].T.astype(float)))
    spread = np.where(periodic[:, None] | periodic, np.eye(study.dim), spread)
    pace = np.linalg.eigvals(np.linalg.pinv(spread) @ base.diffusions(learned.order)[0]).real
    texts = []
    if pace.max() > 0.6:
        texts.append(
            "The sampling is too coarse: some direction relaxes within about a frame, so "
            "dissipation on that time scale is missed and D is too low. Sample faster."
        )
    explored = pace.min() * study.found.steps
    if base.evidence.folds.adjoin and explored < 20:
        texts.append(
            f"There is too little data for a steady state: the record spans about {explored:.0f} "
            "relaxation times, or the motion is not confined. The error is rough; record longer."
        )
    return texts


def _trend(study: Study) -> list[str]:
    """Say if paths that were pooled as a steady state differ between their two halves."""
    if not study.pooled or len(study.rows) < 200:
        return []
    z, plain = study.rows[:, 0].astype(float), study.sample().frequencies == 0
    seen = ~np.isnan(z[:, 0]) & ~np.isnan(z[:, -1])
    z = z[seen][np.argsort(study.row_starts[seen], kind="stable")][:, plain]
    if len(z) < 200 or not z.size or study.found.firsts.max() > study.origin + 16:
        return []
    z = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-300)
    blocks = np.stack([part.mean(axis=0) for part in np.array_split(np.c_[z, z * z], 16)])
    early, late = blocks[:8], blocks[8:]
    # Scatter between neighbouring blocks measures the error without the trend itself.
    error = np.sqrt(np.median(np.diff(blocks, axis=0) ** 2, axis=0) / 4)
    shift = np.abs(late.mean(axis=0) - early.mean(axis=0))
    if not (shift > np.maximum(8 * error, 0.5)).any():
        return []
    return [
        "The data were treated as a steady state, but their distribution shifts along the record. "
        "Nothing was detrended; remove drift of the instrument, or fit repeats with "
        "stationary=False."
    ]
