"""Heat, work and whatever else follows from a finished fit. All is computed when asked for."""
