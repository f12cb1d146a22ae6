"""Plots of the data beside a twin: the fitted model, seen through the fitted instrument."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxthermo.data.chart import unwrap
from jaxthermo.data.events import Events
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.sources import as_source
from jaxthermo.data.spectra import segments, steps_of, transforms
from jaxthermo.data.stretches import joined
from jaxthermo.report.plots import COLOURS, GREY, labelled, prepared, short, smoothed, with_unit
from jaxthermo.results.jump import JumpFit
from jaxthermo.results.langevin import LangevinFit

_SEGMENT, _TWIN_VALUES, _PARTS, _SHOWN, _WARMING = 1024, 2**18, 8, 3, 16
# Enough that the twin's curve of dwells is smooth down to a thousandth.
_TWIN_DWELLS = 60_000
_WITHOUT = "without memory"

Paths = Float[np.ndarray, "paths frames dim"]
Curve = tuple[Float[np.ndarray, " points"], Float[np.ndarray, "points dim"]]


class Pair(NamedTuple):
    """With a twin that lacks the fit's memory too, if it has one."""

    data: Paths
    twin: Paths
    memoryless: Paths | None


def pair_of(fit: LangevinFit) -> Pair:
    """Of the first coordinates that move."""
    assert fit._specimen and fit.dt
    columns = fit._moving[:_SHOWN]
    data = fit._specimen.values[..., columns].astype(float)
    for axis in np.flatnonzero(fit._chart.period[: len(columns)]):
        data[..., axis] = unwrap(data[..., axis], fit._chart.period[axis])
    if fit._anchors is not None:
        data -= np.nanmean(data, axis=1, keepdims=True) * fit._anchors[:, columns].any(axis=0)
    frames = min(data.shape[1], _SEGMENT) if fit.stationary else data.shape[1]
    memoryless = _filmed(fit, frames, False) if fit.memory else None
    return Pair(data, _filmed(fit, frames, True), memoryless)


