"""Plots of a fit, and the folder of results with its page."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxthermo.report.folder import summary, write
from jaxthermo.results.methods import methods

if TYPE_CHECKING:
    from jaxthermo.report.fields import plot_edges, plot_field
    from jaxthermo.report.plots import plot_entropies, plot_orders, plot_paths, plot_rate

__all__ = [
    "methods",
    "plot_edges",
    "plot_entropies",
    "plot_field",
    "plot_orders",
    "plot_paths",
    "plot_rate",
    "summary",
    "write",
]


def __getattr__(name: str) -> Any:
    """The numbers can be written even where Matplotlib cannot be imported."""
    if name not in __all__:
        raise AttributeError(f"module 'jaxthermo.report' has no attribute {name!r}")
    home = "fields" if name in ("plot_edges", "plot_field") else "plots"
    return getattr(import_module(f"{__name__}.{home}"), name)
