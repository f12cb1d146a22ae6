"""From what was found in a movie to a fit in the user's units."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxthermo.checks.base import Findings
from jaxthermo.data.movies import Film, Movie
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger import split
from jaxthermo.media import findings, patterns
from jaxthermo.media.analysis import analysed
from jaxthermo.media.formula import Scales, formula
from jaxthermo.media.fourier import Lattice
from jaxthermo.media.maps import mapped
from jaxthermo.media.moments import fold_edges
from jaxthermo.media.pilot import piloted
from jaxthermo.media.survey import Survey
from jaxthermo.options import Options
from jaxthermo.reduction.movies import Filmed
from jaxthermo.results import wording
from jaxthermo.results.movies import Exposure, MovieFit, Stills, digest


class Shown(NamedTuple):
    """A movie, its frames with the light undone, their survey, and the camera's warnings."""

    movie: Movie
    film: Film
    exposure: Exposure
    seen: Survey
    doubts: list[tuple[str, str]]
    options: Options
    dt: float


def of_a_medium(shown: Shown, periodic: tuple[bool, ...]) -> MovieFit:
    movie, film, exposure, seen, _, _, dt = shown
    spacing, (centre,), (spread,) = (
        movie.spacing or (1.0,) * len(film.grid),
        exposure.centre,
        exposure.spread,
    )
    pilot = piloted(
        film, Lattice(film.grid, periodic, tuple(own / min(spacing) for own in spacing)), seen
    )
    film, folds, found = pilot.film, pilot.folds, analysed(pilot)
    maps, rate = (
        np.array([mapped(own, film.mask, folds) for own in found.heats]) / dt,
        found.rate._times(1 / dt),
    )
    steps = np.zeros(len(folds.blind) + 1)
    steps[1:][folds.blind > 0] = sum(own.by_fold for own in found.heats)
    sizes = ", ".join(f"{len(own.forces.equations.terms)} terms" for own in found.heats)
    settings = {"model": {"drift": sizes}, "order": found.order, "periodic": periodic}
    return _fit(
        shown,
        findings.of_a_medium(seen, pilot, found),
        settings | {"measurement_error": not found.is_bound and pilot.noise_share > findings.NOISY},
        split.reconciled(maps[:, 0].sum(axis=0), np.linalg.norm(maps[:, 1], axis=0), rate),
        patterns.circulating(film),
        np.c_[fold_edges(len(film)) * dt, steps.cumsum()],
        method="medium",
        rate=rate,
        error_budget={cause: size / dt for cause, size in found.budget.items()},
        rate_by_order={p: own._times(1 / dt) for p, own in found.by_order.items()},
        irreversibility=rate,
        mean_diffusion=pilot.diffusion * np.outer(spread, spread) / dt,
        noise=np.sqrt(pilot.noise) * spread,
        motions=None,
        _exposure=exposure._replace(background=film.background),
        _filmed=None,
        _forces=tuple(own.forces for own in found.heats),
        _formula=formula(
            pilot.groups, Scales(centre, spread, pilot.noise, min(spacing), dt), folds
        ),
    )


def of_an_object(shown: Shown, filmed: Filmed, motions: Any, entropy: np.ndarray) -> MovieFit:
    """Given the overdamped fit of its `motions`, and their running `entropy`."""
    film, modes, lift = shown.film, filmed.modes, motions._lift
    parts = split.by_coordinate(
        motions._motion,
        lift @ modes.patterns / motions._step,
        motions._lift_gradient @ modes.filters,
        motions.rate,
    )
    sites = filmed.on_sites(np.ones(len(modes.centre)), film) * film.mask
    bins = filmed.on_sites(np.arange(len(modes.centre)), film)
    shares = sites / np.bincount(bins.ravel(), sites.ravel())[bins].clip(1)
    value, stderr, _ = (filmed.on_sites(np.array(parts), film) * shares).sum(axis=1)
    planes = split.planes(motions._motion)
    shapes = (planes[0].patterns @ lift if planes else np.eye(1)) @ modes.patterns
    note = (
        f"The movie was fitted as an object with {len(modes.filters)} motion"
        f"{'s' * (len(modes.filters) > 1)}, since its noise has no further directions."
    )
    frames = np.unique(np.linspace(0, len(film) - 1, 2048).astype(int))
    noise = np.sqrt(
        np.mean(modes.noise.reshape(film.count, -1) ** 2, axis=1) * filmed.side ** len(film.grid)
    )
    shared = "rate", "error_budget", "rate_by_order", "irreversibility", "spectral_rate", "memory"
    return _fit(
        shown,
        Findings(
            motions.warnings,
            motions._codes,
            (note, *(own for own in motions.notes if own not in wording.if_zero(motions))),
        ),
        {**motions.settings, "modes": len(modes.filters)},
        split.reconciled(value, stderr, motions.rate),
        filmed.on_sites(shapes, film),
        np.c_[frames * shown.dt, entropy[frames]],
        method="object",
        **{name: getattr(motions, name) for name in shared},
        mean_diffusion=None,
        noise=noise * shown.exposure.spread[0],
        motions=motions,
        _exposure=shown.exposure,
        _filmed=filmed,
        _forces=(),
        _formula=None,
    )


def _fit(
    shown: Shown,
    said: Findings,
    settings: dict[str, Any],
    rate_map: Estimate[np.ndarray],
    modes: np.ndarray,
    running: np.ndarray,
    **own: Any,
) -> MovieFit:
    movie, film, exposure, _, doubts, options, dt = shown
    doubts = [
        *(("reader", text) for text in movie.warnings),
        *doubts,
        *zip(said.codes, said.warnings, strict=True),
    ]
    said, rate = findings.gathered(doubts, (*movie.notes, *said.notes)), own["rate"]
    middle = int(np.flatnonzero(np.isfinite(shown.seen.means[:, 0]))[0])
    frame = (film.read(middle, middle + 1)[0].T * exposure.spread[0] + exposure.centre[0]).T
    fit = MovieFit(
        entropy=rate._times((len(film) - 1) * dt),
        rate_curve=Estimate(*np.outer(rate, np.ones(2))),
        times=np.array([0, len(film) - 1]) * dt,
        entropies=running[-1:, 1],
        ids=np.zeros(1, int),
        settings=settings
        | {
            "stationary": True,
            "mend": options.mend,
            "temperature": options.temperature,
            "seed": options.seed,
        },
        warnings=said.warnings,
        notes=said.notes,
        dt=dt,
        paths=1,
        points=len(film),
        time_unit=movie.time_unit,
        rate_map=Estimate(*(part * film.mask for part in rate_map)),
        spacing=movie.spacing,
        length_unit=movie.length_unit,
        _codes=said.codes,
        _by_path={"rate": running[-1:, 1] / (len(film) - 1) / dt},
        _digest=digest(film),
        _stills=Stills(frame.astype("f4"), modes.astype("f4"), running),
        **own,
    )
    return replace(fit, notes=(*fit.notes, *wording.if_zero(fit)))
