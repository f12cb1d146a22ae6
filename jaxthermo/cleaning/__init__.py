"""Take out of a record what tracking and the instrument put in: leaps, fills, lines and drift."""
