"""The state-space engine against dense Gaussians, with an unseen coordinate and a mixed view."""

from functools import partial

import chex
import jax
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxthermo as jt
from jaxthermo._compiling import compiled
from jaxthermo.data.sources import Block
from jaxthermo.models.dictionary import build
from jaxthermo.models.embedding import Sample
from jaxthermo.models.evaluation import affine
from jaxthermo.statespace import innovations
from jaxthermo.statespace.discrete import Slots, discretised
from jaxthermo.statespace.innovations import FilterLikelihood, in_float32
from jaxthermo.statespace.kalman import kalman_filter
from jaxthermo.statespace.lanes import Lanes
from jaxthermo.statespace.maximum import LogLikelihood, maximise
from jaxthermo.statespace.model import Force, StateSpaceModel
from jaxthermo.statespace.observations import Observations
from jaxthermo.statespace.parameters import Parametrisation
from jaxthermo.statespace.smoother import Roots, simulation_smoother
from jaxthermo.statespace.windows import WindowLikelihood

BOTH, FRAMES, PLAIN = Slots(True, True), 6, np.zeros(3, bool)


def random_model(seed, exposure=0.7, response=0.4):
    """Three coordinates, of which two mixtures are seen."""
    rng = np.random.default_rng(seed)
    root = np.eye(3) + np.tril(rng.uniform(-0.4, 0.4, (3, 3)))
    return StateSpaceModel(
        drift_matrix=rng.uniform(-0.2, 0.2, (3, 3)) - 0.6 * np.eye(3),
        drift_offset=rng.uniform(-0.3, 0.3, 3),
        force_weights=np.zeros((0, 3)),
        diffusion=root @ root.T / 2,
        observation=np.eye(2, 3) + rng.uniform(-0.5, 0.5, (2, 3)),
        noise=rng.uniform(0.05, 0.2, 2),
        exposure=np.array(exposure),
        response=np.array(response),
    )


def around(model):
    return Parametrisation(model, np.ones(3), np.ones(2), np.zeros(3), model.drift_offset)


def steady_covariance(model):
    """Of a window, from the detector's autocovariance averaged over two exposures."""
    a, seen = model.drift_matrix, model.observation
    if model.response:
        detector = np.c_[seen, -np.eye(2)] / model.response
        a, seen = np.r_[np.pad(a, ((0, 0), (0, 2))), detector], np.eye(2, 5, 3)
    spread = linalg.solve_continuous_lyapunov(a, -2 * np.pad(model.diffusion, (0, len(a) - 3)))

    def at(lag):
        found = seen @ linalg.expm(a * abs(lag)) @ spread @ seen.T
        return found if lag >= 0 else found.T

    def blurred(lag):
        def weighted(u):
            return (1 - abs(u)) * at(lag + u * model.exposure)

        return integrate.quad_vec(weighted, -1, 1, points=[0], epsrel=1e-10)[0]

    lags = {lag: blurred(lag) for lag in range(1 - FRAMES, FRAMES)}
    blocks = [[lags[s - t] for t in range(FRAMES)] for s in range(FRAMES)]
    return np.block(blocks) + np.diag(np.tile(model.noise, FRAMES))


def dense(model, origin):
    """The mean and covariance of z at every frame, and then of every frame."""
    step = discretised(model, np.eye(3), BOTH, 1)
    size, (transition,), (inputs,) = len(step.initial_covariance), step.transition, step.inputs
    powers = [np.linalg.matrix_power(transition, n) for n in range(FRAMES)]
    spread = np.block([[powers[s - t] * (s >= t) for t in range(FRAMES)] for s in range(FRAMES)])
    read = [np.kron(np.eye(FRAMES), own) for own in (np.eye(3, size), step.observation)]
    mixer = np.vstack(read) @ spread
    noise = linalg.block_diag(step.initial_covariance, *[step.process_noise[0]] * (FRAMES - 1))
    mean = mixer @ np.r_[np.zeros(size), np.tile(inputs @ np.r_[1, origin], FRAMES - 1)]
    mean += np.r_[np.tile(origin, FRAMES), np.tile(model.observation @ origin, FRAMES)]
    own = np.r_[np.zeros(3 * FRAMES), np.tile(model.noise, FRAMES)]
    return mean, mixer @ noise @ mixer.T + np.diag(own)


def random_lanes(count, gaps=0.2):
    rng = np.random.default_rng(1)
    frames = rng.normal(size=(FRAMES, 2, count))
    frames = np.where(rng.random((FRAMES, 1, count)) < gaps, np.nan, frames)
    return Lanes(
        frames, np.ones((FRAMES, count), bool), np.zeros(count, int), rng.normal(size=(3, count))
    )


