"""The estimators of a jump process."""
