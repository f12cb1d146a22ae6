"""Name what the residuals show, and what was done about it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxthermo.checks.base import Check, Sentences, note, warning
from jaxthermo.checks.symptoms import IN_THE_DIFFUSION, IN_THE_RESIDUALS, IN_THE_RESULT
from jaxthermo.cleaning.borders import roundest
from jaxthermo.estimators.result import LangevinResult, Result
from jaxthermo.misfits.curvature import CURVATURE
from jaxthermo.misfits.neighbours import INTERACTIONS
from jaxthermo.misfits.periodic import PERIODIC
from jaxthermo.misfits.steps import CLIPPING, CUT_TAIL, DROPPED, JOINS
from jaxthermo.misfits.tracks import UNLIKE
from jaxthermo.records.continuous import LATE_CHANNEL, SMOOTHING

_COVERED = "The systematic errors of D and of the rate cover that"
# What a law that is not the same everywhere, or always, also looks like.
_OF_THE_LAW = (*IN_THE_DIFFUSION, "memory", "jitter", "slow-response", "hidden-states")

Wording = Callable[[Any, Mapping[str, Any]], str]


def _names(cause: str, code: str, explains: Sequence[str]) -> Callable[[Wording], Check]:
    """Make the wording of a misfit's facts into its warning."""

    def check(wording: Wording) -> Check:
        def find(fit: Result) -> Sentences:
            if found := fit.record.misfits.get(cause):
                yield wording(fit, found.facts)

        return Check(find, code, tuple(explains))

    return check


def _with_missed(fit: Result, cause: str) -> str:
    return f"{fit.estimates.rate.value + fit.record.misfits[cause].missed / fit.record.unit:.3g}"


@_names(SMOOTHING, "moving-average", (*IN_THE_RESIDUALS, "huge-steps"))
def smoothed(fit: LangevinResult, facts: Mapping[str, Any]) -> str:
    width = facts["width"]
    return (
        f"The paths were smoothed by a filter, like a moving average of {width} frames. Smoothing "
        f"makes D too low and the entropy wrong. {_COVERED}; fit the unfiltered positions, or keep "
        f"one frame in {width} (--every {width})."
    )


@_names(LATE_CHANNEL, "late-channel", IN_THE_RESIDUALS)
def late_channel(fit: LangevinResult, facts: Mapping[str, Any]) -> str:
    late, early = (fit.record.names[facts[key]] for key in ("late", "early"))
    return (
        f"There is a delay between channels: {late} seems to be read later than {early}, by about "
        f"{facts['frames']:.2g} of the time between frames. That fakes dissipation. {_COVERED}; "
        "read them at the same moment, or shift one."
    )


@_names(CUT_TAIL, "missing-long-steps", ("gaps", "field-of-view", "memory", *IN_THE_DIFFUSION))
def cut_tail(fit: LangevinResult, facts: Mapping[str, Any]) -> str:
    return (
        f"Long steps are missing: none exceeds {facts['range']:.3g}, and tracks break where about "
        f"{facts['lost']:.1%} of the steps would. That is a linker's search range, which makes D "
        f"and the rate too low. {_COVERED}; link the tracks again with a longer range."
    )


@_names(
    CLIPPING,
    "clipped",
    (
        "mended",
        "gaps",
        "median-filter",
        "uneven-diffusion",
        "huge-steps",
        "model-too-smooth",
        *IN_THE_RESULT,
    ),
)
def clipped(fit: LangevinResult, facts: Mapping[str, Any]) -> str:
    names = ", ".join(np.array(fit.record.names)[facts["axes"]][:6])
    return (
        f"The record is clipped: in {facts['share']:.1%} of the frames {names} sits at the end "
        f"of its range, as a saturated detector does. {_COVERED}; record with a wider range."
    )


@_names(DROPPED, "dropped-frames", IN_THE_RESULT)
def dropped(fit: LangevinResult, facts: Mapping[str, Any]) -> str:
    many = f"about {facts['share']:.0%} of the" if facts["share"] < 0.6 else "many"
    return (
        f"Single steps are too long too often, as if {many} frames were dropped unmarked; or else "
        f"the noise has heavy tails. Dropped frames make D and the rate too high. {_COVERED}; "
        "give each frame's true time, or mark the lost ones NaN."
    )


