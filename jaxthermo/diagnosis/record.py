"""Test a record's residuals before any model is chosen, and supply what they ask for."""

from dataclasses import replace

import numpy as np

from jaxthermo.cleaning import centres
from jaxthermo.data.layout import WINDOW
from jaxthermo.diagnosis.interference import cleaned
from jaxthermo.misfits import channels, steps, tracks, waves
from jaxthermo.models.linear import Custom
from jaxthermo.options import Options
from jaxthermo.records.base import Misfit
from jaxthermo.records.continuous import ContinuousPaths, corrected, on_lattice

CENTRES = "own centres"
# The log likelihood, for each coordinate, that the regression's 40 terms gain by chance.
_OVERFITTED = 20


def examined(paths: ContinuousPaths, options: Options, closed: bool) -> ContinuousPaths:
    """Each cause comes before the tests that it would mislead.

    Only a track that is `closed`, in that its coordinates are its whole state, can be moved.
    """
    if (paths := paths.showing(steps.clipping(paths))).is_spoilt:
        return paths
    paths = paths.showing(channels.smoothing(paths))
    if closed and options.mend is not False and not isinstance(options.model, Custom):
        paths = _centred(paths, options.seed)
    if not paths.is_testable:
        return paths
    if closed:
        paths = cleaned(_on_its_lattice(paths), options)
        if paths.removed and paths.removed.interference.knots:
            # A drift smears a lattice, and makes one of a cycle that it carries along.
            paths = _on_its_lattice(on_lattice(paths, None))
        paths = replace(paths, disagreement=tracks.difference(paths))
    tests = channels.late_channel, steps.cut_tail, steps.joins
    paths = paths.showing(*(test(paths) for test in tests))
    return paths if paths.misfits.keys() - {CENTRES} else paths.showing(steps.dropped_frames(paths))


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
    return replace(moved, centres=places).showing(
        Misfit(CENTRES, {"drawn": drawn}, share=drawn / 4)
    )