def _filmed(fit: LangevinFit, frames: int, recalls: bool) -> Paths:
    assert fit.dt
    columns, found = fit._moving[:_SHOWN], fit.instrument or Instrument()
    parts, spare = _PARTS if found.exposure or found.response else 1, _WARMING * fit.stationary
    count = int(np.clip(_TWIN_VALUES // frames // len(fit._moving), 8, 512))
    fine = fit._positions_of(fit._twin(count, frames + spare, parts, 0, recalls))[..., columns]
    if found.response:
        kept = np.exp(-fit.dt / parts / found.response)
        for before, now in zip(fine.swapaxes(0, 1), fine.swapaxes(0, 1)[1:], strict=False):
            now += kept * (before - now)
    exposed = max(round((found.exposure or 0) / fit.dt * parts), 1)
    twin = fine[:, :-1].reshape(count, -1, parts, len(columns))[:, spare:, :exposed].mean(axis=2)
    return twin + fit.noise[columns] * np.random.default_rng(0).normal(size=twin.shape)


def plot_spectrum(fit: LangevinFit, pair: Pair, ax: Axes) -> Axes | None:
    dt = fit.dt or 1.0

    def spectrum(paths: Paths) -> Curve:
        block = joined(as_source(paths).blocks())
        starts, length = segments(block, pair.twin.shape[1] - 1, 4)
        power = (abs(transforms(steps_of(block.values, starts, length), 1.0)) ** 2).mean(axis=0)
        frequencies = np.arange(len(power)) / length
        edges = np.unique(np.geomspace(2, len(power), 70).astype(int))[:-1]
        sizes = np.diff(edges, append=len(power))
        middles = np.add.reduceat(frequencies, edges) / sizes
        gains = sizes * 2 * np.sin(np.pi * middles) ** 2
        found = middles / dt, np.add.reduceat(power, edges) * dt / gains[:, None]
        # Through the window, neighbouring frequencies share half of their noise.
        return found if paths is pair.data else _smooth(*found, np.sqrt(2 / sizes / len(starts)))

    if pair.twin.shape[1] < 16 or np.isnan(pair.data[:, :16].sum(axis=2)).mean() > 0.6:
        return None
    ax = _both(fit, pair, spectrum, ax)
    for line in fit.instrument.lines or () if fit.instrument else ():
        ax.axvline(line, color=GREY, lw=0.6, ls=":")
    frequency = with_unit("frequency", f"1/{fit.time_unit}" * bool(fit.time_unit))
    power = f"{fit.length_unit}²·{fit.time_unit}" * bool(fit.length_unit and fit.time_unit)
    return labelled(
        ax, frequency, with_unit("power density", power), "Spectrum: data (dots) and model"
    )


def plot_displacement(fit: LangevinFit, pair: Pair, ax: Axes) -> Axes:
    lags = np.unique(np.geomspace(1, max(pair.twin.shape[1] // 3, 1), 24).astype(int))

    def squares(paths: Paths) -> Curve:
        x = np.ascontiguousarray(np.moveaxis(paths, 2, 0))
        steps = (x[..., lag:] - x[..., :-lag] for lag in lags)
        means = [np.nansum(own**2, (1, 2)) / np.isfinite(own).sum((1, 2)).clip(1) for own in steps]
        return lags * fit.dt, np.array(means)

    size = with_unit("mean squared displacement", f"{fit.length_unit}²" * bool(fit.length_unit))
    ax = _both(fit, pair, squares, ax)
    return labelled(
        ax, with_unit("lag", fit.time_unit), size, "Displacement: data (dots) and model"
    )


def plot_kernel(fit: LangevinFit, ax: Axes) -> Axes:
    """Its diagonal, with bands of two errors."""
    ax, times = prepared(ax), fit.memory.times.value
    lags = np.r_[0, np.geomspace(times.min() / 30, 4 * times.max(), 120)]
    value, *errors = (own.diagonal(0, 1, 2) for own in fit.memory.kernel(lags))
    # Up to where it has died away.
    shown = slice(np.flatnonzero(abs(value).max(axis=1) > 0.01 * abs(value).max())[-1] + 5)
    for axis, (column, colour) in enumerate(zip(fit._moving[:_SHOWN], COLOURS, strict=False)):
        middle, half = value[shown, axis], 2 * np.hypot(*errors)[shown, axis]
        name = " " + short(fit.coordinates[column]).replace("$", r"\$")
        ax.fill_between(lags[shown], middle - half, middle + half, color=colour, alpha=0.2, lw=0)
        ax.plot(lags[shown], middle, color=colour, label=name)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.legend(frameon=False, fontsize="small")
    size = (
        f"k_BT/{fit.length_unit or 'length'}²"
        if fit.dynamics == "overdamped"
        else f"1/{fit.time_unit or 'time'}²"
    )
    return labelled(
        ax, with_unit("lag", fit.time_unit), with_unit("friction", size), "Memory kernel"
    )


def plot_dwells(fit: JumpFit, ax: Axes) -> Axes:
    """The share of each state's whole dwells that last longer than a time."""
    assert fit._specimen
    events, ax = fit._specimen.events, prepared(ax)
    duration = np.mean(events.ends[events.offsets[1:] - 1] - events.starts[events.offsets[:-1]])
    drawn, count = (
        {"o": events},
        min(_TWIN_DWELLS * len(events.ids) // len(events.states) + 1, 8192),
    )
    for style, recalls in {"-": True, ":": False}.items() if fit.memory else [("-", True)]:
        twin = fit._twin(count, duration, 0, recalls)
        drawn[style] = _in_frames(fit, twin, fit.dt) if fit.dt else twin
    busiest = np.argsort(-np.bincount(events.states))[: len(COLOURS)]
    for state, colour in zip(busiest, COLOURS, strict=False):
        for style, own in drawn.items():
            rows = np.intersect1d(own._jumps(), own._jumps() + 1)
            dwells = np.sort((own.ends - own.starts)[rows[own.states[rows] == state]])
            times = np.unique(
                dwells[
                    (len(dwells) * (1 - np.geomspace(1, 0.003, 25))).astype(int)[: 25 * len(dwells)]
                ]
            )
            longer = 1 - np.searchsorted(dwells, times * (1 - 1e-6)) / max(len(dwells), 1)
            name = " " + short(fit.states[state]).replace("$", r"\$") if style == "o" else None
            if style != "o" and len(times):
                times, logs = smoothed(times, np.log(longer), (len(dwells) * longer) ** -0.5)
                longer = np.exp(logs)
            ax.semilogy(times, longer, style, ms=3, lw=1.2, color=colour, label=name)
    if fit.memory:
        ax.plot([], [], ":", color=GREY, label=_WITHOUT)
    ax.legend(frameon=False, fontsize="small")
    time = with_unit("dwell", fit.time_unit)
    return labelled(ax, time, "share at least so long", "Dwells: data (dots) and model")


def _in_frames(fit: JumpFit, events: Events, dt: float) -> Events:
    """As the fitted instrument would record them."""
    times = np.arange(events.starts.min(), events.ends.max(), dt)[: 2**22 // len(events.ids)]
    states = events.states[events._rows_at(times)]
    if fit._smoother:
        chances = fit._smoother.chain.emissions.cumsum(axis=1)[:, :-1]
        states = (np.random.default_rng(0).random((*states.shape, 1)) > chances[states]).sum(axis=2)
    tracks, frames = (part.ravel() for part in np.indices(states.shape))
    edges = frames * dt, (frames + 1) * dt
    return Events._from_rows(states.ravel(), *edges, tracks, events.ids, events.labels)


def _smooth(x: np.ndarray, y: np.ndarray, shares: np.ndarray) -> Curve:
    """On logarithmic axes, given the errors as `shares`."""
    curves = [smoothed(np.log(x), np.log(own + 1e-300), shares) for own in y.T]
    return np.exp(curves[0][0]), np.exp([own for _, own in curves]).T


def _both(fit: LangevinFit, pair: Pair, measure: Callable[[Paths], Curve], ax: Axes) -> Axes:
    ax, (x, data), (same, twin) = prepared(ax), measure(pair.data), measure(pair.twin)
    plain = None if pair.memoryless is None else measure(pair.memoryless)[1]
    for axis, (column, colour) in enumerate(zip(fit._moving[:_SHOWN], COLOURS, strict=False)):
        name = " " + short(fit.coordinates[column]).replace("$", r"\$")
        ax.loglog(x, data[:, axis], "o", ms=3, color=colour, label=name)
        ax.loglog(same, twin[:, axis], lw=1.2, color=colour)
        if plain is not None:
            ax.loglog(same, plain[:, axis], ":", color=colour, label=_WITHOUT * (not axis))
    ax.legend(frameon=False, fontsize="small")
    return ax
