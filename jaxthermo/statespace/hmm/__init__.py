"""A hidden Markov chain behind an instrument that misreads states and misses short dwells."""
