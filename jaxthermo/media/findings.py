"""What to know of a movie before quoting its numbers."""

from collections.abc import Iterable

import numpy as np

from jaxthermo.checks.base import Findings
from jaxthermo.media.analysis import Analysis
from jaxthermo.media.illumination import SURE, Light, change
from jaxthermo.media.pilot import Pilot
from jaxthermo.media.survey import Survey

# Of the values. Fewer at the top of the range are only the brightest.
_SATURATED = 0.005
# Of the contrast, between the halves of a movie.
_TREND = 0.1
# Of the variance of a step's residual. Noise is noted from the first, and rules from the second.
NOISY, _DROWNS = 0.02, 0.9
# The share of the variance that the noise renews in a frame, beyond which currents are missed.
_COARSE = 0.5
# Of the rate, as for paths.
_DISAGREE = 0.03

WARNINGS = {
    "illumination": (
        "{what}. That was undone by scaling each frame, which also removes any true change of the "
        "whole field; if there is one, give mend=False (--no-mend)."
    ),
    "clipped": (
        "The camera seems saturated: {share:.1%} of the values sit at the highest one. The rate "
        "misses what happens there; mask those pixels, or record with less light."
    ),
    "no-local-law": (
        "No local law without memory fits these frames well, as in a short and noisy movie. The "
        "rate is that of pairs of frames as they were recorded, and so a lower bound; the formula "
        "and D are rough. Film for longer, or with more light."
    ),
    "trend": (
        "The movie is not steady, since its mean or its contrast drifts. The rate is then the mean "
        "heat of its currents, and lacks the change of the system's own entropy; cut off the "
        "transient."
    ),
    "noise-dominates": (
        "The camera's noise makes {share:.0%} of the steps' variance. It fakes no dissipation, but "
        "D and the size of the rate are rough; bin pixels, or average frames."
    ),
    "fast-relaxation": (
        "The medium changes too much from frame to frame, so quicker currents are missed. Take the "
        "rate as a lower bound, and film faster."
    ),
    "orders-disagree": (
        "The rate changes with the order of the stencil, since the medium relaxes within a few "
        "frames. Quote the systematic error too, or film faster."
    ),
}


def gathered(doubts: Iterable[tuple[str, str]], notes: Iterable[str]) -> Findings:
    """From the code and the text of each warning."""
    codes, texts = zip(*doubts, strict=True) if (doubts := list(doubts)) else ((), ())
    return Findings(texts, codes, tuple(notes))


def of_the_camera(seen: Survey, light: Light) -> list[tuple[str, str]]:
    parts = [f"bleaches by {light.bleaching.max():.0%}"] * bool(light.bleaching.any())
    parts += [f"flickers by {light.flicker.max():.2%} rms"] * bool(light.flicker.any())
    found = [_said("illumination", what=f"The movie {' and '.join(parts)}")] * bool(parts)
    return found + [_said("clipped", share=seen.saturated.max())] * bool(
        seen.saturated.max() > _SATURATED
    )


def of_a_medium(seen: Survey, pilot: Pilot, found: Analysis) -> Findings:
    """`seen` is of the frames with their light undone. Each cause hides those after it."""
    share, (value, _, gap) = pilot.noise_share, found.by_order[found.order]
    contrasts = (
        np.nanmean(seen.contrasts, axis=0)
        if pilot.film.mask.sum() > 1
        else np.full(pilot.film.count, np.inf)
    )
    plain = [own for own in found.heats if own.forces.equations.filter is None]
    coarse = any(
        (own.diffusion.diagonal() > _COARSE * contrasts[list(own.forces.equations.outputs)]).any()
        for own in plain
    )
    doubts = {
        "no-local-law": found.is_bound,
        "trend": _drifts(seen),
        "noise-dominates": share > _DROWNS,
        "fast-relaxation": coarse,
        "orders-disagree": found.disagree and gap > _DISAGREE * abs(value),
    }
    said = [_said(code, share=share) for code, holds in doubts.items() if holds]
    return gathered(said[:1], _notes(pilot, found))


def _notes(pilot: Pilot, found: Analysis) -> Iterable[str]:
    film, heats, share = pilot.film, found.heats, pilot.noise_share
    yield f"The movie was fitted as a medium of {film.mask.sum():,} sites with one local law."
    if varied := [own.forces.block for own in heats if own.forces.block != film.grid]:
        where = (
            "site by site"
            if max(block := min(varied)) == 1
            else f"in blocks of {' × '.join(map(str, block))} sites"
        )
        yield f"That law varies in space, and was solved {where}. The formula is its mean."
    if film.background is not None:
        yield "A pattern that stands still was taken for the background, and subtracted."
    if found.is_bound:
        return
    if share > NOISY:
        yield f"Pixel noise makes {share:.0%} of the steps' variance, and was corrected for."
    for equations in (own.equations for own in pilot.groups if own.equations.filter is not None):
        which = f" of channel {', '.join(str(n + 1) for n in equations.outputs)}" * (film.count > 1)
        if pilot.spectra.is_conserved(equations.outputs[0]):
            yield f"The field{which} is conserved: its noise is a divergence, and was whitened."
        else:
            yield f"The noise{which} is correlated in space, as after a blur, and was whitened."
        if equations.kept < 0.9:
            yield f"Only {equations.kept:.0%} of its modes show that noise; the rate counts those."


def _said(code: str, **facts: object) -> tuple[str, str]:
    return code, WARNINGS[code].format(**facts)


def _drifts(seen: Survey) -> bool:
    whole = np.isfinite(seen.contrasts).all(axis=1)
    contrasts = np.sqrt(seen.contrasts[whole].clip(0))
    found = (change(own) for own in (seen.means[whole], contrasts))
    return any(
        ((abs(errors) > SURE) & (abs(shift) > _TREND * contrasts.mean(axis=0))).any()
        for shift, errors in found
    )
