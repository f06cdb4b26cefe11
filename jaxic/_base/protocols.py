"""What jaxic asks of the functions and objects that users hand to it. It imports nothing heavy."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, Union

if TYPE_CHECKING:
    from jax import Array
    from jax.typing import ArrayLike

Time: TypeAlias = float | str | timedelta
Times: TypeAlias = Time | Iterable[Time] | None
# Doses, or for each label a constant or one value a period.
Treatments: TypeAlias = Hashable | Iterable[Hashable] | Mapping[Any, Hashable | Sequence[Hashable]]
# Flags over theta, flat or shaped like it. Several masks have a leading axis, or are listed.
Masks: TypeAlias = Union["ArrayLike", Sequence[Any], Mapping[str, Any]]


class ScalarFunction(Protocol):
    """A log-density or an objective of one unit, written with `jax.numpy`."""

    def __call__(self, *args: Any, **kwargs: Any) -> "ArrayLike": ...


class Learner(Protocol):
    """Anything with scikit-learn's `fit`, and `predict` or `predict_proba`."""

    def fit(self, z: Any, y: Any, /) -> Any: ...


class Splitter(Protocol):
    """Anything with scikit-learn's `split`, which yields training rows and held-out rows."""

    def split(self, z: Any, y: Any, groups: Any, /) -> Iterable[tuple[Any, Any]]: ...


class LogLikelihood(Protocol):
    """`Likelihood`'s `log_f`: the log-density of one outcome, given one arm's design row."""

    def __call__(self, theta: Any, y: "Array", x: "Array", /) -> "Array": ...


class ArmLogProbabilities(Protocol):
    """`Propensity`'s `log_e`: one unit's log-probability of each arm, (H,)."""

    def __call__(self, alpha: Any, z: Any, /) -> "Array": ...


class TreatmentLogDensity(Protocol):
    """`Density`'s `log_e`: the log-probability or log-density of one row's treatment."""

    def __call__(self, alpha: Any, a: "Array", z: Any, /) -> "Array": ...


class Equations(Protocol):
    """One unit's estimating equations, with a value for each parameter."""

    def __call__(self, params: Any, unit: Any, /) -> Any: ...


class GradientTransformation(Protocol):
    """An optimiser from optax."""

    @property
    def init(self) -> Callable[..., Any]: ...

    @property
    def update(self) -> Callable[..., Any]: ...


Optimizer: TypeAlias = str | GradientTransformation  # the only name is "lbfgs"
