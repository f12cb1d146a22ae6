"""Plots of what was learned."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxthermo._errors import InputError
from jaxthermo.estimators.solution import Estimate
from jaxthermo.jump import JumpFit
from jaxthermo.ledger import local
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
from jaxthermo.report.ticks import readable
from jaxthermo.report.views import States, View, per_time, view_of
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.wording import quoted, unit_of_diffusion

_TITLES = {
    "overdamped": {"drift": "Drift", "velocity": "Probability velocity"},
    "underdamped": {"drift": "Acceleration", "velocity": "Irreversible velocity"},
}
# A map that varies by less than this share says nothing.
_EVEN = 0.1
_SCALARS = {"temporal_score": "Temporal score", "diffusion": "Diffusion"}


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
    view, title = view_of(fit, t), titles[name] + _when(fit, t)
    points, shown = _grid(fit, view), view.shown
    values, places = np.asarray(getattr(fit, name)(points, t), float), view.places(points)
    first, names = shown[0], [view.names[column] for column in shown]
    if len(shown) == 2 and shown[1] < dim and name not in _SCALARS:
        ax.plot(*view.places(view.states), ".", color="#c8c8c8", ms=2, zorder=0)
        if np.abs(values[:, shown]).max() > 0:
            ax.quiver(*places, *values[:, shown].T, color=BLUE, angles="xy")
        return labelled(ax, names[0], names[1], title + ", at rest" * fit._motion.inertial)
    values = values[(slice(None), *[first] * (values.ndim - 1))]
    unit = "" if name in _SCALARS else per_time(fit, 1 + fit._motion.inertial)
    if name == "diffusion" and per_time(fit, 1):
        unit = unit_of_diffusion(fit, fit._motion.inertial)
    quantity = with_unit(titles[name].lower(), unit)
    if len(shown) == 2:
        size = np.abs(values).max() or 1.0
        dots = ax.scatter(places[0], places[1], c=values, marker="s", s=90)
        if name != "diffusion":
            dots.set(cmap="RdBu_r", clim=(-size, size))
        bar = ax.figure.colorbar(dots, ax=ax)
        bar.set_label(readable(bar.ax.yaxis, quantity), parse_math=False)
        return labelled(ax, names[0], names[1], title)
    ax.plot(places[0], values, color=BLUE)
    if name == "drift" and fit._replicas:
        _band(ax, places[0], np.array(fit._drift_estimate(points, t))[..., first])
    ax.axhline(0, color=GREY, lw=0.6)
    return labelled(ax, names[0], quantity, title)


def plot_velocity(fit: LangevinFit, ax: Axes) -> Axes | None:
    """Unless it is one level line."""
    plot_field(fit, "velocity", ax)
    curve = np.asarray([] if ax.collections else ax.lines[0].get_ydata())
    return None if len(curve) and np.ptp(curve) < _EVEN * np.abs(curve).max() else ax


def plot_map(fit: LangevinFit, ax: Axes) -> Axes | None:
    """The local rate at typical states, when the rate is about at its greatest, if it varies."""
    produced = np.cumsum(fit.rate_curve.value.clip(0))
    t = float(fit.times[np.searchsorted(produced, produced[-1] / 2)])
    ax, view, title = prepared(ax), view_of(fit, t), "Local rate" + _when(fit, t)
    names = [view.names[column] for column in view.shown]
    points = _grid(fit, view) if len(names) == 1 else view.states
    found, places = fit._local_rate(points, t), view.places(points)
    low, high = np.quantile(found.value, [0.02, 0.98])
    if high - low < _EVEN * high:
        return None
    if len(names) == 1:
        ax.plot(places[0], found.value, color=BLUE)
        _band(ax, places[0], np.array(found))
        ax.set_ylim(bottom=min(0, found.value.min()))
        return labelled(ax, names[0], rate_label(fit), title)
    dots = ax.scatter(*places, c=found.value, s=9, cmap="magma_r", vmin=min(low, 0), vmax=high)  # type: ignore[misc]
    ax.figure.colorbar(dots, ax=ax).set_label(rate_label(fit), parse_math=False)
    return labelled(ax, names[0], names[1], title)


def plot_potential(fit: LangevinFit, ax: Axes) -> Axes:
    """Of one coordinate, in the middle of the record."""
    ax, t = prepared(ax), float(fit.times[0] + fit.times[-1]) / 2
    view = view_of(fit, t)._replace(shown=fit._moving)
    points, title = _grid(fit, view), "Potential" + _when(fit, t)
    if fit._chart.period.any() or fit._controls:
        found = _against_the_force(fit, points, t)
        tilt = Estimate(*(-own[-1] for own in found))
        if not fit._controls and abs(tilt.value) > 2 * np.hypot(*tilt[1:]):
            title = f"Tilted {title.lower()}: {quoted(tilt).removeprefix('−')} k_BT a turn"
    else:
        found = fit.potential(points[:, : len(fit.coordinates)], t)
    ax.plot(place := view.places(points)[0], found.value, color=BLUE)
    _band(ax, place, np.array(found))
    return labelled(ax, view.names[fit._moving[0]], "k_BT", title)


def _against_the_force(fit: LangevinFit, points: States, t: float) -> Estimate[np.ndarray]:
    """The work from the first point, or under a control from the lowest."""
    motion, (z, frames, _) = fit._motion, fit._rows(points, t)
    forces, kept = motion.scattered(local.force, z, frames)[..., 0], motion.replicas
    forces *= (kept.diffusions[0] / kept.diffusions)[:, 0]
    steps = np.diff(points[:, fit._moving[0]]) / fit._chart.scale[motion.positions]
    works = np.pad(
        -np.cumsum((forces[:, 1:] + forces[:, :-1]) / 2 * steps, axis=1), ((0, 0), (1, 0))
    )
    works -= works[:, [works[0].argmin() if fit._controls else 0]]
    return Estimate(works[0], kept.folds.stderr(works), kept.bias * abs(works[0]))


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


def _when(fit: LangevinFit, t: float) -> str:
    return "" if fit.stationary else f" at t = {t:.3g}"


def _grid(fit: LangevinFit, view: View) -> States:
    return view.grid(len(fit.coordinates) + len(fit._controls))
