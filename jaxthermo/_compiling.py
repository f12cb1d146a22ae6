"""Compile with options of XLA's that suit one kind of function. They change no JAX setting."""

from collections.abc import Callable, Mapping
from functools import cache, wraps

import jax
import numpy as np
from jaxtyping import PyTree

Function = Callable[..., PyTree]

# Small products in a loop run four times faster without the library that XLA would hand them to.
# The older emitters take 2.5 s off a filter's compiling, and add less than that to a fit.
QUICKLY = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
# A function of a model's few numbers compiles sooner unoptimised, and runs in milliseconds.
_SMALL = QUICKLY | {"xla_backend_optimization_level": 0}


def compiled(options: Mapping[str, object], *static: str) -> Callable[[Function], Function]:
    """`jax.jit`, with those of the options that this XLA knows."""

    def decorate(function: Function) -> Function:
        @cache
        def jitted() -> Function:
            known = dict(filter(_is_known, options.items()))
            return jax.jit(function, static_argnames=static, compiler_options=known)

        return wraps(function)(lambda *arguments: jitted()(*arguments))

    return decorate


def on_host(*static: str, options: Mapping[str, object] = _SMALL) -> Callable[[Function], Function]:
    """Compile a small function of a model for the CPU, in float64. It gives NumPy's arrays."""

    def decorate(function: Function) -> Function:
        small = compiled(options, *static)(function)

        @wraps(function)
        def call(*arguments: PyTree) -> PyTree:
            with jax.enable_x64(), jax.default_device(jax.local_devices(backend="cpu")[0]):
                return jax.tree.map(np.asarray, small(*arguments))

        return call

    return decorate


@cache
def _is_known(option: tuple[str, object]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
