"""Neural networks, and the settings with which they are trained."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal, Self

from jaxthermo._errors import InputError
from jaxthermo.data._inputs import positive, whole

if TYPE_CHECKING:
    from flax.linen import Module
    from optax import GradientTransformation

_ACTIVATIONS = ("silu", "relu", "tanh", "gelu")


@dataclass(frozen=True)
class MLP:
    """A network for each field and time slice, trained by gradient descent.

    Attributes:
        hidden: Widths of the hidden layers.
        activation: "silu", "relu", "tanh" or "gelu".
        schedule: "parallel" learns what the default fit lacks: first in one network for all
            times, and then slice by slice under `vmap`. "sequential" learns the whole field, and
            starts each slice from the one before.
        learning_rate: Of Adam.
        weight_decay: Coefficient of the L2 term added to the gradient.
        batch_size: Samples in a step.
        patience: Training stops after so many checks without a better validation loss.
        max_epochs: Limit on those checks, for each slice.
        module: `module(outputs)` returns your own Flax linen module, in place of the layers above.
        optimizer: Your own Optax optimiser, in place of Adam.

    >>> jt.models.MLP((32, 32), patience=8), jt.models.MLP.paper().schedule
    (MLP(hidden=(32, 32), patience=8), 'sequential')
    """

    hidden: Sequence[int] = (64, 64)
    _: KW_ONLY
    activation: str = "silu"
    schedule: Literal["parallel", "sequential"] = "parallel"
    learning_rate: float = 3e-3
    weight_decay: float = 1e-5
    batch_size: int = 1024
    patience: int = 4
    max_epochs: int = 2000
    module: "Callable[[int], Module] | None" = None
    optimizer: "GradientTransformation | None" = None

    def __post_init__(self) -> None:
        widths = self.hidden if isinstance(self.hidden, Sequence) else (self.hidden,)
        object.__setattr__(self, "hidden", tuple(whole(n, "A layer's width") for n in widths))
        positive(self.learning_rate, "learning_rate")
        for name in ("batch_size", "patience", "max_epochs"):
            whole(getattr(self, name), name)
        if self.activation not in _ACTIVATIONS:
            raise InputError(f"activation must be one of {', '.join(_ACTIVATIONS)}.")
        if self.schedule not in ("parallel", "sequential"):
            raise InputError('schedule must be "parallel" or "sequential".')

    @classmethod
    def paper(cls) -> Self:
        """The recipe of Lyu, Ray and Crutchfield, who state no size; 2 × 64 is ours."""
        return cls(
            activation="relu",
            schedule="sequential",
            learning_rate=1e-4,
            batch_size=4096,
            patience=5,
        )

    def __repr__(self) -> str:
        plain = vars(MLP)
        changed = [
            f"{name}={'custom' if name in ('module', 'optimizer') else repr(value)}"
            for name, value in vars(self).items()
            if value != plain[name]
        ]
        return f"MLP({', '.join(changed)})"
