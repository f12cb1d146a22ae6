"""What every linear model of one record shares, in standard units and frames."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import linalg

from jaxthermo.statespace.model import StateSpaceModel

# A free coordinate is held by a trap of this rate, so that it has a covariance.
_FEEBLE = 1e-8

Matrix = Float[np.ndarray, "_rows _columns"]
Frequencies = Float[np.ndarray, " frequencies"]


class ThreeFrames(NamedTuple):
    """The parts of M = ⟨Φ₋Φ₊ᵀ⟩. `covariance` is Cov(Φ₋, Φ₊ | x), whitened by D."""

    markov_rate: float
    divergence: float
    covariance: Matrix


class Kernel(NamedTuple):
    """The friction `prompt` δ(t) + `left` exp(`decay` t) `right`."""

    prompt: Matrix
    left: Matrix
    decay: Matrix
    right: Matrix

    def at(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times dim dim"]:
        return self.left @ linalg.expm(times[:, None, None] * self.decay) @ self.right

    def transform(self, angular: Frequencies) -> Complex[np.ndarray, "frequencies dim dim"]:
        shifted = 1j * angular[:, None, None] * np.eye(len(self.decay)) - self.decay
        return self.prompt + self.left @ np.linalg.inv(shifted) @ self.right


def free(model: StateSpaceModel) -> Bool[np.ndarray, " z"]:
    return np.count_nonzero(model.drift_matrix, axis=0) == 0


def held(model: StateSpaceModel) -> Matrix:
    return model.drift_matrix - _FEEBLE * np.diag(free(model))


def covariance(model: StateSpaceModel) -> Matrix:
    found = linalg.solve_continuous_lyapunov(held(model), -2 * model.diffusion)
    return (found + found.T) / 2


def relaxation_rates(model: StateSpaceModel) -> Complex[np.ndarray, " modes"]:
    """The slowest first. Under a curved force they are the hidden coordinates' own."""
    own = np.arange(model.hidden) if model.force_weights.size else np.flatnonzero(~free(model))
    return np.sort_complex(-np.linalg.eigvals(model.drift_matrix[np.ix_(own, own)]))


def forgetting_time(model: StateSpaceModel) -> float:
    """For which a filter's guess of the hidden coordinates lasts."""
    hidden, own, matrix = model.hidden, model.own_diffusion, model.drift_matrix
    gain = np.linalg.solve(own, model.diffusion[-len(own) :, :hidden]).T
    rates = np.linalg.eigvals(matrix[:hidden, :hidden] - gain @ matrix[-len(own) :, :hidden])
    return float(1 / np.abs(rates.real).clip(_FEEBLE).min(initial=np.inf))


def reversed_in_time(model: StateSpaceModel, mean: Float[np.ndarray, " z"]) -> StateSpaceModel:
    """Its paths are those of an overdamped model, played backwards: A → P Aᵀ P⁻¹."""
    spread = covariance(model)
    matrix = -(held(model) + 2 * np.linalg.solve(spread, model.diffusion).T) * ~free(model)
    flow = model.drift_offset + model.drift_matrix @ mean
    return model._replace(drift_matrix=matrix, drift_offset=-flow - matrix @ mean)


def frequencies(model: StateSpaceModel) -> Frequencies:
    """Angular ones, for an integral: even in their logarithm, and closer at each resonance."""
    rates = relaxation_rates(model)
    spaced = np.geomspace(abs(rates).min() / 300, abs(rates).max() * 2000, 250)
    sharp = rates[rates.imag > 2 * rates.real, None]
    near = sharp.imag + sharp.real * np.sinh(np.linspace(-4, 4, 60))
    return np.unique(np.r_[spaced, near[near > 0]])


def amplitudes(model: StateSpaceModel, angular: Frequencies) -> Float[np.ndarray, " _"]:
    """Their squares sum to the irreversibility, ∫ dω/2π tr (1 + K²)⁻¹ − dim.

    The positions' spectrum is R + iJ, and K = R⁻¹J.
    """
    spectrum = _spectrum(model, angular)
    whitener = np.linalg.inv(np.linalg.cholesky(spectrum.real))
    levels, axes = np.linalg.eigh(1j * whitener @ spectrum.imag @ whitener.mT)
    levels = levels / np.sqrt(np.maximum(1 - levels**2, 1e-9))
    shares = np.gradient(np.log(angular)) * angular / np.pi
    return ((axes * levels[:, None] @ axes.conj().mT).imag * shares[:, None, None] ** 0.5).ravel()