def on_filter(lanes, force=None, substeps=1):
    folds = np.arange(len(lanes.firsts)) % 16
    return FilterLikelihood(lanes, folds, np.eye(3), PLAIN, BOTH, force, substeps)


def polynomial_force(degree):
    sample = Sample(
        np.random.default_rng(0).normal(size=(500, 3)), 0.0 * PLAIN, 0 * PLAIN, 1 + PLAIN
    )
    features = build([jt.models.Polynomial(degree)], sample, 0).features
    return Force(features, np.outer([-50, 50], np.ones(3)), np.ones(3))


def as_force(model, force):
    weights = np.linalg.solve(
        affine(force.features).T, np.c_[model.drift_offset, model.drift_matrix].T
    )
    weights = np.pad(weights, ((0, force.features.size - 4), (0, 0)))
    return model.without_drift()._replace(force_weights=weights)


def assert_gradient(likelihood, family, step, tolerance):
    """Along random directions, relative to the gradient's length."""
    start = family.start
    gradient = likelihood.at(family, start).scores.sum(axis=0)
    for direction in np.random.default_rng(0).normal(size=(3, len(start))) / np.sqrt(len(start)):
        up, down = (likelihood.at(family, start + s * direction).value for s in (step, -step))
        slope = (up - down) / (2 * step)
        assert abs(slope - gradient @ direction) < tolerance * np.linalg.norm(gradient)


@pytest.mark.parametrize(("exposure", "response"), [(0.7, 0.4), (1.0, 0.0), (0.0, 2.0), (0.0, 0.0)])
def test_windows_give_the_dense_likelihood_and_peak_at_the_truth(exposure, response):
    model = random_model(0, exposure, response)
    covariance = steady_covariance(model)
    windows = WindowLikelihood(covariance[None], np.ones(1), FRAMES, BOTH)
    found = windows.at(around(model), around(model).start)
    assert found.value == pytest.approx(-stats.multivariate_normal(cov=covariance).entropy())
    assert windows.value(model) == pytest.approx(found.value)
    # A window begins a frame and four response times after the detector is at rest.
    remembered = np.exp(-4 - 1 / response) if response else 0
    np.testing.assert_allclose(found.scores, 0, atol=1e-7 + remembered)


def test_the_gradient_of_windows():
    windows = WindowLikelihood(steady_covariance(random_model(0))[None], np.ones(1), FRAMES, BOTH)
    assert_gradient(windows, around(random_model(1, 0.5, 0.8)), 1e-5, 1e-6)


@pytest.mark.parametrize(("exposure", "response"), [(0.7, 0.4), (0.0, 0.0)])
def test_the_filter_gives_the_dense_likelihood_through_gaps(exposure, response):
    model, lanes, exact = random_model(0, exposure, response), random_lanes(12), 0.0
    for frames, origin in zip(lanes.frames.transpose(2, 0, 1), lanes.origins.T, strict=True):
        (mean, covariance), seen = dense(model, origin), np.flatnonzero(~np.isnan(frames))
        rows = 3 * FRAMES + seen
        normal = stats.multivariate_normal(mean[rows], covariance[np.ix_(rows, rows)])
        exact += normal.logpdf(frames.ravel()[seen])
    # Some hundred terms in float32.
    assert on_filter(lanes).value(model) == pytest.approx(exact, rel=1e-5)
    assert on_filter(lanes).at(around(model), around(model).start).value == pytest.approx(
        exact, rel=1e-5
    )


def test_a_force_is_followed_to_first_order_in_the_substep():
    model, force, lanes = random_model(0, 1.0), polynomial_force(1), random_lanes(12)
    exact = on_filter(lanes).innovations(model)[0]
    found = (on_filter(lanes, force, n).innovations(as_force(model, force))[0] for n in (4, 8))
    coarse, fine = (np.nanmean((own - exact) ** 2) ** 0.5 for own in found)
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("curved", [False, True])
def test_the_gradient_of_the_filter(curved):
    model, force = random_model(0), polynomial_force(2) if curved else None
    if curved:
        model = as_force(model, force)
        bent = np.random.default_rng(0).normal(0, 0.05, model.force_weights.shape)
        model = model._replace(force_weights=model.force_weights + bent)
    # Rounding in float32, over the step, leaves 10⁻⁴, and the difference's own error as much.
    assert_gradient(on_filter(random_lanes(40), force, 2), around(model), 2e-3, 1e-3)