@warning(
    "joined-runs",
    explains=(
        "mended",
        "dropped-frames",
        "periodic-protocol",
        "no-reverse",
        "trend",
        "huge-steps",
        *_OF_THE_LAW,
    ),
)
def joined(fit: Result) -> Sentences:
    record, found = fit.record, fit.record.misfits.get(JOINS)
    if found or getattr(getattr(record, "flaws", None), "joined", False):
        length = found and found.facts["length"]
        every = f", one in every {length * record.unit:.6g} of time" if length else ""
        done = "The systematic error covers the joins" if found else "The joins were cut"
        yield (
            f"The record seems to be runs joined end to end{every}. {done}; give each run as a "
            "track of its own (--cycle, if they have one length)."
        ) + " If the system itself resets, the rate is a lower bound." * (
            found is not None and not length
        )


@_names(UNLIKE, "unlike-tracks", (*_OF_THE_LAW, "no-reverse", "model-too-smooth"))
def unlike(fit: Result, facts: Mapping[str, Any]) -> str:
    mean = fit.pooled_part + fit.record.misfits[UNLIKE].missed / fit.record.unit
    return (
        "The tracks disagree: they do not share one law, as when some turn the other way or their "
        f"labels are permuted. The mean of their own rates is {mean:.3g}, which "
        f"by_path lists, and the pooled rate is {fit.estimates.rate.value:.3g}. Sort the tracks, "
        "and fit each group apart."
    )


@_names(INTERACTIONS, "interactions", (*_OF_THE_LAW, "unlike-tracks", "model-too-smooth", "trend"))
def interacting(fit: LangevinResult, facts: Mapping[str, Any]) -> str:
    inertia = fit.record.inertial
    return (
        "The tracks feel each other: their steps depend on the way to their neighbours. They were "
        "fitted as independent, so the forces and the rate are wrong. Fit them as interacting "
        f"particles, with jt.particles.fit{'(inertia=True)' * inertia} (--dynamics particles"
        f"{' --inertia' * inertia})."
    )


@_names(PERIODIC, "periodic-protocol", (*_OF_THE_LAW, "trend", "no-reverse"))
def periodic(fit: Result, facts: Mapping[str, Any]) -> str:
    period = f"{facts['period'] * fit.record.unit:.6g}"
    return (
        f"The dynamics change with a period of {period}, which a steady fit averages away; the "
        f"rate is nearer {_with_missed(fit, PERIODIC)}. Cut the record into its cycles, and fit "
        f"those: Trajectories.cycles({period}) (--cycle {period})."
    )


@_names(CURVATURE, "model-too-smooth", ("memory", *IN_THE_RESULT))
def too_smooth(fit: LangevinResult, facts: Mapping[str, Any]) -> str:
    cure = "try model=MLP()" if fit.options.leaves_model_open else "leave model unset"
    return (
        "The flow is more curved than the model can follow, so the rate is too low, by "
        f"{facts['rate'] / fit.record.unit:.2g} or more. The systematic error covers that; {cure}."
    )


@note
def own_centres(fit: LangevinResult) -> Sentences:
    if fit.record.centres is not None:
        yield (
            "Each track is confined about its own centre, which by_path lists, and all share one "
            "law about it. The fields take a place near any centre, or the way from it. "
            "mend=False (--no-mend) leaves the tracks where they are."
        )


@note
def lattice(fit: LangevinResult) -> Sentences:
    if any("lattice" in text for text in fit.solution.models.values()):
        vectors = fit.record.sample.lattice / fit.record.stream.chart.scale
        lengths = dict.fromkeys(
            f"{2 * np.pi / size:.4g}" for size in np.linalg.norm(vectors, axis=1)
        )
        yield f"The drift repeats in space, with a wavelength of {' and '.join(lengths)}."


def unused_periods(fit: LangevinResult) -> np.ndarray:
    """Of each coordinate along which the drift repeats, if the model that was given cannot."""
    record, periods = fit.record, np.zeros(len(fit.record.coordinates))
    if (
        record.sample.lattice is not None
        and CURVATURE in record.misfits
        and not fit.options.leaves_model_open
    ):
        for vector in record.sample.lattice[::-1, : record.dim]:
            axis, cycles = np.argmax(np.abs(vector)), np.abs(vector).max()
            if np.count_nonzero(vector) == 1 and not record.sample.frequencies[axis]:
                period, slack = 2 * np.pi * record.stream.chart.scale[axis] / cycles, 0.3 / cycles
                periods[record.moving[axis]] = roundest(period * (1 - slack), period * (1 + slack))
    return periods
