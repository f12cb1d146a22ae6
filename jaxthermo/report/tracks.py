"""Plots of the tracks that a fit has kept, and of their running totals."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxthermo.report.plots import BLUE, COLOURS, GREY, ORANGE, labelled, prepared, short, with_unit
from jaxthermo.report.views import is_dragged
from jaxthermo.results.base import Fit
from jaxthermo.results.jump import JumpFit
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.tables import Ledger

_TRACKS, _MANY_TRACKS, _FRAMES, _DWELLS = 8, 600, 1500, 60
# The mean entropy up to which the rare paths that rule exp(−σ) are likely to have been seen.
_REACH = 2.0

Values = Float[np.ndarray, "tracks frames columns"]


def plot_data(fit: Fit, ledger: Ledger, ax: Axes) -> Axes:
    """The first coordinates, or the states, against time."""
    ax, time = prepared(ax), with_unit("time", fit.time_unit)
    if isinstance(fit, JumpFit) and fit._specimen and fit._specimen.trace is not None:
        ax.plot(*fit._specimen.trace[:, :_FRAMES], color=BLUE, lw=0.5)
        for level in fit.settings["levels"]:
            ax.axhline(level, color=ORANGE, lw=1)
        return labelled(ax, time, "signal", "The trace, and the levels found in it")
    values, shown = _shown(fit, ledger, 4 * _FRAMES)
    times, count = ledger.times[shown], 1 if fit.stationary else _TRACKS
    if isinstance(fit, JumpFit):
        _name_states(fit, ax)
        ax.plot(times, values[:count, :, 0].T, lw=1, drawstyle="steps-mid")
        return labelled(ax, time, "state", _some(fit, min(count, len(values))))
    assert isinstance(fit, LangevinFit)
    if dragged := is_dragged(fit):
        values = values.copy()
        values[..., fit._moving] -= values[..., len(fit.coordinates) :]
    for column, colour in zip(fit._moving, COLOURS, strict=False):
        lines = ax.plot(times, values[:count, :, column].T, color=colour, lw=0.7, alpha=0.8)
        lines[0].set_label(" " + short(fit.coordinates[column]).replace("$", r"\$"))
    if fit._controls and not dragged:
        ax.plot(times, values[0, :, len(fit.coordinates)], color=GREY, lw=1, label="control")
    ax.legend(frameon=False, fontsize="small", ncols=4)
    vertical = with_unit("position" + " in the trap" * dragged, fit.length_unit)
    return labelled(ax, time, vertical, _some(fit, min(count, len(values))))


def plot_plane(fit: LangevinFit, ax: Axes) -> Axes:
    """All the kept tracks, over the first two coordinates."""
    assert fit._specimen
    ax, columns = prepared(ax), fit._moving[:2]
    points = fit._specimen.values[:_MANY_TRACKS, :_FRAMES][..., columns]
    ax.add_collection(LineCollection(list(points), colors=COLOURS, lw=0.7))
    ax.autoscale()
    across, up = (with_unit(fit.coordinates[column], fit.length_unit) for column in columns)
    return labelled(ax, across, up, _some(fit, len(points)))


def plot_coloured(fit: Fit, ledger: Ledger, ax: Axes) -> Axes:
    """In the plane of the first two coordinates, or else against time."""
    ax, (values, shown) = prepared(ax), _shown(fit, ledger, _FRAMES // min(len(ledger.ids), 2))
    entropy, times = ledger.entropy[:_TRACKS, shown], ledger.times[shown]
    across = with_unit("time", fit.time_unit), np.broadcast_to(times, entropy.shape)
    up = "state", values[..., 0]
    if isinstance(fit, LangevinFit):
        named = [
            (with_unit(fit.coordinates[c], fit.length_unit), values[..., c]) for c in fit._moving
        ]
        across, up = named[:2] if len(named) > 1 else (across, named[0])
    elif isinstance(fit, JumpFit):
        _name_states(fit, ax)
    points = np.stack([across[1], up[1]], axis=-1)
    steps = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)
    drawn = ~np.isnan(steps.sum(axis=(1, 2)))
    if isinstance(fit, LangevinFit) and fit._chart.period.any():
        drawn &= ~(abs(steps[:, 1] - steps[:, 0]) > np.nanmax(abs(points), (0, 1)) / 2).any(axis=1)
    lines = LineCollection(list(steps[drawn]), array=entropy[:, 1:].ravel()[drawn], lw=1.1)
    ax.add_collection(lines)
    ax.autoscale()
    ax.figure.colorbar(lines, ax=ax, label="entropy so far (k_B)")
    return labelled(ax, across[0], up[0], "Tracks, by their running entropy")


def plot_running(fit: Fit, ledger: Ledger, ax: Axes) -> Axes:
    ax, every = prepared(ax), slice(None, None, len(ledger.times) // 2000 + 1)
    begun = np.maximum.accumulate(ledger.seen[:_TRACKS], axis=1)
    begun &= np.maximum.accumulate(ledger.seen[:_TRACKS, ::-1], axis=1)[:, ::-1]
    ax.plot(ledger.times[every], np.where(begun, ledger.entropy[:_TRACKS], np.nan).T[every], lw=1)
    return labelled(
        ax, with_unit("time", fit.time_unit), "entropy (k_B)", "Entropy along single paths"
    )


def plot_ledger(fit: Fit, ledger: Ledger, ax: Axes) -> Axes:
    """The mean step of the tracks that are there, summed."""
    ax, both = prepared(ax), ledger.seen[:, 1:] & ledger.seen[:, :-1]
    every, columns = slice(None, None, len(ledger.times) // 2000 + 1), ledger.columns
    if fit.settings.get("controls"):
        columns = {"heat": columns["heat"]}
    for (name, totals), colour in zip(columns.items(), COLOURS, strict=False):
        mean = np.r_[0, np.cumsum((np.diff(totals) * both).sum(axis=0) / both.sum(axis=0).clip(1))]
        style = "--" if name == "heat" and len(columns) > 1 else "-"
        ax.plot(ledger.times[every], mean[every], style, color=colour, label=name.replace("_", " "))
    ax.axhline(0, color=GREY, lw=0.6)
    ax.legend(frameon=False, fontsize="small")
    count = len(ledger.ids)
    title = f"The mean ledger of {count:,} tracks" if count > 1 else "The ledger of one track"
    return labelled(ax, with_unit("time", fit.time_unit), "k_B, or k_BT", title)


def plot_theorem(fit: Fit, ledger: Ledger, ax: Axes) -> Axes | None:
    """⟨exp(−σ)⟩ over ever longer spans; a steady track gives many of each."""
    if isinstance(fit, JumpFit) and fit._learned.gains is not None:
        # Each total is then a mean over the jumps that were missed, and obeys no theorem.
        return None
    found, counts = [], np.cumsum(ledger.seen, axis=1)
    for lag in np.unique(np.geomspace(1, len(ledger.times) - 1, 30).astype(int)):
        some = np.s_[:, ::lag] if fit.stationary else np.s_[:, [0, lag]]
        totals = np.diff(ledger.entropy[some])[np.diff(counts[some]) == lag].astype(float)
        if len(totals) < 30 or max(totals.mean(), totals.var() / 2) > _REACH:
            break
        weights, span = np.exp(-totals), ledger.times[lag] - ledger.times[0]
        found.append((span, weights.mean(), 2 * weights.std() / len(totals) ** 0.5, totals.mean()))
    if len(found) < 3:
        return None
    ax, (spans, means, bars, entropies) = prepared(ax), np.transpose(found)
    label = "⟨exp(−σ)⟩: 1" + (", or just under if blurred" if fit.instrument else " in theory")
    ax.errorbar(spans, means, bars, fmt="o", ms=4, color=BLUE, label=label)
    ax.plot(spans, np.exp(-entropies), color=ORANGE, label="exp(−⟨σ⟩)")
    ax.axhline(1, color=GREY, lw=0.6)
    ax.locator_params(axis="x", nbins=4)
    ax.legend(frameon=False, fontsize="small", loc="lower left")
    return labelled(ax, with_unit("span", fit.time_unit), "", "The integral fluctuation theorem")


def _shown(fit: Fit, ledger: Ledger, frames: int) -> tuple[Values, slice]:
    """The opening of a few tracks, on the ledger's frames."""
    if isinstance(fit, LangevinFit) and fit._specimen:
        shown = slice(frames if fit.stationary else None)
        return fit._specimen.values[:_TRACKS, shown], shown
    assert isinstance(fit, JumpFit) and fit._specimen
    events = fit._specimen.events
    last = events.ends[min(_DWELLS, events.offsets[1] - 1)] if fit.stationary else np.inf
    shown = slice(max(np.searchsorted(ledger.times, last), 2))
    states = events.states[events._rows_at(ledger.times[shown])[:_TRACKS]]
    # Tracks in one state would hide each other.
    apart = 0.03 * (np.arange(len(states)) - (len(states) - 1) / 2)[:, None]
    return np.where(ledger.seen[:_TRACKS, shown], states + apart, np.nan)[..., None], shown


def _name_states(fit: JumpFit, ax: Axes) -> None:
    if len(fit.states) <= 12:
        ax.set_yticks(range(len(fit.states)), map(short, fit.states), parse_math=False)


def _some(fit: Fit, count: int) -> str:
    return f"{count} of {fit.paths:,} tracks" if fit.paths > 1 else "The opening of the track"
