"""Files: what laboratories save, and the fits that this package saves."""
