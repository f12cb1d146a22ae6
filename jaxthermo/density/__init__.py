"""Carry a starting density forward under fitted dynamics."""
