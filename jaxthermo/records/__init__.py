"""What was observed: checked, mended, in standard units, and dealt into folds."""
