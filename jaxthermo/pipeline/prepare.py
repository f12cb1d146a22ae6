"""The part of preparing that all kinds of motion share: is there an ensemble to follow in time?"""

from jaxthermo.data.layout import has_ensemble
from jaxthermo.pipeline.values import ByTrack


def steady_by_design(
    counts: ByTrack, firsts: ByTrack, lasts: ByTrack, stationary: bool | None, clock: str | None
) -> tuple[bool, tuple[str, ...]]:
    """Whether all time must be pooled, and a note with the reason if the user did not ask."""
    if stationary is not None:
        return stationary, ()
    if not has_ensemble(counts):
        reason = "Too few comparable tracks to follow an ensemble, so a steady state is assumed."
        return True, (reason,)
    late = firsts > firsts.min() + 0.05 * (lasts.max() - firsts.min())
    if clock is None and late.mean() > 0.2:
        return True, (
            "Tracks start at different times, so they are pooled as a steady state; to resolve "
            "time, choose a clock (--clock absolute, or --clock track).",
        )
    return False, ()
