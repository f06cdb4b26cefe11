"""Names for the types that JAX leaves open, and for arrays by their shapes.

p is the length of theta, N the number of rows and H the number of arms.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

from jax import Array

PyTree: TypeAlias = Any
Function: TypeAlias = Callable[..., Any]
# Of flat parameters and one unit's data.
OfUnit: TypeAlias = Callable[[Array, Any], Array]

Scalar: TypeAlias = Annotated[Array, "()"]
Vector: TypeAlias = Annotated[Array, "(p,)"]
Matrix: TypeAlias = Annotated[Array, "(p, p)"]
PerRow: TypeAlias = Annotated[Array, "(N, ...)"]
PerArm: TypeAlias = Annotated[Array, "(H, ...)"]
