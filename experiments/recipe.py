"""The paper's own networks, on as much of its grid as two cores allow."""

from experiments.beads import against_paths
from experiments.harness import Experiment

run = Experiment("recipe", __doc__)
counts, steps = ([10**3, 10**4], [10, 20]) if run.full else ([200], [30])
estimators = ["MLP, order 1", "MLP, order 2", "default"] if run.full else ["MLP, order 1"]
against_paths(run, "sigma1", counts, steps, estimators)
