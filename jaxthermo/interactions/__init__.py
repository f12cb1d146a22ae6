"""One law for many particles, from their frames to their heat."""
