"""Plots of what was learned."""

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes

from jaxthermo._errors import InputError
from jaxthermo.jump import JumpFit
from jaxthermo.report.plots import (
    BLUE,
    GREY,
    ORANGE,
    labelled,
    prepared,
    rate_label,
    short,
    with_unit,
)
from jaxthermo.results.langevin import LangevinFit

_TITLES = {
    "overdamped": {"drift": "Drift", "velocity": "Probability velocity"},
    "underdamped": {"drift": "Acceleration", "velocity": "Irreversible velocity"},
}
_SHOWN = 2048
_SCALARS = {"temporal_score": "Temporal score", "diffusion": "Diffusion"}

States = Float[np.ndarray, "_points state"]


def plot_field(
    fit: LangevinFit, name: str = "drift", ax: Axes | None = None, *, t: float | None = None
) -> Axes:
    """A learned field where the data lie, over the first one or two variables of the state.

    Args:
        fit: An overdamped or underdamped fit. Further variables are held at their medians.
        name: "drift", "velocity", "temporal_score" or "diffusion".
        ax: Where to draw.
        t: The time; by default the middle of the record.

    >>> x = jt.systems.beads().sample(1, 100_000, 0.02)
    >>> plot_field(jt.overdamped.fit(x, 0.02, model=jt.models.Polynomial(1))).get_title("left")
    'Drift'
    """
    if not isinstance(fit, LangevinFit) or name not in (titles := _TITLES[fit.dynamics] | _SCALARS):
        raise InputError(
            "plot_field draws the drift, velocity, temporal_score or diffusion of continuous paths."
        )
    ax, dim = prepared(ax), len(fit.coordinates)
    t = float(fit.times[0] + fit.times[-1]) / 2 if t is None else t
    states, shown, names = _states(fit, t), np.sort(fit._chart.columns)[:2], _names(fit)
    title = titles[name] + _when(fit, t)
    points = _grid(fit, states, shown)
    values = np.asarray(getattr(fit, name)(points, t), float)
    first = shown[0]
    if len(shown) == 2 and shown[1] < dim and name not in _SCALARS:
        ax.plot(*states[:, shown].T, ".", color="#c8c8c8", ms=2, zorder=0)
        if np.abs(values[:, shown]).max() > 0:
            ax.quiver(*points[:, shown].T, *values[:, shown].T, color=BLUE, angles="xy")
        return labelled(
            ax, names[first], names[shown[1]], title + ", at rest" * fit._motion.inertial
        )
    values = values[(slice(None), *[first] * (values.ndim - 1))]
    if len(shown) == 2:
        size = np.abs(values).max() or 1.0
        dots = ax.scatter(points[:, first], points[:, shown[1]], c=values, marker="s", s=90)
        if name != "diffusion":
            dots.set(cmap="RdBu_r", clim=(-size, size))
        ax.figure.colorbar(dots, ax=ax)
        return labelled(ax, names[first], names[shown[1]], title)
    ax.plot(points[:, first], values, color=BLUE)
    if name == "drift" and fit._replicas:
        _band(ax, points[:, first], np.array(fit._drift_estimate(points, t))[..., first])
    ax.axhline(0, color=GREY, lw=0.6)
    return labelled(ax, names[first], titles[name].lower(), title)


def plot_map(fit: LangevinFit, ax: Axes) -> Axes:
    """The local rate at typical states, when the rate is about at its greatest."""
    ax, names, shown = prepared(ax), _names(fit), np.sort(fit._chart.columns)[:2]
    produced = np.cumsum(fit.rate_curve.value.clip(0))
    t = float(fit.times[np.searchsorted(produced, produced[-1] / 2)])
    states, title = _states(fit, t), "Local rate" + _when(fit, t)
    if len(shown) == 1:
        points = _grid(fit, states, shown)
        found = fit._local_rate(points, t)
        ax.plot(points[:, shown[0]], found.value, color=BLUE)
        _band(ax, points[:, shown[0]], np.array(found))
        ax.set_ylim(bottom=min(0, found.value.min()))
        return labelled(ax, names[shown[0]], rate_label(fit), title)
    rates = fit._local_rate(states, t).value
    low, high = np.quantile(rates, [0.02, 0.98])
    dots = ax.scatter(
        states[:, shown[0]],
        states[:, shown[1]],
        c=rates,
        s=9,
        cmap="magma_r",
        vmin=min(low, 0),
        vmax=high,
    )
    ax.figure.colorbar(dots, ax=ax).set_label(rate_label(fit), parse_math=False)
    return labelled(ax, names[shown[0]], names[shown[1]], title)


