"""Score tests: under a right model a residual has mean zero, given anything known before it.

So for a family of such functions g, Σ residual × g has a known size, and a large one says what
the model lacks. There is a file for each family. All read a bounded sample, until one finds cause.
"""
