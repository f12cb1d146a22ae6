"""Learn the features of a curved drift in many coordinates, rung by rung while held-out loss pays.

Only the even folds teach them, so that the odd ones can score the rate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import comb
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxthermo._progress import progress
from jaxthermo.data.excerpt import sampled_rows
from jaxthermo.data.layout import FOLDS, WINDOW
from jaxthermo.data.tiles import Thinning
from jaxthermo.models.dictionary import Candidate, Dictionary
from jaxthermo.models.units import Units, alone
from jaxthermo.records.continuous import ContinuousPaths
from jaxthermo.regression import continuous, directions, growth
from jaxthermo.regression.growth import Law, Steps
from jaxthermo.regression.selection import Selection

# Screening products takes time as the cube of the inputs.
MOST_INPUTS = 64
_MOST_VALUES, _CHUNK, _FEWEST_CHUNKS = 2.4e7, 4096, 4
# New units for each input, and the rounds in which the best law may grow.
_NEW_UNITS, _ROUNDS = 3, 4
# Standard errors by which a rung must lower the held-out loss.
_PAYS = 1.5
# Another round needs this share of all the gain so far, and so about that of the rate.
_WORTH = 0.005
# Features for the rate. A pass over 10⁶ frames then takes some 20 s.
_COMPLETE = 768


class _Rung(NamedTuple):
    """A law, the steps that led to it, and its loss on each held-out chunk."""

    law: Law
    names: tuple[str, ...]
    losses: Float[np.ndarray, " chunks"]

    def beats(self, other: "_Rung") -> bool:
        gains = other.losses - self.losses
        return bool(gains.sum() > _PAYS * np.sqrt(len(gains) * gains.var(ddof=1)))


@progress("Learning features")
def learned_features(paths: ContinuousPaths, selection: Selection) -> Dictionary | None:
    """None if the record is too short or too wide, or if no curved feature pays."""
    units, rng = (
        Units.linear(paths.sample.frequencies),
        np.random.default_rng(selection.plan.options.seed),
    )
    if units.width > MOST_INPUTS + 1 or not (halves := _halves(paths, selection, rng)):
        return None
    data, held_out = halves

    def after(rung: _Rung, name: str, *moves: Callable[[Law, Steps], Law]) -> _Rung:
        law = rung.law
        for move in moves:
            law = move(law, data)
        found = _Rung(law, (*rung.names, name), growth.losses(law, held_out))
        return found if found.beats(rung) else rung

    line = growth.selected(units, units.size, data, 1)
    start = _Rung(line, (), growth.losses(line, held_out))
    singles, products, train = growth.with_singles, growth.with_products, directions.trained
    more, deeper = (partial(_with_random_units, rng, layers) for layers in (1, 2))
    axes = after(
        start, "functions of single coordinates", partial(singles, along=np.eye(units.width)[1:])
    )
    apart = partial(singles, along=directions.independent(units, data, rng))
    best, *rivals = (
        after(axes, "sparse products", products),
        after(start, "learned directions", apart, products, train),
        after(start, "learned directions", more, train, directions.reshaped, train),
    )
    for rival in rivals:
        best = rival if rival.beats(best) else best
    for _ in range(_ROUNDS):
        before = best
        best = after(best, "learned directions", directions.reshaped, train)
        best = after(best, "sparse products", products)
        best = after(best, "learned directions", more, train)
        if not _gains(best, before, start):
            best = after(best, "a network", deeper, train, train)
            if not _gains(best, before, start):
                break
    return None if best is start else _dictionary(best)


def _gains(best: _Rung, before: _Rung, start: _Rung) -> bool:
    return bool((before.losses - best.losses).sum() > _WORTH * (start.losses - best.losses).sum())


def _with_random_units(rng: np.random.Generator, layers: int, law: Law, data: Steps) -> Law:
    """Sigmoids of sums whose spread is 1.5, which then are neither straight nor steps."""
    units, size = law.units, law.units.size
    count = min(_NEW_UNITS * units.width, (growth.MOST_FEATURES - size) // layers)
    weights = rng.normal(0, 1.5 / units.width**0.5, (count, units.width))
    units, places = units.widened(weights @ directions.input_whitener(law, data), True)
    if layers > 1:
        second = rng.normal(0, 2 / units.saturates.sum() ** 0.5, (count, len(units.weights)))
        places = np.r_[places, len(units.weights) + len(units.second) + np.arange(count)]
        units = replace(units, second=np.r_[units.second, (second * units.saturates).astype("f4")])
    return growth.fitted(units.adding(alone(places)), data)


def _dictionary(best: _Rung) -> Dictionary:
    units = best.law.units
    name = f"{units.size} features: {', '.join(dict.fromkeys(best.names))}"
    candidate, curved = (
        Candidate(name, "Learned", np.arange(units.size)),
        np.arange(units.size) >= units.width,
    )
    return Dictionary(units, (candidate,), curved, taught=np.arange(FOLDS) % 2 == 0)


def completed(paths: ContinuousPaths, dictionary: Dictionary) -> Dictionary:
    """With many weak features, whose noise would spoil a field but cancels in the rate.

    tanh² times an input turns a unit's direction, and cubes along random directions hold the rest.
    """
    units = dictionary.features
    assert isinstance(units, Units)
    inputs = np.arange(1, units.width)
    turned = [(0, a, m, m) for m in np.flatnonzero(units.saturates) for a in inputs][
        : _COMPLETE // 2
    ]
    y = np.asarray(units.inputs(jnp.asarray(paths.sample.states.T)), np.float64)
    count = _COMPLETE - units.size - len(turned)
    axes = np.random.default_rng(1).standard_normal(
        (min(count, comb(len(inputs) + 2, 3)), len(inputs))
    )
    white = np.linalg.inv(np.linalg.cholesky(y @ y.T / y.shape[1]))[1:]
    units, lines = units.widened(axes / np.linalg.norm(axes, axis=1, keepdims=True) @ white, False)
    units = units.adding(np.r_[np.array(turned, int).reshape(-1, 4), np.outer(lines, [0, 1, 1, 1])])
    every = np.arange(units.size)
    return Dictionary(units, (Candidate("", "", every),), every < 0, taught=dictionary.taught)


def _halves(
    paths: ContinuousPaths, selection: Selection, rng: np.random.Generator
) -> list[Steps] | None:
    """Of the even folds and of the odd."""
    stream, thinning = paths.stream, Thinning(min(1.0, _MOST_VALUES / paths.points / paths.dim))
    rows, *_, folds = sampled_rows(
        stream.source, stream.layout, 2, thinning, stream.chart.standardise
    )
    diffusion = continuous.diffusions(paths, selection, min(continuous.orders(paths, selection)))[0]
    white = np.linalg.inv(np.linalg.cholesky(2 * diffusion)).astype("f4")
    # The step of second order; or the next step, which shares no noise with the state.
    now, later = (0, 1) if selection.plan.scheme.corrects_noise else (1.5, -0.5)
    halves = []
    for own in (rows[folds % 2 == half] for half in (0, 1)):
        steps = np.diff(own, axis=1)
        steps = (now * steps[:, :-1] + later * steps[:, 1:]).reshape(-1, paths.dim) @ white.T
        seen = rng.permutation(np.flatnonzero(~np.isnan(steps.sum(axis=1))))
        size = _CHUNK if len(seen) >= 8 * _CHUNK else directions.BATCH
        if len(seen) < _FEWEST_CHUNKS * size:
            return None
        chunks = seen[: len(seen) // size * size].reshape(-1, size)
        both = own[:, :WINDOW].reshape(-1, paths.dim), steps
        halves.append(Steps(*(jnp.asarray(part[chunks].mT, "f4") for part in both)))
    return halves
