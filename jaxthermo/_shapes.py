"""Annotations for what users pass in. Array shapes are spelled with jaxtyping."""

from typing import TYPE_CHECKING, Any

from jaxtyping import Float

if TYPE_CHECKING:
    from numpy.typing import ArrayLike as ArrayLike
else:
    # jaxtyping cannot give a shape to NumPy's union of all that converts to an array.
    ArrayLike = Any

# One number, a diagonal or a full matrix.
MatrixLike = Float[ArrayLike, "*dim"]
