"""Pictures of the fit of a movie. A volume is shown along its first axis."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm

from jaxthermo.report.plots import BLUE, COLOURS, GREY, labelled, prepared, rate_label, with_unit
from jaxthermo.results.movies import MovieFit


def plot_frame(fit: MovieFit, ax: Axes) -> Axes:
    return _channels(fit, prepared(ax), fit._stills.frame, "gray", "The first frame")


def plot_mode(fit: MovieFit, index: int, ax: Axes) -> Axes | None:
    if index >= len(modes := fit._stills.modes):
        return None
    title = ("The mode that circulates most", "The mode that it turns into")[index]
    shown = np.where(fit._exposure.mask, modes[index] / (abs(modes).max() or 1), np.nan)
    return _channels(fit, prepared(ax), shown, "RdBu_r", title)


def plot_map(fit: MovieFit, ax: Axes) -> Axes:
    """Over the first channel of a frame, which shows through where little is produced."""
    ax, (value, stderr, _), frame = prepared(ax), fit.rate_map, fit._stills.frame[0]
    title = "Each site's part of the rate"
    if value.ndim == 1:
        places = np.arange(len(value)) * (fit.spacing or (1,))[0]
        ax.fill_between(places, value - 2 * stderr, value + 2 * stderr, color="#b5cde6", lw=0)
        ax.plot(places, value, color=BLUE)
        ax.axhline(0, color=GREY, lw=0.6)
        return labelled(ax, _axis(fit, "x"), rate_label(fit), title)
    flat = value.reshape(-1, *value.shape[-2:]).sum(axis=0)
    size, extent = abs(flat).max() or 1, _extent(fit, flat.shape)
    # Pale, so that the colours over it keep their meaning.
    ax.imshow(_flat(frame), cmap="gray_r", alpha=0.55, extent=extent)
    opacity = 0.75 * np.sqrt(abs(flat) / size)
    ax.imshow(flat, cmap="RdBu_r", vmin=-size, vmax=size, alpha=opacity, extent=extent)
    ax.figure.colorbar(
        ScalarMappable(CenteredNorm(halfrange=size), "RdBu_r"), ax=ax, pad=0.03
    ).set_label(rate_label(fit), parse_math=False)
    return labelled(ax, _axis(fit, "x"), _axis(fit, "y"), f"{title}, over a frame")


def plot_running(fit: MovieFit, ax: Axes) -> Axes:
    ax, (times, entropy) = prepared(ax), fit._stills.running.T
    ax.plot(times, entropy, color=BLUE, label="these frames")
    ax.plot(
        times[[0, -1]], fit.rate.value * times[[0, -1]], color=GREY, ls="--", lw=1, label="the rate"
    )
    ax.legend(frameon=False, fontsize="small")
    return labelled(ax, with_unit("time", fit.time_unit), "entropy (k_B)", "The running entropy")


def _channels(fit: MovieFit, ax: Axes, values: np.ndarray, colours: str, title: str) -> Axes:
    """Lines, or else images side by side; those in grey each have their own scale."""
    if values.ndim == 2:
        places = np.arange(values.shape[1]) * (fit.spacing or (1,))[0]
        for channel, (own, colour) in enumerate(zip(values, COLOURS, strict=False), 1):
            ax.plot(places, own, color=colour, lw=1, label=f"channel {channel}")
        if len(values) > 1:
            ax.legend(frameon=False, fontsize="small", ncols=2)
        return labelled(ax, _axis(fit, "x"), "value", title)
    images = [_flat(own) for own in values[: len(COLOURS)]]
    for place, image in enumerate(images):
        left, right, bottom, top = _extent(fit, image.shape)
        limits = np.nanquantile(image, [0.002, 0.998]) if colours == "gray" else (-1, 1)
        shift = 1.05 * place * right
        ax.imshow(image, colours, clim=limits, extent=(left + shift, right + shift, bottom, top))
    ax.set_xlim(0, right + shift)
    ax.set_xticks([tick for tick in ax.get_xticks() if 0 <= tick <= right])
    return labelled(
        ax, _axis(fit, "x"), _axis(fit, "y"), title + ", by channel" * (len(images) > 1)
    )


def _flat(values: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(values.reshape(-1, *values.shape[-2:])).mean(axis=0).filled(np.nan)


def _extent(fit: MovieFit, shape: tuple[int, ...]) -> tuple[float, float, float, float]:
    height, width = np.multiply(shape, (fit.spacing or (1, 1))[-2:])
    return 0, width, height, 0


def _axis(fit: MovieFit, name: str) -> str:
    return with_unit(name, fit.length_unit if fit.spacing else "pixels")
