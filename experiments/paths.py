"""The paper's main figure: accuracy against the number of paths and the coarse step."""

from experiments.beads import EXACT, against_paths
from experiments.harness import Experiment

run = Experiment("paths", __doc__)
counts, steps = ([10**3, 10**4, 10**5, 10**6], [1, 2, 5, 10, 15, 20]) if run.full else ([500], [20])
against_paths(run, "sigma1", counts, steps, EXACT)
