"""Fit the dynamics and the starting density by likelihood, and carry the density forward."""
