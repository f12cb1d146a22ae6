"""Accuracy against the ratio of the baths' temperatures."""

from experiments.beads import EXACT, draw_grid, score
from experiments.harness import Experiment

run = Experiment("temperature", __doc__)
paths, ratios, steps = (10**6, [1, 2, 5, 10], [10, 20]) if run.full else (500, [5], [20])
cases = {
    (hot, coarse, name): run.case(score, "sigma1", hot, paths, coarse, name)
    for hot in ratios
    for coarse in steps
    for name in EXACT
}
draw_grid(run, cases, EXACT, "hot over cold temperature", "linear")
