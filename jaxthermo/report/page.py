"""The self-contained page."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import jinja2
import numpy as np
from matplotlib.figure import Figure

from jaxthermo import __version__
from jaxthermo._errors import ReliabilityWarning
from jaxthermo.jump import JumpFit
from jaxthermo.report.fields import plot_edges, plot_field
from jaxthermo.report.plots import plot_entropies, plot_orders, plot_rate
from jaxthermo.results.base import Fit
from jaxthermo.results.langevin import LangevinFit

_EXTREMES = 5
_SHOWN_COORDINATES = 8


def overview(fit: Fit) -> Figure:
    """All of a fit's plots."""
    panels: list[Callable[..., object]] = [partial(plot_rate, fit), partial(plot_orders, fit)]
    panels += [partial(plot_entropies, fit)] * bool(len(fit.entropies))
    if isinstance(fit, LangevinFit):
        varies = fit.model["diffusion"] not in ("constant", "given")
        names = ["drift", "velocity"]
        names += ["temporal_score"] * (not fit.stationary) + ["diffusion"] * varies
        panels += [partial(plot_field, fit, name) for name in names]
    elif isinstance(fit, JumpFit):
        panels.append(partial(plot_edges, fit))
    rows = -(-len(panels) // 2)
    figure = Figure((10, 3.3 * rows))
    # Fixed margins: a layout engine would draw everything twice more.
    margins = {"left": 0.09, "right": 0.97, "top": 1 - 0.1 / rows, "bottom": 0.16 / rows}
    grid = figure.add_gridspec(rows, 2, hspace=0.42, wspace=0.4, **margins)
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        for index, panel in enumerate(panels):
            panel(ax=figure.add_subplot(grid[divmod(index, 2)]))
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def page(fit: Fit, pictures: list[bytes], command: str) -> str:
    """The HTML, in which every name from the user's file is escaped."""
    loader = jinja2.PackageLoader("jaxthermo.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    ranked = np.argsort(fit.entropies, kind="stable")
    count = min(_EXTREMES, len(ranked) // 2)
    extremes = [
        [(str(fit.ids[i]), f"{fit.entropies[i]:.4g}") for i in pair]
        for pair in zip(ranked[::-1][:count], ranked[:count], strict=True)
    ]
    settings = {"dt": fit.dt} if fit.dt else {}
    for name, value in fit.settings.items():
        if isinstance(value, Mapping):
            settings |= {f"{name} of {n.replace('_', ' ')}": v for n, v in value.items()}
        else:
            settings[name] = value
    return environment.get_template("page.html").render(
        fit=fit,
        per_time=fit.time_unit or "unit time",
        pictures=[base64.b64encode(picture).decode() for picture in pictures],
        extremes=extremes,
        negative=np.mean(fit.entropies < 0) if len(ranked) else 0,
        matrices=_matrices(fit),
        settings={name: value for name, value in settings.items() if value is not None},
        command=command,
        version=__version__,
    )


def _matrices(fit: Fit) -> dict[str, list[tuple[str, list[str]]]]:
    if not isinstance(fit, LangevinFit):
        return {}
    length, time = fit.length_unit or "length", fit.time_unit or "time"
    found = {f"Mean diffusion D ({length}²/{time})": fit.mean_diffusion}
    if hasattr(fit, "damping"):
        found = {
            f"Mean diffusion of velocity ({length}²/{time}³)": fit.mean_diffusion,
            f"Damping (1/{time})": fit.damping,
        }
    shown = _SHOWN_COORDINATES
    return {
        title: [
            (name, [f"{v:.4g}" for v in row[:shown]])
            for name, row in zip(fit.coordinates[:shown], matrix, strict=False)
        ]
        for title, matrix in found.items()
    }
