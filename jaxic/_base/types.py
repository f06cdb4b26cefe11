"""Names for the types that JAX leaves open."""

from collections.abc import Callable
from typing import Any, TypeAlias

PyTree: TypeAlias = Any
Function: TypeAlias = Callable[..., Any]
