"""The paper's appendix figures: the starts Σ₂ and Σ_NESS."""

from experiments.beads import EXACT, against_paths
from experiments.harness import Experiment

for start in ("sigma2", "steady"):
    run = Experiment(f"start_{start}", __doc__)
    counts, steps = ([10**3, 10**4, 10**5, 10**6], [1, 5, 10, 20]) if run.full else ([500], [20])
    against_paths(run, start, counts, steps, EXACT)
