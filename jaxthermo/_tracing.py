"""Tell JAX's traced values from plain ones. JAX is not imported, since readers need none."""

import sys
from types import ModuleType

import numpy as np

from jaxthermo._errors import InputError


def is_traced(*values: object) -> bool:
    jax = sys.modules.get("jax")
    leaves = (v for own in values for v in (own[:16] if isinstance(own, list | tuple) else [own]))
    return bool(jax and any(isinstance(leaf, jax.core.Tracer) for leaf in leaves))


def namespace(*values: object) -> ModuleType:
    """The NumPy that suits these arrays."""
    return sys.modules["jax.numpy"] if is_traced(*values) else np


def require_untraced(value: object, name: str) -> None:
    if is_traced(value):
        raise untraceable(f"this call reads {name} on the host, and decides by its values")


def untraceable(why: str, cure: str = "") -> InputError:
    return InputError(
        f"That cannot run under jit, vmap or grad, since {why}. Call it outside them"
        f"{f', or {cure}' * bool(cure)}."
    )
