"""Pictures of a fit in many coordinates: each one's part, and the plane that circulates most."""

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxthermo.ledger import local
from jaxthermo.ledger.split import Plane
from jaxthermo.report.plots import BLUE, GREY, ORANGE, labelled, prepared, rate_label, short
from jaxthermo.results.langevin import LangevinFit

# Up to so many coordinates are named one by one.
_NAMED, _POINTS, _CELLS, _FEWEST_IN_CELL = 12, 2048, 11, 5
_AXES = "amplitude of the first mode", "amplitude of the second"


def plot_split(fit: LangevinFit, ax: Axes) -> Axes:
    """With two of both errors together."""
    ax, (value, *errors) = prepared(ax), fit.rate_map
    places, half = np.arange(1, len(value) + 1), 2 * np.hypot(*errors)
    if len(value) <= _NAMED:
        ax.bar(places, value, 0.6, yerr=half, color=BLUE, ecolor=GREY)
    elif _zigzags(value):
        ax.errorbar(places, value, half, fmt=".", ms=3, color=BLUE, ecolor="#b5cde6", lw=0.6)
    else:
        ax.fill_between(places, value - half, value + half, color="#b5cde6", lw=0, step="mid")
        ax.plot(places, value, color=BLUE, lw=1, drawstyle="steps-mid")
    ax.axhline(0, color=GREY, lw=0.6)
    return labelled(
        ax, _along_coordinates(fit, ax), rate_label(fit), "Each coordinate's part of the rate"
    )


def plot_modes(fit: LangevinFit, plane: Plane, ax: Axes) -> Axes:
    """The displacement of each coordinate at one standard deviation of each mode."""
    ax, patterns = (
        prepared(ax),
        plane.patterns @ fit._lift * (fit._step if fit._motion.inertial else 1),
    )
    style: dict = {"marker": "o"} if patterns.shape[1] <= _NAMED else {}
    style = style or ({"marker": ".", "ms": 3, "ls": ""} if _zigzags(patterns) else {})
    for pattern, colour, name in zip(patterns, (BLUE, ORANGE), ("first", "second"), strict=True):
        ax.plot(np.arange(1, len(pattern) + 1), pattern, color=colour, lw=1.2, label=name, **style)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.legend(frameon=False, fontsize="small", ncols=2)
    title = f"The modes that circulate most ({plane.share:.0%} of the linear rate)"
    return labelled(ax, _along_coordinates(fit, ax), fit.length_unit or "displacement", title)


def plot_plane(fit: LangevinFit, plane: Plane, name: str, ax: Axes) -> Axes:
    """The mean "drift" or "velocity" over those two modes; the latter over the local rate."""
    ax, motion = prepared(ax), fit._motion
    t = float(np.median(motion.times)) * (not motion.steady)
    z = motion.near(t, _POINTS if motion.steady else min(_POINTS, len(motion.states) // 3))
    points = (z - z.mean(axis=0))[:, motion.positions] @ plane.filters.T
    flowing = name == "velocity" and motion.inertial
    arrows = (
        z[:, -motion.noisy :] if flowing else motion.values(getattr(local, name), z, t)
    ) @ plane.filters.T
    if name == "velocity":
        rates = local.rate(motion, z, t).value / fit._step
        low, high = np.quantile(rates, [0.02, 0.98])
        dots = ax.scatter(
            points[:, 0],
            points[:, 1],
            c=rates,
            s=9,
            cmap="magma_r",
            vmin=min(low, 0),
            vmax=high,
            alpha=0.7,
            lw=0,
        )
        ax.figure.colorbar(dots, ax=ax).set_label(rate_label(fit), parse_math=False)
    else:
        ax.plot(*points.T, ".", color="#c8c8c8", ms=2, zorder=0)
    sums = scipy.stats.binned_statistic_2d(
        *points.T, [np.ones(len(z)), *points.T, *arrows.T], "sum", _CELLS
    )[0]
    full = sums[0] >= _FEWEST_IN_CELL
    if full.any() and arrows.any():
        ax.quiver(*(sums[1:, full] / sums[0, full]), color=BLUE, angles="xy")
    title = "Local rate and mean flow" if name == "velocity" else "Mean drift"
    return labelled(ax, *_AXES, f"{title}, over those modes")


def _zigzags(values: np.ndarray) -> bool:
    """As when x, y and z take turns. A line through such values would fill the picture."""
    return bool(abs(np.diff(values)).mean() > abs(values[..., 6:] - values[..., :-6]).mean())


def _along_coordinates(fit: LangevinFit, ax: Axes) -> str:
    if len(fit.coordinates) > _NAMED:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        return "coordinate"
    slanted: dict = {"rotation": 30, "ha": "right"} if sum(map(len, fit.coordinates)) > 36 else {}
    names = [short(name)[-10:] for name in fit.coordinates]
    ax.set_xticks(
        np.arange(1, len(names) + 1), names, parse_math=False, fontsize="small", **slanted
    )
    return ""
