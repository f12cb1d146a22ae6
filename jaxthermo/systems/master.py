"""Solve a master equation, for the grid and jump oracles."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import integrate, sparse
from scipy.sparse.linalg import spsolve

Probabilities = Float[np.ndarray, " states"]


def generator(rates: sparse.sparray) -> sparse.csc_array:
    """The matrix L of dp/dt = L p, from `rates[i, j]` of the jump i → j."""
    return sparse.csc_array(rates.T - sparse.diags_array(rates.sum(axis=1)))


def steady_probabilities(rates: sparse.sparray) -> Probabilities:
    """The distribution that connected `rates` leave unchanged."""
    flow = generator(rates)
    rest = np.atleast_1d(spsolve(flow[1:, 1:], -flow[1:, [0]].toarray().ravel()))
    return np.r_[1.0, rest] / (1 + rest.sum())


class Evolution:
    """p(t) under `rates(t)`, solved as far as it is asked for and remembered."""

    def __init__(self, rates: Callable[[float], sparse.sparray], start: Probabilities) -> None:
        self.rates, self.start = rates, start
        self._pieces: list[integrate.OdeSolution] = []

    def _change(self, t: float, p: Probabilities) -> Probabilities:
        rates = self.rates(t)
        return p @ rates - p * (rates @ np.ones(len(p)))

    def __call__(self, t: float) -> Probabilities:
        if t <= 0:
            return self.start
        reached = self._pieces[-1].t_max if self._pieces else 0.0
        if t > reached:
            solved = integrate.solve_ivp(
                self._change,
                (reached, max(t, 2 * reached)),
                self(reached),
                method="Radau",
                jac=lambda s, p: generator(self.rates(s)),
                dense_output=True,
                rtol=1e-7,
                atol=1e-13,
            )
            self._pieces.append(solved.sol)
        piece = next(piece for piece in self._pieces if t <= piece.t_max)
        return np.maximum(piece(t), 1e-300)


def production_rate(rates: sparse.sparray, probabilities: Probabilities) -> float:
    """Σ flux · log(flux / reverse flux); infinite if some jump has no reverse."""
    flux = sparse.csr_array(rates * probabilities[:, None])
    flux.eliminate_zeros()
    origin, target = flux.nonzero()
    forward, backward = flux[origin, target], flux[target, origin]
    with np.errstate(divide="ignore"):
        return float(forward @ (np.log(forward) - np.log(backward)))
