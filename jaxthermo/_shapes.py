"""Annotations for what users pass in. Array shapes are spelled with jaxtyping."""

from typing import TYPE_CHECKING, Any

from jaxtyping import Float, Int
from numpy import ndarray

if TYPE_CHECKING:
    from numpy.typing import ArrayLike as ArrayLike
else:
    # jaxtyping cannot give a shape to NumPy's union of all that converts to an array.
    ArrayLike = Any

# One number, a diagonal or a full matrix.
MatrixLike = Float[ArrayLike, "*dim"]
# One number, or one for each coordinate.
DiagonalLike = Float[ArrayLike, "*#dim"]
PointsLike = Float[ArrayLike, "*batch dim"]

RowFloats = Float[ndarray, " rows"]
RowInts = Int[ndarray, " rows"]
