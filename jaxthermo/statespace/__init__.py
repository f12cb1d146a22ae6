"""A system, its unseen coordinates and its instrument as one model: likelihoods and posteriors."""
