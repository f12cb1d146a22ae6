"""Plots that every kind of fit has. Each draws on `ax`, or on new axes, and returns them."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxthermo._shapes import ArrayLike
from jaxthermo.report.ticks import readable
from jaxthermo.results.base import Fit

BLUE, ORANGE, GREY = "#1f63a8", "#d9761a", "#555555"
COLOURS = BLUE, ORANGE, "#2e8b57", "#8e44ad"


def plot_rate(fit: Fit, ax: Axes | None = None) -> Axes:
    """The rate against time, with bands for two standard errors and for the systematic error.

    >>> fit = jt.jump.fit(jt.Counts.from_matrix([[0, 20, 10], [10, 0, 20], [20, 10, 0]], 30.0))
    >>> jt.report.plot_rate(fit).get_title("left")
    'Entropy production rate (steady state)'
    """
    ax, (value, stderr, systematic) = prepared(ax), fit.rate_curve
    for half, colour, alpha, label in (
        (2 * stderr + systematic, ORANGE, 0.2, "plus systematic"),
        (2 * stderr, "#b5cde6", None, "±2 standard errors"),
    ):
        low, high = value - half, value + half
        ax.fill_between(fit.times, low, high, color=colour, alpha=alpha, lw=0, label=label)
    ax.plot(fit.times, value, color=BLUE)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.margins(x=0, y=0.2)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper right")
    title = "Entropy production rate" + " (steady state)" * fit.stationary
    return labelled(ax, with_unit("time", fit.time_unit), rate_label(fit), title)


def plot_entropies(fit: Fit, ax: Axes | None = None) -> Axes:
    """The distribution of the paths' cross-fitted entropies; negative ones stand out.

    >>> fit = jt.jump.fit(np.random.default_rng(0).integers(3, size=(5, 200)), dt=1.0)
    >>> len(jt.report.plot_entropies(fit).patches)  # So few paths get a bar each.
    5
    """
    ax, values = prepared(ax), fit.entropies
    if len(values) >= 20:
        bins = int(np.clip(np.sqrt(len(values)), 10, 60))
        width = np.ptp(values) / bins or 1.0
        first, last = np.floor(values.min() / width), np.floor(values.max() / width)
        edges = width * np.arange(first, last + 2)
        counts = np.histogram(values, edges)[0]
        colours = np.where(edges[:-1] < 0, ORANGE, BLUE)
        ax.bar(edges[:-1], counts, width, align="edge", color=colours, log=len(values) > 500)
    else:
        ax.barh(np.arange(len(values)), values, 0.5, color=np.where(values < 0, ORANGE, BLUE))
        ax.set_yticks(np.arange(len(values)), [short(name) for name in fit.ids], parse_math=False)
        ax.set_ylim(-1, max(len(values), 1))
    ax.axvline(fit.entropy.value, color=GREY, ls="--", label="mean, from the rate")
    ax.legend(frameon=False, fontsize="small")
    vertical = "paths" if len(values) >= 20 else "track"
    return labelled(ax, "entropy (k_B)", vertical, "Entropy of each path")


def plot_orders(fit: Fit, ax: Axes | None = None) -> Axes:
    """The rate at each order of stencil, with two standard errors.

    >>> fit = jt.jump.fit(np.random.default_rng(0).integers(3, size=1000), dt=1.0, order=2)
    >>> [label.get_text() for label in jt.report.plot_orders(fit).get_xticklabels()]
    ['1', '2 (used)', '3', '4']
    """
    ax, rates = prepared(ax), dict(fit.rate_by_order) or {0: fit.rate}
    for order, rate in rates.items():
        colour = BLUE if order == (fit.order or 0) else GREY
        ax.errorbar(order, rate.value, 2 * rate.stderr, fmt="o", capsize=4, color=colour)
    names = [f"{p or fit.method}{' (used)' * (p == fit.order)}" for p in rates]
    ax.set_xticks(list(rates), names)
    ax.set_xlim(min(rates) - 0.5, max(rates) + 0.5)
    kind = "noise-immune stencil" if fit.measurement_error else "stencil"
    if not fit.rate_by_order:
        return labelled(ax, "estimator", rate_label(fit), "The estimate")
    return labelled(ax, f"order of the {kind}", rate_label(fit), "The estimate across stencils")


def plot_paths(
    times: Float[ArrayLike, " frames"],
    entropies: Float[ArrayLike, "paths frames"],
    ax: Axes | None = None,
    *,
    truth: Float[ArrayLike, "paths frames"] | None = None,
) -> Axes:
    """Running entropies from `path_entropy`, over the `truth` if it is known.

    >>> ax = jt.report.plot_paths([0, 1, 2], [[0, 0.4, 1.1]], truth=[[0, 0.5, 1.0]])
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['learned', 'exact']
    """
    ax = prepared(ax)
    lines = ax.plot(np.asarray(times), np.asarray(entropies).T, lw=1.2)
    if truth is not None:
        for line, exact in zip(lines, np.asarray(truth), strict=True):
            (last,) = ax.plot(np.asarray(times), exact, color=line.get_color(), lw=4.5, alpha=0.25)
        ax.legend([lines[-1], last], ["learned", "exact"], frameon=False, fontsize="small")
    ax.margins(x=0)
    return labelled(ax, "time", "entropy (k_B)", "Entropy along single paths")


def plot_conditions(fits: Mapping[str, Fit], ax: Axes) -> Axes:
    """Each one's rate, with two of both errors together."""
    ax, (values, *errors) = prepared(ax), np.transpose([fit.rate for fit in fits.values()])
    ax.errorbar(np.arange(len(fits)), values, 2 * np.hypot(*errors), fmt="o", capsize=4, color=BLUE)
    ax.set_xticks(np.arange(len(fits)), map(short, fits), parse_math=False)
    ax.set_xlim(-0.5, len(fits) - 0.5)
    ax.axhline(0, color=GREY, lw=0.6)
    return labelled(ax, "", rate_label(next(iter(fits.values()))), "The rates, with two errors")


def smoothed(
    x: Float[np.ndarray, " points"], y: Float[np.ndarray, " points"], errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The spline with the fewest knots that is within a simulated curve's errors."""
    from scipy.interpolate import splev, splrep

    if len(x) < 5 or not np.isfinite(y).all():
        return x, y
    # Twice the mean χ², so that chance adds no knot.
    spline = splrep(x, y, 1 / errors, s=2 * len(x), full_output=True)[0]
    return (fine := np.linspace(x[0], x[-1], 200)), splev(fine, spline)


def prepared(ax: Axes | None) -> Axes:
    """The given axes, or new ones."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def labelled(ax: Axes, x: str, y: str, title: str) -> Axes:
    """Names come from users' files, so a dollar sign in one is not mathematics."""
    ax.set_xlabel(readable(ax.xaxis, x), parse_math=False)
    ax.set_ylabel(readable(ax.yaxis, y), parse_math=False)
    ax.set_title(title, parse_math=False, loc="left", fontsize="medium")
    return ax


def with_unit(name: str, unit: str) -> str:
    return f"{short(name)} ({short(unit)})" if unit else short(name)


def rate_label(fit: Fit) -> str:
    return with_unit("rate", f"k_B/{fit.time_unit or 'unit time'}")


def short(name: object) -> str:
    """A name that fits on a plot."""
    text = " ".join(str(name).split())
    return text if len(text) <= 28 else f"{text[:12]}…{text[-15:]}"
