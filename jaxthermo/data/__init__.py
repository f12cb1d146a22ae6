"""Measured paths: their containers, readers, and the cutting into tiles and folds."""
