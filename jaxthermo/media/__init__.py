"""A medium in a movie: one local law for all its sites, which may vary slowly in space."""
