"""Which pictures a fit gets. One that has nothing to say is left out."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

from jaxthermo.ledger import split
from jaxthermo.report import agreement, modes, movies, particles, tracks
from jaxthermo.report.fields import plot_edges, plot_field, plot_map, plot_potential, plot_velocity
from jaxthermo.report.kept import own_ledger
from jaxthermo.report.plots import plot_conditions, plot_entropies, plot_orders, plot_rate
from jaxthermo.report.views import is_dragged
from jaxthermo.results.base import Fit
from jaxthermo.results.jump import JumpFit
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.movies import MovieFit
from jaxthermo.results.particles import ParticleFit
from jaxthermo.results.tables import Ledger

Panel = Callable[..., object]


def panels(fit: Fit, ledger: Ledger | None) -> Iterator[tuple[str, Panel]]:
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
        if len(ledger.ids) > 1 or len(getattr(fit, "_moving", ())) > 1:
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
        for section, panel in panels(fit.motions, own_ledger(fit.motions)):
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
            yield "Where the entropy is produced", partial(plot_velocity, fit)
        yield "The forces", partial(plot_field, fit, "drift")
    if len(fit._moving) == 1 and fit._replicas and (not fit._controls or is_dragged(fit)):
        yield "The forces", partial(plot_potential, fit)
    if fit.model["diffusion"] not in ("constant", "given"):
        yield "The forces", partial(plot_field, fit, "diffusion")


def of_conditions(fits: Mapping[str, Fit]) -> list[tuple[str, Panel]]:
    return [("The rates", partial(plot_conditions, fits))]
