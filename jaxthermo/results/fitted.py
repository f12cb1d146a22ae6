"""What a fit keeps of its own tracks, so that none is scored by fields that have seen it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxthermo.data.events import Events
from jaxthermo.data.layout import FOLDS, Layout
from jaxthermo.data.marks import Marks
from jaxthermo.data.sources import Block
from jaxthermo.estimators.result import JumpResult
from jaxthermo.statespace.model import StateSpaceModel


class FittedTracks(NamedTuple):
    """Their marks and folds, and the `fields` with the replicas that each leave out one of those.

    Attributes:
        models: With which each fold was restored.
        centres: Of each track, if it has its own.
    """

    marks: Marks
    layout: Layout
    fields: Any
    models: StateSpaceModel | None = None
    centres: np.ndarray | None = None


def of_jumps(result: JumpResult) -> FittedTracks | None:
    """Known by their dwells as recorded, in the unit of the paths that were counted."""
    record, paths = result.record, result.paths
    if record.events is None or paths.events is None or paths.folds is None:
        return None
    scale, events = record.unit / paths.unit, paths.events
    marks = Marks.joined([Marks.of(as_block(record.events, scale), 2)])
    starts = (record.events.starts[marks.frames] + record.origin) * scale - paths.origin
    layout = Layout(
        np.zeros(2, int), False, paths.folds[events.offsets[:-1]], np.empty(0), np.empty(0)
    )
    if paths.adjoin:
        lengths = paths.lasts - paths.firsts + 1
        places = lengths.cumsum() - lengths - paths.firsts
        # A little early, since another call may round the times otherwise.
        cuts = (places[events._track_of_rows()] + events.starts)[1:].repeat(
            np.diff(paths.folds) % FOLDS
        ) - 1e-9 * lengths.sum() ** 0.5
        layout = replace(layout, track_folds=None, cuts=cuts, places=places)
    return FittedTracks(marks._replace(frames=starts), layout, result.solution.fields)


def as_block(events: Events, scale: float = 1.0) -> Block:
    """Each dwell's state and length as a point."""
    values = np.c_[events.states, np.round((events.ends - events.starts) * scale, 9)]
    sizes = np.diff(events.offsets)
    return Block(values, events.offsets, events.offsets[:-1], np.arange(len(sizes)), sizes)
