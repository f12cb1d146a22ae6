"""Families of functions from which a field is learned. They know no physics."""

from jaxthermo.models.linear import Custom, Fourier, Polynomial, Radial, Table
from jaxthermo.models.network import MLP

__all__ = ["MLP", "Custom", "Fourier", "Polynomial", "Radial", "Table"]
