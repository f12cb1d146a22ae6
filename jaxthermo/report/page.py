"""The self-contained pages."""

import base64
from collections.abc import Mapping
from contextlib import suppress

import jinja2
import numpy as np
from markupsafe import Markup

from jaxthermo import __version__
from jaxthermo._errors import InputError, withheld
from jaxthermo._files import printable
from jaxthermo.estimators.solution import Estimate
from jaxthermo.results import wording
from jaxthermo.results.base import Fit
from jaxthermo.results.langevin import LangevinFit
from jaxthermo.results.methods import methods
from jaxthermo.results.movies import MovieFit
from jaxthermo.results.particles import ParticleFit

_EXTREMES, _SHOWN_COORDINATES, _MOST_TERMS = 5, 6, 8

# By section, each picture's title and its PNG.
Pictures = dict[str, dict[str, bytes]]


def rendered(template: str, pictures: Pictures, command: str, **values: object) -> str:
    """The HTML, in which every name from the user's file is escaped."""
    loader = jinja2.PackageLoader("jaxthermo.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["subscripts"] = _with_subscripts
    sections = {
        section: {title: base64.b64encode(file).decode() for title, file in own.items()}
        for section, own in pictures.items()
    }
    page = environment.get_template(template)
    values |= {"sections": sections, "command": command, "version": __version__}
    return printable(page.render(wording=wording, **values))


def _with_subscripts(text: str) -> Markup:
    return Markup("k<sub>B</sub>").join(text.split("k_B"))


def page(fit: Fit, pictures: Pictures, command: str, asked: dict[str, str], trouble: str) -> str:
    """With the figures that were `asked` for, and any `trouble` in drawing."""
    ranked = np.argsort(fit.entropies, kind="stable")
    dissipates = fit.rate.value > 2 * fit.rate.stderr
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
    with withheld():
        return rendered(
            "page.html",
            pictures,
            command,
            fit=fit,
            figures=wording.figures(fit) | _further_figures(fit, dissipates) | asked,
            trouble=trouble,
            methods=methods(fit),
            formula=_formula(fit),
            extremes=extremes,
            negative=np.mean(fit.entropies < 0) if len(ranked) else 0,
            matrices=_matrices(fit),
            links=_links(fit),
            settings={name: value for name, value in settings.items() if value is not None},
        )


def _further_figures(fit: Fit, dissipates: bool) -> dict[str, str]:
    found, spectral = {}, fit.spectral_rate
    if spectral and 0 < spectral.stderr < np.inf:
        found["Rate from the spectrum alone"] = (
            f"{wording.quoted(spectral)} k_B{wording.per_time(fit)}"
        )
    with suppress(InputError):
        parts = fit._parts._asdict() if dissipates and not fit.stationary else {}
        found |= {f"Of it {name}": f"{wording.quoted(own)} k_B" for name, own in parts.items()}
    return found


def _formula(fit: Fit) -> str:
    """If it is short, and holds at all times."""
    if isinstance(fit, MovieFit):
        return _formula(fit.motions) if fit.motions else str(fit.formula())
    if not (isinstance(fit, LangevinFit) and fit.stationary and fit._replicas):
        return ""
    if len(fit._chart.columns) > _SHOWN_COORDINATES:
        return ""
    found = fit.formula()
    longest = max(map(len, found.terms.values()))
    return str(found) if 0 < longest <= _MOST_TERMS and found.unexplained < 0.1 else ""


def _matrices(fit: Fit) -> dict[str, list[tuple[str, list[str]]]]:
    if isinstance(fit, ParticleFit):
        return _by_kind(fit)
    if isinstance(fit, MovieFit):
        return _matrices(fit.motions) if fit.motions else {}
    if not isinstance(fit, LangevinFit):
        return {}
    fit = fit._in_modes
    unit, time = wording.unit_of_diffusion(fit, hasattr(fit, "damping")), fit.time_unit or "time"
    diffusion = fit.diffusion_estimate if fit._replicas else _bare(fit.mean_diffusion)
    found = {f"Mean diffusion D ({unit})": diffusion}
    if hasattr(fit, "damping"):
        found = {
            f"Mean diffusion of velocity ({unit})": diffusion,
            f"Damping (1/{time})": _bare(fit.damping),
        }
    shown = _SHOWN_COORDINATES
    return {
        title: [
            (name, [wording.quoted(Estimate(*cell)) for cell in row[:shown]])
            for name, row in zip(fit.coordinates[:shown], np.stack(matrix, axis=-1), strict=False)
        ]
        for title, matrix in found.items()
    }


def _by_kind(fit: ParticleFit) -> dict[str, list[tuple[str, list[str]]]]:
    unit, time = wording.unit_of_diffusion(fit, fit.damping is not None), fit.time_unit or "time"
    found = {
        f"Mean heat of one particle (k_B/{time})": fit.kind_heat,
        f"Diffusion ({unit})": fit.diffusion_estimate,
        f"Rotational diffusion (1/{time})": fit.rotational_diffusion,
        f"Damping (1/{time})": None if fit.damping is None else _bare(fit.damping),
    }
    return {
        title: [
            (f"kind {kind}", [wording.quoted(Estimate(*cell))])
            for kind, *cell in zip(fit.kinds, *values, strict=True)
        ]
        for title, values in found.items()
        if values
    }


def _links(fit: Fit) -> list[tuple[str, ...]]:
    """Each link between hidden states, with its rates there and back."""
    if not (fit.memory and fit.dynamics == "jump"):
        return []
    rates, names = np.stack(fit.memory.rates, axis=-1), fit.memory.states
    return [
        (
            f"{names[i]} → {names[j]}",
            *(wording.quoted(Estimate(*own)) for own in (rates[i, j], rates[j, i])),
        )
        for i, j in zip(*np.nonzero(np.triu(rates[..., 0])), strict=True)
    ]


def _bare(matrix: np.ndarray) -> Estimate[np.ndarray]:
    return Estimate(matrix, 0 * matrix, 0 * matrix)