def flow_amplitudes(model: StateSpaceModel, flow: Float[np.ndarray, " dim"]) -> np.ndarray:
    """Those of a mean velocity, which is judged by the D of long times."""
    slow = abs(relaxation_rates(model)).min() / 1000
    moving = free(model)[model.hidden :][: len(flow)]
    precision = 2 * np.linalg.inv(_spectrum(model, np.array([slow]))[0]).real / slow**2
    return flow[moving] @ np.linalg.cholesky(precision[np.ix_(moving, moving)])


def three_frames(model: StateSpaceModel, flow: Float[np.ndarray, " dim"]) -> ThreeFrames:
    """Of an overdamped model. With h = G x + h′, Cov(Φ₋, Φ₊ | x) = B⟨h′h′ᵀ⟩Bᵀ + 2B(D_hx − G D)."""
    h, x = np.s_[: model.hidden], np.s_[model.hidden :]
    matrix, spread, own = held(model), covariance(model), model.own_diffusion
    slopes, push = np.linalg.solve(spread[x, x], spread[x, h]).T, matrix[x, h]
    crossed = push @ (spread[h, h] - slopes @ spread[x, h]) @ push.T
    crossed += 2 * push @ (model.diffusion[h, x] - slopes @ own)
    drift, whitener = matrix[x, x] + push @ slopes, np.linalg.inv(np.linalg.cholesky(own))
    velocity = whitener @ (drift + own @ np.linalg.inv(spread[x, x]))
    rate = np.trace(velocity @ spread[x, x] @ velocity.T) + np.sum((whitener @ flow) ** 2)
    return ThreeFrames(rate, np.trace(drift), whitener @ (crossed + crossed.T) / 2 @ whitener.T)


def kernel(model: StateSpaceModel) -> Kernel:
    """Mori's, from the model whose h does not correlate with the state; with inertia per mass."""
    hidden, dim, spread = model.hidden, len(model.own_diffusion), covariance(model)
    h, state, last = np.s_[:hidden], np.s_[hidden:], np.s_[-dim:]
    change = np.eye(len(spread))
    change[h, state] = -np.linalg.solve(spread[state, state], spread[state, h]).T
    matrix = change @ held(model) @ np.linalg.inv(change)
    if len(spread) - hidden > dim:
        return Kernel(-matrix[last, last], -matrix[last, h], matrix[h, h], matrix[h, last])
    # A P for that model, which stays finite as the trap vanishes.
    mobility = -change @ held(model) @ spread @ change.T
    friction = np.linalg.inv(mobility[last, last])
    left, right = friction @ matrix[last, h], mobility[h, last]
    return Kernel(friction, -left, matrix[h, h] - right @ left, right @ friction)


def released(model: StateSpaceModel) -> StateSpaceModel:
    """An overdamped model without its curved force, whose hidden part follows the particle."""
    h, x = np.s_[: model.hidden], np.s_[model.hidden :]
    change = np.eye(len(model.drift_offset))
    change[h, x] = np.linalg.solve(model.drift_matrix[h, h], model.drift_matrix[h, x])
    return model._replace(
        drift_matrix=change @ model.drift_matrix * (np.arange(len(change)) < model.hidden),
        diffusion=change @ model.diffusion @ change.T,
        force_weights=model.force_weights[:0],
    )


def trap_rates(model: StateSpaceModel, slowest: bool) -> Matrix:
    """Dκ, if the trap's own modes are the slowest ones, or the fastest."""
    dim, (levels, modes) = len(model.own_diffusion), np.linalg.eig(held(model))
    own = np.argsort(-levels.real)[np.s_[:dim] if slowest else np.s_[-dim:]]
    return -(modes[-dim:, own] * levels[own] @ np.linalg.pinv(modes[-dim:, own])).real


def active_force(model: StateSpaceModel, trap: Matrix) -> tuple[Matrix, Matrix]:
    """The covariance of D⁻¹(ẋ + Dκx) less its white part, and its integral over later times."""
    matrix, own = held(model), model.own_diffusion
    reader = np.linalg.solve(own, np.eye(len(matrix))[model.hidden :])
    trapped = np.linalg.solve(own, np.pad(trap, ((0, 0), (model.hidden, 0))))
    later, spread = reader @ matrix + trapped, covariance(model)
    earlier = spread @ trapped.T - matrix @ spread @ reader.T
    return later @ earlier, -later @ np.linalg.solve(matrix, earlier)


def _spectrum(model: StateSpaceModel, angular: Frequencies) -> Complex[np.ndarray, "_ dim dim"]:
    """Of the positions."""
    size, dim = len(model.drift_offset), len(model.own_diffusion)
    response = np.linalg.inv(1j * angular[:, None, None] * np.eye(size) - model.drift_matrix)
    response = response[:, model.hidden :][:, :dim]
    return response @ (2 * model.diffusion) @ response.conj().mT