def plot_potential(fit: LangevinFit, ax: Axes) -> Axes:
    """Of one coordinate, in the middle of the record."""
    ax, t, column = prepared(ax), float(fit.times[0] + fit.times[-1]) / 2, fit._moving[0]
    points = _grid(fit, _states(fit, t), fit._moving)[:, : len(fit.coordinates)]
    found = fit.potential(points, t)
    ax.plot(points[:, column], found.value, color=BLUE)
    _band(ax, points[:, column], np.array(found))
    return labelled(ax, _names(fit)[column], "k_BT", "Potential" + _when(fit, t))


def plot_edges(fit: JumpFit, ax: Axes | None = None) -> Axes:
    """The twelve edges of a jump process that dissipate most, with two standard errors.

    >>> len(plot_edges(jt.jump.fit(jt.systems.flashing_ratchet().sample_events(1, 500))).patches)
    9
    """
    if not isinstance(fit, JumpFit):
        raise InputError("plot_edges needs the fit of a jump process.")
    ax, (value, stderr, _) = prepared(ax), fit.edge_rates
    forces = fit.forces(float(fit.times[0] + fit.times[-1]) / 2)
    edges = np.argsort(-value, kind="stable")[:12][::-1]
    colours = np.where(value[edges] < 0, ORANGE, BLUE)
    ax.barh(
        np.arange(len(edges)), value[edges], 0.6, xerr=2 * stderr[edges], color=colours, ecolor=GREY
    )
    names = [" → ".join(map(short, fit.edges[e][:: 1 if forces[e] >= 0 else -1])) for e in edges]
    names = [f"{name}  ({abs(forces[e]):.2g})" for name, e in zip(names, edges, strict=True)]
    ax.set_yticks(np.arange(len(edges)), names, parse_math=False)
    ax.set_ylim(-1, len(edges))
    return labelled(ax, rate_label(fit), "net flow (force)", "The rate on each edge")


def _band(ax: Axes, x: Float[np.ndarray, " points"], found: Float[np.ndarray, "3 points"]) -> None:
    """Two of both errors together."""
    half = 2 * np.hypot(*found[1:])
    ax.fill_between(x, found[0] - half, found[0] + half, color="#b5cde6", lw=0)


def _names(fit: LangevinFit) -> list[str]:
    names = [with_unit(name, fit.length_unit) for name in fit.coordinates]
    return [*names, *map(short, fit._controls or (f"velocity of {n}" for n in fit.coordinates))]


def _when(fit: LangevinFit, t: float) -> str:
    return "" if fit.stationary else f" at t = {t:.3g}"


def _states(fit: LangevinFit, t: float) -> States:
    """Typical states near time `t`, in the user's units."""
    chart, kept = fit._chart, fit._preview.astype(float)
    if not fit.stationary:
        distance = np.abs(kept[:, -1] - (t - fit.times[0]) / fit._step)
        kept = kept[distance <= np.quantile(distance, 0.3)]
    kept, more = kept[:_SHOWN], len(fit._controls) + len(fit.coordinates) * fit._motion.inertial
    states = np.tile(np.r_[fit._bounds[0], np.zeros(more)], (len(kept), 1))
    values = chart.centre + chart.scale * kept[:, :-1]
    states[:, chart.columns] = np.where(
        chart.period > 0, values % np.where(chart.period > 0, chart.period, 1), values
    )
    return states


def _grid(fit: LangevinFit, states: States, shown: Int[np.ndarray, " shown"]) -> States:
    """Even points over the shown variables, where there are data."""
    low, high = np.quantile(states[:, shown], [0.005, 0.995], axis=0)
    periods = fit._chart.period[np.argsort(fit._chart.columns)][: len(shown)]
    low, high = np.where(periods > 0, 0, low), np.where(periods > 0, periods, high)
    count = 200 if len(shown) == 1 else 16
    cells = np.indices((count,) * len(shown)).reshape(len(shown), -1).T
    if len(shown) > 1:
        places = np.round(
            (states[:, shown] - low) / np.where(high > low, high - low, 1) * (count - 1)
        )
        cells = np.unique(places.clip(0, count - 1), axis=0)
    rest = np.median(states, axis=0)
    rest[len(fit.coordinates) + len(fit._controls) :] = 0
    points = np.tile(rest, (len(cells), 1))
    points[:, shown] = low + (high - low) * cells / (count - 1)
    return points
