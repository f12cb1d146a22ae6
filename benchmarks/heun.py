"""Sample any overdamped system by Heun's rule, once it has settled."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np


@partial(jax.jit, static_argnums=0)
def _heun(force, numbers, start, kicks, h):
    def step(x, own):
        kick, t = own
        pull = jax.vmap(lambda point, t: force(point, t, *numbers), (0, None))
        x = x + h * (pull(x, t) + pull(x + h * pull(x, t) + kick, t + h)) / 2 + kick
        return x, x

    return jax.lax.scan(step, start, (kicks, h * jnp.arange(len(kicks))))[1]


def langevin(force, numbers, diffusion, spread=1.0):
    def sample(paths, steps, dt, seed):
        rng, parts = np.random.default_rng(seed), int(np.ceil(dt / 0.02))
        settling, h = int(30 / dt) * parts, dt / parts
        kicks = rng.standard_normal((settling + steps * parts + 1, paths, len(diffusion)))
        with jax.enable_x64():
            x = _heun(
                force,
                numbers,
                spread * kicks[0],
                kicks @ np.linalg.cholesky(2 * diffusion * h).T,
                h,
            )
        return np.asarray(x)[settling::parts].swapaxes(0, 1)

    return sample
