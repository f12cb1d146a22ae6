"""Plots of a fit, and the folder of results with its page."""

from jaxthermo.report.fields import plot_edges, plot_field
from jaxthermo.report.folder import summary, write
from jaxthermo.report.plots import plot_entropies, plot_orders, plot_paths, plot_rate

__all__ = [
    "plot_edges",
    "plot_entropies",
    "plot_field",
    "plot_orders",
    "plot_paths",
    "plot_rate",
    "summary",
    "write",
]
