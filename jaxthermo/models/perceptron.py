"""The built-in Flax network."""

import flax.linen as nn
from jaxtyping import Array, Float

from jaxthermo.models.network import MLP


class Perceptron(nn.Module):
    """Dense layers. The last starts small, so that training begins near the zero field."""

    hidden: tuple[int, ...]
    activation: str
    outputs: int

    @nn.compact
    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        # Around 0 a SiLU is a line plus an even function, and so cannot begin to learn a cube.
        biases = nn.initializers.normal(1.0 if self.activation in ("silu", "gelu") else 0.0)
        for width in self.hidden:
            x = getattr(nn, self.activation)(nn.Dense(width, bias_init=biases)(x))
        small = nn.initializers.variance_scaling(0.01, "fan_in", "truncated_normal")
        return nn.Dense(self.outputs, kernel_init=small)(x)


def module_of(model: MLP, outputs: int) -> nn.Module:
    """The user's module, or else the built-in one."""
    if model.module is not None:
        return model.module(outputs)
    return Perceptron(tuple(model.hidden), model.activation, outputs)
