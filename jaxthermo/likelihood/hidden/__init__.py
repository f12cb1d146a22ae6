"""A likelihood for a system and the instrument that hides it, and paths drawn from it."""
