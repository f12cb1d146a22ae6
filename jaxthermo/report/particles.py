"""Pictures of a fit of interacting particles."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from scipy import special

from jaxthermo.data.neighbours import wrapped
from jaxthermo.report.plots import (
    BLUE,
    GREY,
    ORANGE,
    labelled,
    prepared,
    short,
    smoothed,
    with_unit,
)
from jaxthermo.results.particle_assembly import neighbours
from jaxthermo.results.particles import ParticleFit

# Particles times frames of the twin, which bound the time taken.
_TWIN = 100_000
_MOST_CURVES = 9
# A range of more would hide the contact on a linear axis.
_SPACINGS = 8


def plot_frame(fit: ParticleFit, ax: Axes) -> Axes:
    """Each particle in the colour of its mean heat; along a line, that heat is its height."""
    ax, frame = prepared(ax), fit._snapshot
    x, heats = wrapped(frame.positions, fit._units.box), np.nan_to_num(frame.heats)
    norm = CenteredNorm(halfrange=np.quantile(abs(heats), 0.98) or 1)
    height, size = x[:, 1] if x.shape[1] > 1 else heats, np.clip(6000 / len(x), 0.5, 60)
    for kind, (label, marker) in enumerate(zip(fit.kinds, "os^Dv<>p", strict=False)):
        own = frame.kinds == kind
        dots = ax.scatter(
            x[own, 0],
            height[own],
            size,
            heats[own],
            marker=marker,
            cmap="RdBu_r",
            norm=norm,
            edgecolors=GREY,
            linewidths=0.3 * (len(x) < 2000),
        )
        ax.plot([], [], marker, color=GREY, ms=4, label=short(label))
    if len(fit.kinds) > 1:
        ax.legend(fontsize="x-small", handletextpad=0)
    return _in_space(fit, ax, dots, "One frame, and each particle's mean heat")


def plot_map(fit: ParticleFit, ax: Axes) -> Axes | None:
    """Summed along any third axis. It is left out if most of its variation is noise."""
    ax, (value, stderr, _), edges = prepared(ax), fit.heat_map, fit.map_edges
    if value.var() < 2 * np.mean(stderr**2):
        return None
    if value.ndim == 1:
        ax.stairs(value + 2 * stderr, edges[0], baseline=value - 2 * stderr, fill=True, alpha=0.25)
        ax.stairs(value, edges[0], baseline=None, color=BLUE)
        return labelled(ax, _axis(fit, 0), _heat(fit), "Where heat is released")
    flat = value.reshape(*value.shape[:2], -1).sum(axis=2)
    cells = ax.pcolormesh(*edges[:2], flat.T, cmap="RdBu_r", norm=CenteredNorm())
    return _in_space(fit, ax, cells, "Where heat is released")


def plot_forces(fit: ParticleFit, part: str, ax: Axes) -> Axes | None:
    """A part of `PairLaw` for each pair of kinds that has it, with two errors."""
    ax, knots, length = prepared(ax), fit._law.knots, fit._units.length
    r, drawn = np.geomspace(knots.nearest * length, 1.1 * fit.cutoff or length, 200), 0
    for kinds in product(fit.kinds, fit.kinds) if fit.cutoff else ():
        value, *errors = getattr(fit.pair_law(r, kinds), part)
        if value.any() and drawn < _MOST_CURVES:
            (line,) = ax.plot(r, value, label=f"on {short(kinds[0])} from {short(kinds[1])}")
            half, drawn = 2 * np.hypot(*errors), drawn + 1
            ax.fill_between(r, value - half, value + half, color=line.get_color(), alpha=0.2, lw=0)
    if not drawn:
        return None
    ax.axhline(0, color=GREY, lw=0.6)
    if fit.cutoff > _SPACINGS * length:
        ax.set(xscale="log", xlim=(max(r[0], length / 4), r[-1]))
    if len(fit.kinds) > 1:
        ax.legend(frameon=False, fontsize="x-small")
    title = "Repulsion between two particles" if part == "repulsion" else "The force across a pair"
    force = with_unit("force", f"k_BT/{fit.length_unit or 'length'}")
    return labelled(ax, with_unit("distance", fit.length_unit), force, title)


def plot_structure(fit: ParticleFit, ax: Axes) -> Axes:
    """g(r). Along an open axis, the density is the mean between the outermost places."""
    ax, frame, box = prepared(ax), fit._snapshot, fit._units.box
    # A twin soon leaves a field of view that the particles only cross.
    steps = int(np.clip(_TWIN // len(frame.kinds), 8, min(1000, fit.points // fit.paths // 4 + 8)))
    twin = fit.simulate(steps)
    x = (twin[0] if isinstance(twin, tuple) else twin)[:, steps // 2 :: steps // 200 + 1]
    edges, dim = frame.distances, len(box)
    shells = np.diff(edges**dim) * np.pi ** (dim / 2) / special.gamma(dim / 2 + 1)
    density = (len(x) - 1) / np.where(box, box, 2 * fit._units.half).prod()
    counts = neighbours(list(x.swapaxes(0, 1).astype(float)), edges, box)
    r = (edges[1:] + edges[:-1]) / 2
    ax.plot(r, frame.neighbours / shells / density, "o", ms=3, color=BLUE, label="data")
    # Half of the counts' error, since a peak matters more than a ripple.
    errors = np.sqrt(counts * x[..., 0].size + 1) / x[..., 0].size / 2
    places, curve = smoothed(r, counts / shells / density, errors / shells / density)
    ax.plot(places, curve.clip(0), color=ORANGE, label="twin")
    ax.legend(frameon=False, fontsize="small")
    return labelled(ax, with_unit("distance", fit.length_unit), "g(r)", "The pair correlation")


def _axis(fit: ParticleFit, axis: int) -> str:
    return with_unit(fit.coordinates[axis], fit.length_unit)


def _heat(fit: ParticleFit) -> str:
    return with_unit("heat", f"k_B/{fit.time_unit or 'unit time'}")


def _in_space(fit: ParticleFit, ax: Axes, colours: object, title: str) -> Axes:
    if len(fit.coordinates) == 1:
        return labelled(ax, _axis(fit, 0), _heat(fit), title)
    ax.set_aspect("equal", "datalim")
    ax.figure.colorbar(colours, ax=ax, pad=0.03).set_label(_heat(fit), parse_math=False)  # type: ignore[arg-type]
    return labelled(ax, _axis(fit, 0), _axis(fit, 1), title)
