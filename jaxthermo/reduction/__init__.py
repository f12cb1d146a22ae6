"""Many noisy coordinates with few motions: find those motions, and read them off the frames."""
