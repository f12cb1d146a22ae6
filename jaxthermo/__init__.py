"""Learn forces, diffusion and the entropy of each path from measured trajectories."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxthermo._errors import InputError, ReliabilityWarning

if TYPE_CHECKING:
    from jaxthermo import systems
    from jaxthermo.data.events import Events
    from jaxthermo.data.readers import read
    from jaxthermo.data.trajectories import Trajectories

__version__ = "0.1.0"

__all__ = ["Events", "InputError", "ReliabilityWarning", "Trajectories", "read", "systems"]

# Everything loads on first use, so that `jaxthermo --help` never waits for JAX.
_HOMES = {
    "Events": "data.events",
    "Trajectories": "data.trajectories",
    "read": "data.readers",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxthermo.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jaxthermo.{name}")
    raise AttributeError(f"module 'jaxthermo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
