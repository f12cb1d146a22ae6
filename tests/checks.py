"""Assertions that several test files share."""

import numpy as np
import pytest

import jaxthermo as jt


def slow(*values):
    """A case that is left to `make slow`, while a sibling stands for it in `make test`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_agrees(estimate, truth, precision):
    """Within four of its own errors, which in turn must be below `precision`."""
    assert abs(estimate.value - truth) < 4 * estimate.stderr + 2 * estimate.systematic
    assert estimate.stderr + estimate.systematic < precision


def missed(running, exact):
    """1 − R² of the paths' final entropies."""
    return jt.systems.unexplained_variance(running[:, -1], exact[:, -1])


def relative_error(values, truth):
    return np.sqrt(np.mean((np.asarray(values) - truth) ** 2) / np.mean(np.square(truth)))


def warns(fit, words):
    return any(words in text for text in fit.warnings)