def test_another_record_or_set_of_flaws_is_not_traced_again(monkeypatch):
    chex.clear_trace_counter()
    once = chex.assert_max_traces(innovations._innovations.__wrapped__, n=1)
    monkeypatch.setattr(innovations, "_innovations", compiled({})(once))
    for count, response in ((10, 0.4), (300, 0.0)):
        white, _ = on_filter(random_lanes(count)).innovations(random_model(0, 0.5, response))
        chex.assert_shape(white, (FRAMES, 2, count))


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_lanes_without_gaps_may_share_their_covariance(self):
        model, lanes = random_model(0), random_lanes(4, gaps=0)
        discrete = jax.device_put(in_float32(discretised(model, np.eye(3), BOTH, 1)))
        batches = (lanes.batch(np.arange(4), model.observation, PLAIN, s) for s in (False, True))
        own, shared = (self.variant(partial(kalman_filter, discrete, None))(b) for b in batches)
        chex.assert_shape(shared.variances, (FRAMES, 2, 1))
        chex.assert_trees_all_close(own.innovations, shared.innovations, atol=1e-5)


def test_drawn_paths_follow_the_dense_posterior():
    model, count, lanes = random_model(0), 4000, random_lanes(1, gaps=0)
    lanes.frames[3] = np.nan
    mean, covariance = dense(model, lanes.origins[:, 0])
    z, seen = np.arange(3 * FRAMES), np.flatnonzero(~np.isnan(lanes.frames))
    rows = len(z) + seen
    gain = covariance[np.ix_(z, rows)] @ np.linalg.inv(covariance[np.ix_(rows, rows)])
    spread = covariance[np.ix_(z, z)] - gain @ covariance[np.ix_(rows, z)]
    discrete = discretised(model, np.eye(3), BOTH, 2)
    normals = np.random.default_rng(0).standard_normal((FRAMES, 4, 7, count), np.float32)
    batch = lanes.batch(np.zeros(count, int), model.observation, PLAIN)
    found = simulation_smoother(in_float32(discrete), Roots.of(discrete), None, batch, normals)
    means, distances = (np.asarray(own)[:, 0].reshape(len(z), count) for own in found)
    exact = mean[z] + gain @ (lanes.frames.ravel()[seen] - mean[rows])
    np.testing.assert_allclose(means[:, 0] + np.tile(lanes.origins[:, 0], FRAMES), exact, atol=1e-4)
    errors = np.sqrt((np.outer(np.diag(spread), np.diag(spread)) + spread**2) / count)
    assert np.abs((distances @ distances.T / count - spread) / errors).max() < 4.5


def test_the_time_of_an_unseen_active_force_is_recovered():
    x = jt.systems.LinearSystem([[-1, 1], [0, -0.2]], [0.1, 1.2]).sample(1, 200_000, 0.25)[0, :, :1]
    block = Block(x.astype(float), np.array([0, len(x)]), *np.array([[0], [0], [len(x)]]))
    record = Observations(block, np.arange(len(x)) * 16 // len(x), PLAIN[:1], False, 0)
    windows, none = record.window_likelihood(Slots(False, False)), np.zeros(())
    system = np.array([[-0.5, 0.25], [0, -0.1]]), np.zeros(2), np.zeros((0, 2)), np.eye(2) / 4
    start = StateSpaceModel(*system, np.eye(1, 2), np.zeros(1), none, none)
    family = Parametrisation(start, np.ones(2), np.ones(1), np.zeros(2), np.zeros(2))
    free = family.among("drift_matrix", "diffusion")
    best = maximise(partial(windows.at, family), family.start, free, family.bounds)
    moves = best.influences(windows.counts / windows.counts.sum())
    models = family.models(best.parameters - np.r_[0 * moves[:1], moves])
    rates = np.sort(-np.linalg.eigvals(models.drift_matrix).real / 0.25)
    errors = np.linalg.norm(rates[1:] - rates[0], axis=0)
    assert (np.abs(rates[0] - [0.2, 1]) < 4 * errors).all() and (errors < [0.02, 0.1]).all()


def test_a_maximum_keeps_to_its_bounds_and_steps_back_from_no_likelihood():
    information = np.array([[400.0, 300.0], [300.0, 400.0]])

    def likelihood(parameters):
        apart = np.array([2.5, -0.5]) - parameters
        value = np.nan if parameters[0] > 2.3 else -apart @ information @ apart / 2
        return LogLikelihood(value, (information @ apart)[None], information / 3)

    bounds = np.array([[-np.inf, 0], [np.inf, 1]])
    best = maximise(likelihood, np.array([0.0, 0.9]), np.ones(2, bool), bounds, tolerance=1e-6)
    assert best.parameters[1] == 0 and best.parameters[0] == pytest.approx(2.125, abs=1e-3)
    assert maximise(likelihood, np.array([3.0, 0.5]), np.ones(2, bool), bounds) is None


def test_an_option_that_xla_does_not_know_is_left_out():
    assert compiled({"xla_no_such_option": True})(lambda x: 2 * x)(1.0) == 2
