"""The steps of a jump fit: tally, solve, integrate and review."""
