"""Which pictures a fit gets. One that has nothing to say is left out."""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import UInt8
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import FixedLocator
from matplotlib.transforms import Bbox

from jaxthermo._errors import InputError, ignoring, withheld
from jaxthermo.ledger import split
from jaxthermo.report import agreement, modes, movies, particles, tracks
from jaxthermo.report.fields import plot_edges, plot_field, plot_map, plot_potential
from jaxthermo.report.plots import plot_entropies, plot_orders, plot_rate
from jaxthermo.results.base import Fit
from jaxthermo.results.jump import JumpFit
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.movies import MovieFit
from jaxthermo.results.particles import ParticleFit
from jaxthermo.results.tables import Ledger

_DPI, _COLOUR_BAR = 130, 0.05

Image = UInt8[np.ndarray, "rows columns 4"]
# By section, each picture's title and pixels.
Pictures = dict[str, dict[str, Image]]
Panel = Callable[..., object]


def pictures(fit: Fit, ledger: Ledger | None) -> Pictures:
    found: Pictures = {}
    with withheld():
        for section, panel in _panels(fit, ledger):
            if picture := drawn(panel):
                found.setdefault(section, {}).update([picture])
    return found


def drawn(panel: Panel) -> tuple[str, Image] | None:
    figure = Figure((5, 3.4))
    # Fixed margins: a layout engine would draw everything twice more.
    ax = figure.add_subplot(figure.add_gridspec(left=0.17, right=0.96, top=0.9, bottom=0.15)[0])
    ax.ticklabel_format(scilimits=(-3, 5))
    with suppress(InputError):
        if panel(ax=ax):
            if isinstance(ax.yaxis.get_major_locator(), FixedLocator):
                longest = max(len(label.get_text()) for label in ax.get_yticklabels())
                left = np.clip(0.08 + 0.016 * longest, 0.17, 0.6)
                ax.set_position(Bbox.from_extents(left, *ax.get_position().extents[1:]))
            for own in figure.axes if len(figure.axes) > 1 else ():
                # The ticks and the label of a colour bar need room on the right.
                left, *rest = own.get_position(original=True).bounds
                own.set_position(
                    (
                        left - _COLOUR_BAR * (own is not ax),
                        rest[0],
                        rest[1] - _COLOUR_BAR * (own is ax),
                        rest[2],
                    )
                )
            return ax.get_title("left"), pixels(figure)
    return None


def pixels(figure: Figure) -> Image:
    buffer = io.BytesIO()
    with ignoring("Glyph .* missing"):
        figure.savefig(buffer, format="rgba", dpi=_DPI)
    width = int(figure.get_figwidth() * _DPI + 1e-6)
    return np.frombuffer(buffer.getvalue(), np.uint8).reshape(-1, width, 4)


