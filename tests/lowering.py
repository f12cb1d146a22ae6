"""Run fits of every kind, and lower each kernel that they compile for accelerators.

It prints the names of the kernels that were lowered, and fails on one that cannot be, or that holds
a float64. It runs in its own process, since it must replace `jax.jit` before jaxthermo loads.
"""

import inspect
import sys
import warnings
from unittest.mock import patch

import jax

JIT, SEEN = jax.jit, set()


class Watched:
    def __init__(self, function, **settings):
        self.__wrapped__, self.compiled = function, JIT(function, **settings)
        self.settings = {name: own for name, own in settings.items() if name != "compiler_options"}

    def __getattr__(self, name):
        return getattr(self.compiled, name)

    def __call__(self, *arguments, **keywords):
        inner = inspect.unwrap(self.__wrapped__)
        name = f"{getattr(inner, '__module__', '')}.{getattr(inner, '__name__', '')}"
        # Functions of a model's few numbers are pinned to the host, in double precision.
        on_host = jax.config.jax_enable_x64 and jax.config.jax_default_device.platform == "cpu"
        if name not in SEEN:
            SEEN.add(name)
            for platform in () if on_host else ("cuda", "tpu"):
                self.check(platform, arguments, keywords)
        return self.compiled(*arguments, **keywords)

    def check(self, platform, arguments, keywords):
        def fresh(*arguments, **keywords):
            return self.__wrapped__(*arguments, **keywords)

        fresh.__signature__ = inspect.signature(self.__wrapped__)
        with patch("jax.default_backend", lambda: platform):
            traced = JIT(fresh, **self.settings).trace(*arguments, **keywords)
        assert "f64" not in traced.lower(lowering_platforms=(platform,)).as_text(), self.__wrapped__


def watched(function=None, **settings):
    ours = getattr(inspect.unwrap(function), "__module__", None) or ""
    return (
        (Watched if ours.startswith("jaxthermo") else JIT)(function, **settings)
        if function
        else JIT(**settings)
    )


def cases():
    import numpy as np

    import jaxthermo as jt
    from benchmarks import crowds, curved, pinned

    def losses():
        c, x = jt.currents, np.ones((4, 2, 1), "f4")
        for loss in (c.quadratic_loss, c.correlation, c.cosine_loss, c.cosine_scale):
            loss(1.0, x, 0.1, w=jax.numpy.multiply, current=c.drift_current, stencil=c.forward(1))
        for loss in (c.ratio_loss, c.jump_score_loss):
            loss(*np.ones((3, 4), "f4"))

    def medium():
        frames = (system := jt.systems.coupled_fields(16, 1.0)).sample(2000, 0.02)
        system.rate_map(frames, 0.02)
        jt.movies.fit(frames, 0.02, channels=True, periodic=True).path_heat(frames)

    def many_states():
        states = np.random.default_rng(0).choice(3, 20_000, p=[0.03, 0.9, 0.07]).cumsum()
        states = (states - np.arange(20_000)) % 14
        jt.jump.fit(pinned.steady.misread(states[None], 0.02, np.random.default_rng(0)), 1.0)

    def mixed():
        flow = curved.mixed_units(np.random.default_rng(0), 6)
        return jt.overdamped.fit(flow.sample(20, 10_000, 0)[0], 0.01)

    def lumped():
        rates = [[0, 3, 0, 1], [1, 0, 3, 0], [0, 1, 0, 3], [3, 0, 1, 0]]
        events = jt.systems.JumpSystem(rates).sample_events(1, 5000)
        seen = np.array([0, 0, 1, 2])[events.states]
        events = jt.Events.from_dwells(seen, events.ends - events.starts)
        (fit := jt.jump.fit(events, hidden=1)).memory.likeliest_path(events)
        return fit

    def pairs():
        record = crowds.recorded(crowds.two_temperatures(np.random.default_rng(0)), 30, 600, 0)
        return record.fit(model=pinned.SMALL)

    made = {name: lambda make=make: make()() for name, make in pinned.SIMULATED.items()}
    return made | {own.__name__: own for own in (losses, medium, many_states, mixed, lumped, pairs)}


def main(names):
    jax.jit = watched
    warnings.simplefilter("ignore")
    import jaxthermo as jt

    for name in names:
        if fit := cases()[name]():
            jt.report.write(fit, "report", overwrite=True)
    print(*sorted(SEEN), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
