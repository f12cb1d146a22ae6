"""A paragraph for a manuscript, which says only what this fit did."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxthermo._errors import withheld
from jaxthermo.results import wording
from jaxthermo.results.base import Fit

_MOTIONS = {
    "overdamped": "overdamped Langevin motion",
    "underdamped": "underdamped Langevin motion",
    "jump": "a jump process",
    "particles": "particles with pair forces",
    "movie": "overdamped Langevin motion",
}
_CURRENTS = "from the correlations of trial functions with the steps"
_RESTORED = "from paths that were restored with a model of the system and its instrument"
_SOURCES = {
    "currents": _CURRENTS,
    "counts": "from the counts of jumps in both directions",
    "sparse": f"{_CURRENTS}, with only the couplings that the data need",
    "local-diffusion": f"{_CURRENTS}, under a diffusion that varies in space",
    "curved": "as the heat of a nonlinear drift, whose terms were chosen on held-out data",
    "network": "with neural networks",
    "heat": "as the heat of the fitted force along the paths",
    "propagated": "with the density carried forward in time from the fitted dynamics",
    "master-equation": "with the probabilities carried forward in time from the fitted rates",
    "gaussian": "from a linear model of the system and its instrument",
    "smoothed": _RESTORED,
    "hidden-markov": "from a hidden Markov model of the states and their misreading",
    "memory": "as the irreversibility of a model with hidden coordinates",
    "hidden-states": "as the irreversibility of a network with hidden states",
    "particle-heat": "as one particle's heat under the fitted pair forces",
    "particle-bound": "as a bound, from the currents of the fitted pair terms",
    "medium": "from one local law for all sites of the movie",
    "object": "from the few motions that the movie shows",
}


def methods(fit: Fit) -> str:
    """A paragraph for a manuscript, on how this fit was made.

    >>> methods(jt.jump.fit(jt.Counts.from_matrix([[0, 900], [900, 0]], 60.0)))[:10]
    'The record'
    """
    with withheld():
        return " ".join(_sentences(fit))


def _sentences(fit: Any) -> Iterator[str]:
    time = f" {fit.time_unit}".rstrip()
    state = "in a steady state" if fit.stationary else "that changes with time"
    sampled = f", sampled every {fit.dt:.4g}{time}" if fit.dt else ""
    yield (
        f"The record ({fit._size}{sampled}) was analysed with jaxthermo {fit.version}, which "
        f"builds on the method of Lyu, Ray and Crutchfield, as {_MOTIONS[fit.dynamics]} {state}."
    )
    if fit.dynamics != "movie" and (modes := fit.settings.get("modes")):
        yield f"Its {len(fit.coordinates)} coordinates were first reduced to {modes} modes."
    if fit.settings.get("mended"):
        yield "Leaps of the tracker and filled gaps were mended."
    if fit.settings.get("positions_only"):
        yield "Velocities were formed from the positions."
    if flaws := _flaws(getattr(fit, "motions", None) or fit):
        yield f"The analysis allowed for {_listed(flaws)}."
    source = _SOURCES.get(
        fit.method, f"by the estimator '{fit.method}'" * (fit.method != "unknown")
    )
    order = f", with the error of the time step at order {fit.order}" if fit.order else ""
    yield f"The entropy production was estimated {source}".rstrip() + f"{order}."
    if fit.memory:
        what = "states" if fit.dynamics == "jump" else "coordinates"
        yield f"The memory was modelled with hidden {what} ({fit.memory.hidden})."
    causes = [cause for cause, size in fit.error_budget.items() if size and cause != "statistical"]
    covered = f" and a systematic one ({', '.join(causes)})" if causes else ""
    yield (
        f"The rate is {wording.quoted(fit.rate)} k_B{wording.per_time(fit)}, with one standard "
        f"error{covered}{' in quadrature' * bool(causes)}."
    )
    if wording.trap_of(fit, None):
        yield (
            f"At {fit.temperature:g} K, the stiffness is the mean slope of the fitted force, and "
            "the friction follows from the diffusion by Einstein's relation."
        )
    if codes := [code for code in fit._codes if code]:
        yield f"The fit raised the warning{'s' * (len(codes) > 1)} {_listed(codes)}."


def _flaws(fit: Any) -> list[str]:
    found = fit.instrument
    names = {
        "exposure": "the exposure",
        "noise": "measurement noise",
        "response": "the detector's lag",
        "lines": "spectral lines",
        "drift": "a slow drift",
        "misread": "misread states",
        "dead_time": "a dead time",
    }
    flaws = [text for name, text in names.items() if found and np.any(getattr(found, name) or 0)]
    return flaws or ["measurement noise"] * fit.measurement_error


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
