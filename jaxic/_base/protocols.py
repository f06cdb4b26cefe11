"""What jaxic asks of the functions and objects that users hand to it. It imports nothing heavy."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

if TYPE_CHECKING:
    from jax.typing import ArrayLike

Time: TypeAlias = float | str | timedelta
Times: TypeAlias = Time | Iterable[Time] | None
# Doses, or for each label a constant or one value a period.
Treatments: TypeAlias = Hashable | Iterable[Hashable] | Mapping[Any, Hashable | Sequence[Hashable]]


class ScalarFunction(Protocol):
    """A log-density or an objective of one unit, written with `jax.numpy`."""

    def __call__(self, *args: Any, **kwargs: Any) -> "ArrayLike": ...


class Learner(Protocol):
    """Anything with scikit-learn's `fit`, and `predict` or `predict_proba`."""

    def fit(self, z: Any, y: Any, /) -> Any: ...


class Splitter(Protocol):
    """Anything with scikit-learn's `split`, which yields training rows and held-out rows."""

    def split(self, z: Any, y: Any, groups: Any, /) -> Iterable[tuple[Any, Any]]: ...