def png(image: Image) -> bytes:
    buffer = io.BytesIO()
    imsave(buffer, image, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def tiled(found: Pictures) -> Image:
    """All of them, in two columns."""
    images = [image for section in found.values() for image in section.values()]
    images += [np.full_like(images[0], 255)] * (len(images) % 2)
    return np.vstack([np.hstack(images[i : i + 2]) for i in range(0, len(images), 2)])


def _panels(fit: Fit, ledger: Ledger | None) -> Iterator[tuple[str, Panel]]:
    dissipates = abs(fit.rate.value) > 2 * fit.rate.stderr
    controlled = bool(fit.settings.get("controls"))
    if isinstance(fit, MovieFit):
        yield from _of_a_movie(fit, dissipates)
        return
    # The maps are those of the present state, and do not add up to a rate with memory.
    mapped = dissipates and fit.method not in ("memory", "hidden-states")
    as_given, fit = fit, getattr(fit, "_in_modes", fit)
    if isinstance(fit, ParticleFit):
        yield from _of_particles(fit, dissipates)
    if ledger:
        yield "The data as read", partial(tracks.plot_data, fit, ledger)
    if ledger and isinstance(fit, LangevinFit) and len(fit._moving) > 1:
        crowded = fit.stationary and fit.paths > 8
        if (crowded or not dissipates) and not fit._chart.period.any():
            yield "The data as read", partial(tracks.plot_plane, fit)
    if ledger and dissipates:
        yield "The data as read", partial(tracks.plot_coloured, fit, ledger)
        yield "The ledger against time", partial(tracks.plot_ledger, fit, ledger)
        if len(ledger.ids) > 1:
            yield "The ledger against time", partial(tracks.plot_running, fit, ledger)
    if not fit.stationary or not (ledger or fit.rate_by_order):
        yield "The ledger against time", partial(plot_rate, fit)
    if isinstance(fit, JumpFit) and mapped and len(fit.edges) > 1:
        yield "Where the entropy is produced", partial(plot_edges, fit)
    if isinstance(as_given, LangevinFit):
        yield from _of_fields(as_given, mapped)
    if ledger and isinstance(fit, JumpFit):
        yield "The model against the data", partial(agreement.plot_dwells, fit)
    if ledger and isinstance(fit, LangevinFit) and not controlled:
        pair = agreement.pair_of(fit)
        yield "The model against the data", partial(agreement.plot_spectrum, fit, pair)
        yield "The model against the data", partial(agreement.plot_displacement, fit, pair)
    if fit.memory and isinstance(fit, LangevinFit):
        yield "The forces", partial(agreement.plot_kernel, fit)
    if dissipates and len(fit.entropies) > 1:
        yield "Checks", partial(plot_entropies, fit)
    if ledger and dissipates and not controlled:
        yield "Checks", partial(tracks.plot_theorem, fit, ledger)
    if len(fit.rate_by_order) > 1 or (fit.rate_by_order and not ledger):
        yield "Checks", partial(plot_orders, fit)


def _of_a_movie(fit: MovieFit, dissipates: bool) -> Iterator[tuple[str, Panel]]:
    yield "The data as read", partial(movies.plot_frame, fit)
    yield "The ledger against time", partial(movies.plot_running, fit)
    if dissipates:
        yield "Where the entropy is produced", partial(movies.plot_map, fit)
        for index in range(2):
            yield "Where the entropy is produced", partial(movies.plot_mode, fit, index)
    if fit.motions:
        for section, panel in _panels(fit.motions, tracks.own_ledger(fit.motions)):
            if section != "The ledger against time":
                yield "The object's motions", panel
    elif len(fit.rate_by_order) > 1:
        yield "Checks", partial(plot_orders, fit)


def _of_particles(fit: ParticleFit, dissipates: bool) -> Iterator[tuple[str, Panel]]:
    yield "The data as read", partial(particles.plot_frame, fit)
    if dissipates:
        yield "Where the entropy is produced", partial(particles.plot_map, fit)
    for part in ("repulsion", "transverse"):
        yield "The forces", partial(particles.plot_forces, fit, part)
    yield "The model against the data", partial(particles.plot_structure, fit)


def _of_fields(fit: LangevinFit, dissipates: bool) -> Iterator[tuple[str, Panel]]:
    wide, plane = len(fit.coordinates) > 2 and fit._replicas is not None, None
    if dissipates and wide:
        yield "Where the entropy is produced", partial(modes.plot_split, fit)
        if len(fit._moving) > 1 and not fit._chart.period.any():
            plane = split.planes(fit._motion)[0]
            yield "Where the entropy is produced", partial(modes.plot_modes, fit, plane)
    # The law about a centre, wherever the centres lie.
    fit = replace(fit._in_modes, _anchors=None)
    if plane and len(fit._moving) > 2:
        yield "Where the entropy is produced", partial(modes.plot_plane, fit, plane, "velocity")
        yield "The forces", partial(modes.plot_plane, fit, plane, "drift")
    else:
        if dissipates:
            yield "Where the entropy is produced", partial(plot_map, fit)
            yield "Where the entropy is produced", partial(plot_field, fit, "velocity")
        yield "The forces", partial(plot_field, fit, "drift")
    if len(fit._moving) == 1:
        yield "The forces", partial(plot_potential, fit)
    if fit.model["diffusion"] not in ("constant", "given"):
        yield "The forces", partial(plot_field, fit, "diffusion")
