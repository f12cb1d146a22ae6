"""Learn forces, diffusion and the entropy of each path from measured trajectories."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxthermo._errors import InputError, ReliabilityWarning

if TYPE_CHECKING:
    from jaxthermo import (
        currents,
        jump,
        models,
        movies,
        overdamped,
        particles,
        report,
        systems,
        underdamped,
    )
    from jaxthermo.conditions import Comparison, compare
    from jaxthermo.data.counts import Counts
    from jaxthermo.data.events import Events
    from jaxthermo.data.instrument import Instrument
    from jaxthermo.data.trajectories import Trajectories
    from jaxthermo.estimators.solution import Estimate
    from jaxthermo.io.readers import read
    from jaxthermo.io.saved import load, save
    from jaxthermo.ledger.formula import Formula
    from jaxthermo.results.base import Fit
    from jaxthermo.results.trap import Trap

__version__ = "0.3.0"

__all__ = [
    "Comparison",
    "Counts",
    "Estimate",
    "Events",
    "Fit",
    "Formula",
    "InputError",
    "Instrument",
    "ReliabilityWarning",
    "Trajectories",
    "Trap",
    "compare",
    "currents",
    "jump",
    "load",
    "models",
    "movies",
    "overdamped",
    "particles",
    "read",
    "report",
    "save",
    "systems",
    "underdamped",
]

# Everything loads on first use, so that `jaxthermo --help` never waits for JAX.
_HOMES = {
    "Comparison": "conditions",
    "Counts": "data.counts",
    "Estimate": "estimators.solution",
    "Events": "data.events",
    "Fit": "results.base",
    "Formula": "ledger.formula",
    "Instrument": "data.instrument",
    "Trajectories": "data.trajectories",
    "Trap": "results.trap",
    "compare": "conditions",
    "load": "io.saved",
    "read": "io.readers",
    "save": "io.saved",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxthermo.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jaxthermo.{name}")
    raise AttributeError(f"module 'jaxthermo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
