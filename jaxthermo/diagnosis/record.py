"""Test a record's residuals, before its models are chosen and after, and supply what they ask."""

from dataclasses import replace

import numpy as np

from jaxthermo.cleaning import centres
from jaxthermo.data.layout import WINDOW
from jaxthermo.diagnosis.interference import cleaned
from jaxthermo.diagnosis.smoothing import FLAWS, Smoothing
from jaxthermo.misfits import channels, neighbours, steps, tracks, waves
from jaxthermo.misfits.own_rates import Flow
from jaxthermo.misfits.periodic import periodic_protocol
from jaxthermo.models.linear import Custom
from jaxthermo.options import Options
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import ContinuousPaths, corrected, on_lattice
from jaxthermo.records.residuals import residuals
from jaxthermo.records.steps import MOST_COUPLED
from jaxthermo.regression import continuous
from jaxthermo.regression.selection import Selection
from jaxthermo.solvers.fields import evaluate

CENTRES = "own centres"
# The log likelihood, for each coordinate, that the regression's 40 terms gain by chance.
_OVERFITTED = 20
# Under localisation noise the regression leaves up to this correlation at lags 2 and 3.
_PERSISTS = 0.01


def examined(paths: ContinuousPaths, options: Options, closed: bool) -> ContinuousPaths:
    """Each cause comes before the tests that it would mislead.

    Only a track that is `closed`, in that its coordinates are its whole state, can be moved.
    """
    if (paths := paths.showing(steps.clipping(paths))).is_spoilt:
        return paths
    paths = paths.showing(channels.smoothing(paths))
    felt = neighbours.interactions(paths) if closed and paths.is_testable else None
    paths = paths.showing(felt)
    if closed and not felt and options.mend is not False and not isinstance(options.model, Custom):
        paths = _centred(paths, options.seed)
    if not paths.is_testable:
        return _on_its_lattice(paths) if closed and not paths.is_spoilt else paths
    if closed:
        paths = cleaned(_compared(_on_its_lattice(paths)), options)
        if paths.removed and paths.removed.interference.knots:
            # A drift smears a lattice, and makes one of a cycle that it carries along.
            paths = _on_its_lattice(on_lattice(paths, None))
        if paths.removed and (paths.removed.interference.lines or paths.removed.interference.knots):
            paths = _compared(paths)
    tests = channels.late_channel, steps.cut_tail, steps.joins
    paths = paths.showing(*(test(paths) for test in tests))
    if paths.is_unlike and not paths.inertial:
        paths = paths.showing(tracks.unlike_tracks(paths, Flow.rough(paths), True))
    return (
        paths
        if paths.misfits.keys() - {CENTRES, tracks.UNLIKE}
        else paths.showing(steps.dropped_frames(paths))
    )


def tested(
    record: ContinuousPaths,
    paths: ContinuousPaths,
    selection: Selection,
    smoothing: Smoothing | None,
) -> ContinuousPaths:
    """With the misfits whose size needs D, which the `selection` has measured on the `paths`."""
    if (
        not smoothing
        and selection.steady
        and len(record.sample.centre) > MOST_COUPLED
        and selection.is_curved("drift")
    ):
        record = _about_its_drift(record, selection)
    record = record.without(tracks.UNLIKE)
    # Noise cancels in an overdamped track's own current, but rules an acceleration.
    read = paths if smoothing and record.inertial else record
    flow = Flow.of(paths, selection, read)
    timed = periodic_protocol(read, flow) if selection.steady else None
    unlike = tracks.unlike_tracks(read, flow, selection.steady)
    record = record.showing(unlike, timed, steps.switching(record) if selection.steady else None)
    # Noise misleads the regression, whose residuals then persist by themselves.
    exact = smoothing.whiteness.fails if smoothing else not selection.plan.scheme.corrects_noise
    named = record.misfits.keys() - {FLAWS, CENTRES, steps.SWITCHING}
    return record.showing(channels.slow_force(record)) if exact and not named else record


def _about_its_drift(paths: ContinuousPaths, selection: Selection) -> ContinuousPaths:
    """The simple regression lacks curved couplings in many coordinates, and they seem a memory."""
    field = continuous.linear_field(
        paths, selection, "drift", min(continuous.orders(paths, selection))
    )
    z = np.nan_to_num(paths.windows.states[:, :-1].swapaxes(0, 1))
    drift = np.stack([evaluate(field, own, np.zeros(())).T for own in z], axis=1)
    left = residuals(paths.windows, paths.sample, paths.dim, True, drift)
    return replace(paths, residuals=left)


def _compared(paths: ContinuousPaths) -> ContinuousPaths:
    return replace(paths, disagreement=tracks.difference(paths))


def _on_its_lattice(paths: ContinuousPaths) -> ContinuousPaths:
    return on_lattice(paths, waves.lattice(paths))


def _centred(paths: ContinuousPaths, seed: int) -> ContinuousPaths:
    if not tracks.recall_their_past(paths):
        return paths
    source, plain = paths.stream.source, paths.moving[paths.sample.frequencies[: paths.dim] == 0]
    means = centres.means_of(source, paths.survey)
    plain = np.isin(np.arange(source.dim), plain) & (means.within > 0)
    if not (found := centres.own_centres(means, paths.survey, plain, paths.steady, seed)):
        return paths
    places, drawn = found
    moved = corrected(
        paths, centres.centred(source, places), paths.timed and centres.centred(paths.timed, places)
    )
    # Tracks that keep to different wells of one landscape are better explained where they are.
    costs = [
        np.linalg.slogdet(own.residuals.covariance * own.diffusion_unit)[1]
        for own in (moved, paths)
    ]
    if (costs[0] - costs[1]) * paths.residuals.present[:WINDOW].sum() / 2 > _OVERFITTED * paths.dim:
        return paths
    # A force that lasts for much of a track moves its mean too, by no more than the track's width.
    near = (places.var(axis=0) < 2 * means.within)[plain].all()
    lasting, errors = moved.residuals.correlations[:, 1:].mean(axis=1)
    if near and (lasting > np.maximum(moved.residuals.threshold * errors, _PERSISTS)).any():
        return paths
    return replace(moved, centres=places).showing(
        Misfit(CENTRES, {"drawn": drawn}, share=drawn / 4)
    )
