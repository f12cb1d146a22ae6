"""From a diagnosis to fields and a rate: a file for each estimator, and one table of them."""
