import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxthermo as jt
from jaxthermo import currents


def linear(matrix, x):
    return matrix @ x


SETUP = {"w": linear, "current": currents.velocity_current, "stencil": currents.centred()}
WINDOWS = np.random.default_rng(0).normal(size=(50, 3, 2)).astype(np.float32)
SPIN = jnp.array([[0.0, 1.0], [-1.0, 0.3]])


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_one_loss_for_each_window(self):
        loss = self.variant(lambda m, x: currents.quadratic_loss(m, x, 0.1, **SETUP))
        chex.assert_shape(loss(SPIN, WINDOWS), (50,))
        squares = ((WINDOWS[:, 1] @ SPIN.T) ** 2).sum(axis=1)
        expected = squares / 2 - currents.correlation(SPIN, WINDOWS, 0.1, **SETUP)
        chex.assert_trees_all_close(loss(SPIN, WINDOWS), expected, atol=1e-4)


def test_new_values_cause_no_retracing():
    traces = []

    def w(matrix, x):
        traces.append(1)
        return matrix @ x

    for scale in (1.0, 2.0, 3.0):
        currents.quadratic_loss(scale * SPIN, scale * WINDOWS, 0.1 * scale, **SETUP | {"w": w})
    assert len(traces) == WINDOWS.shape[1]  # in the first call, once for each frame


def test_w_is_read_only_where_the_current_needs_it():
    """The Itô current reads the first frame alone, so a pole at a later one does no harm."""
    window = np.array([[[2.0], [1.0], [0.0]]])
    drift = {"current": currents.drift_current, "stencil": currents.forward(2)}
    loss = currents.quadratic_loss(1.0, window, 0.5, w=lambda k, x: k / x, **drift)
    np.testing.assert_allclose(loss, [0.5**2 / 2 + 0.5 * 2])


def test_the_stratonovich_current_is_odd_under_time_reversal():
    forward = currents.correlation(SPIN, WINDOWS, 0.1, **SETUP)
    np.testing.assert_allclose(
        currents.correlation(SPIN, WINDOWS[:, ::-1], 0.1, **SETUP), -forward, atol=1e-4
    )


def test_the_rescaled_cosine_minimiser_is_the_quadratic_one():
    x = jt.systems.beads().sample(2000, 2, 0.05)

    def loss(matrix):
        return currents.quadratic_loss(matrix, x, 0.05, **SETUP).mean()

    curvature = jax.hessian(loss)(SPIN).reshape(4, 4)
    best = -jnp.linalg.solve(curvature, jax.grad(loss)(0 * SPIN).ravel()).reshape(2, 2)
    assert currents.cosine_scale(7 * best, x, 0.05, **SETUP) == pytest.approx(1 / 7, rel=1e-3)
    least = currents.cosine_loss(7 * best, x, 0.05, **SETUP)
    assert least == pytest.approx(float(currents.cosine_loss(best, x, 0.05, **SETUP)), rel=1e-3)
    assert least < currents.cosine_loss(best + 0.1 * SPIN.T, x, 0.05, **SETUP)


def test_jump_losses_are_least_at_the_log_ratio_and_the_score():
    assert jax.grad(currents.ratio_loss)(jnp.log(30 / 7), 30.0, 7.0) == pytest.approx(0, abs=1e-3)
    assert currents.ratio_loss(jnp.log(30 / 7), 30.0, 7.0) < currents.ratio_loss(1.3, 30.0, 7.0)
    assert jax.grad(currents.jump_score_loss)(-0.5, 8.0, -4.0) == 0


def test_mismatched_shapes_are_named():
    with pytest.raises(jt.InputError, match=r"needs \(samples, 3, dim\)"):
        currents.quadratic_loss(SPIN, WINDOWS[:, :2], 0.1, **SETUP)
    with pytest.raises(jt.InputError, match="needs 1"):
        currents.quadratic_loss(SPIN, WINDOWS, 0.1, **SETUP | {"current": currents.score_current})


LOSSES = [
    getattr(currents, name)
    for name in ("quadratic_loss", "correlation", "cosine_loss", "cosine_scale")
]
PLAIN = {"current": currents.velocity_current, "stencil": currents.centred(2)}
PATHS = np.random.default_rng(0).normal(size=(5, 8, 6)).astype("f4")


def singular(k, x):
    return k * x / jnp.linalg.norm(x)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_mask_keeps_nan_from_the_loss_and_its_gradient(loss):
    paths = PATHS.copy()
    paths[0, 0] = paths[2, 4, 1] = np.nan
    frames, _, mask = currents.cut_windows(paths, PLAIN["stencil"]).pooled()
    assert (~mask).sum() == 4

    def total(k, frames, **more):
        return loss(k, frames, 0.1, w=singular, **PLAIN, **more).sum()

    both = jax.value_and_grad(total)
    np.testing.assert_allclose(both(2.0, frames, mask=mask), both(2.0, frames[mask]), 1e-4, 1e-4)


@pytest.mark.parametrize("stencil", [currents.centred(2), currents.from_positions(1)])
def test_times_steps_and_shapes_go_with_each_window(stencil):
    frames, t, _ = currents.cut_windows(PATHS.reshape(5, 8, 2, 3), stencil, 0.5).pooled()
    dt, shapes = np.linspace(0.1, 0.2, len(t)), []
    settings = {"current": currents.velocity_current, "stencil": stencil}

    def timed(k, x, t):
        shapes.append(x.shape)
        return k * t * x

    found = currents.quadratic_loss(2.0, frames, dt, w=timed, t=t, **settings)
    assert {*shapes} == {(2,) * (1 + stencil.positions_only) + (3,)}
    for n in (0, 7, 29):
        flat = frames[n].reshape(1, -1, 6)
        alone = currents.quadratic_loss(2 * t[n], flat, dt[n], w=jnp.multiply, **settings)
        np.testing.assert_allclose(found[n], alone[0], 1e-4)
    with pytest.raises(jt.InputError, match="there are 30 windows"):
        currents.quadratic_loss(2.0, frames, dt[:3], w=jnp.multiply, **settings)
