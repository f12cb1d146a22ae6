"""Plots that every kind of fit has. Each draws on `ax`, or on new axes, and returns them."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxthermo.inference.results import Fit

BLUE, ORANGE, GREY = "#1f63a8", "#d9761a", "#555555"


def plot_rate(fit: Fit, ax: Axes | None = None) -> Axes:
    """The rate against time, with bands for two standard errors and for the systematic error."""
    ax, (value, stderr, systematic) = prepared(ax), fit.rate_curve
    wide = 2 * stderr + systematic
    ax.fill_between(
        fit.times,
        value - wide,
        value + wide,
        color=ORANGE,
        alpha=0.2,
        lw=0,
        label="plus systematic",
    )
    ax.fill_between(
        fit.times,
        value - 2 * stderr,
        value + 2 * stderr,
        color="#b5cde6",
        lw=0,
        label="±2 standard errors",
    )
    ax.plot(fit.times, value, color=BLUE)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.margins(x=0, y=0.2)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper right")
    title = "Entropy production rate" + " (steady state)" * fit.stationary
    return labelled(ax, with_unit("time", fit.time_unit), rate_label(fit), title)


def plot_entropies(fit: Fit, ax: Axes | None = None) -> Axes:
    """The distribution of the paths' cross-fitted entropies; negative ones stand out."""
    ax, values = prepared(ax), fit.entropies
    if len(values) >= 20:
        bins = int(np.clip(np.sqrt(len(values)), 10, 60))
        width = np.ptp(values) / bins or 1.0
        edges = width * np.arange(
            np.floor(values.min() / width), np.floor(values.max() / width) + 2
        )
        counts = np.histogram(values, edges)[0]
        colours = np.where(edges[:-1] < 0, ORANGE, BLUE)
        ax.bar(edges[:-1], counts, width, align="edge", color=colours, log=len(values) > 500)
    else:
        ax.barh(np.arange(len(values)), values, 0.5, color=np.where(values < 0, ORANGE, BLUE))
        ax.set_yticks(np.arange(len(values)), [short(name) for name in fit.ids], parse_math=False)
        ax.set_ylim(-1, max(len(values), 1))
    ax.axvline(fit.entropy.value, color=GREY, ls="--", label="mean, from the rate")
    ax.legend(frameon=False, fontsize="small")
    return labelled(
        ax, "entropy (k_B)", "paths" if len(values) >= 20 else "track", "Entropy of each path"
    )


def plot_orders(fit: Fit, ax: Axes | None = None) -> Axes:
    """The rate at each order of stencil, with two standard errors."""
    ax, rates = prepared(ax), dict(fit.rate_by_order) or {0: fit.rate}
    for order, rate in rates.items():
        colour = BLUE if order == (fit.order or 0) else GREY
        ax.errorbar(order, rate.value, 2 * rate.stderr, fmt="o", capsize=4, color=colour)
    ax.set_xticks(
        list(rates), [f"{p or 'exact times'}{' (used)' * (p == fit.order)}" for p in rates]
    )
    ax.set_xlim(min(rates) - 0.5, max(rates) + 0.5)
    kind = "noise-immune stencil" if fit.measurement_error else "stencil"
    return labelled(ax, f"order of the {kind}", rate_label(fit), "The estimate across stencils")


def plot_paths(
    times: ArrayLike,
    entropies: ArrayLike,
    ax: Axes | None = None,
    *,
    truth: ArrayLike | None = None,
) -> Axes:
    """`(paths, frames)` running entropies from `path_entropy`, over the `truth` if it is known."""
    ax = prepared(ax)
    lines = ax.plot(np.asarray(times), np.asarray(entropies).T, lw=1.2)
    if truth is not None:
        for line, exact in zip(lines, np.asarray(truth), strict=True):
            (last,) = ax.plot(np.asarray(times), exact, color=line.get_color(), lw=4.5, alpha=0.25)
        ax.legend([lines[-1], last], ["learned", "exact"], frameon=False, fontsize="small")
    ax.margins(x=0)
    return labelled(ax, "time", "entropy (k_B)", "Entropy along single paths")


def prepared(ax: Axes | None) -> Axes:
    """The given axes, or new ones."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def labelled(ax: Axes, x: str, y: str, title: str) -> Axes:
    """Names come from users' files, so a dollar sign in one is not mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, parse_math=False, loc="left", fontsize="medium")
    return ax


def with_unit(name: str, unit: str) -> str:
    """An axis label."""
    return f"{short(name)} ({short(unit)})" if unit else short(name)


def rate_label(fit: Fit) -> str:
    """The axis label of a rate."""
    return with_unit("rate", f"k_B/{fit.time_unit or 'unit time'}")


def short(name: object) -> str:
    """A name that fits on a plot."""
    text = " ".join(str(name).split())
    return text if len(text) <= 28 else f"{text[:12]}…{text[-15:]}"
