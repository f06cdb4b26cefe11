"""A likelihood that sees the design through linear indices."""

import jax
import numpy as np

from jaxic._base.errors import InputError, check_count
from jaxic._base.protocols import ScalarFunction
from jaxic._base.types import Function, PyTree
from jaxic._data.units import Units
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.index_model import Extra, IndexModel, Traits
from jaxic._likelihoods.support import SupportLike, as_support, checked_support
from jaxic._runtime.functions import checked_function, describe, real_valued, results_of, shaped
from jaxic._runtime.precision import as_floats
from jaxic._runtime.trees import ModelPart


class Family(ModelPart):
    """Your own distribution, which depends on the terms through a linear index `eta = x @ theta`.

    It works in `fit` and `select`, and runs as fast as a built-in family.

    Parameters
    ----------
    log_f
        `log_f(y, eta)`, the log-density of one outcome, written with `jax.numpy`. With `extra`, it
        is called as `log_f(y, eta, extra)`. If the data have trials, it also receives `trials=`.
    extra
        Start values of further parameters, such as `{"log_scale": 0.0}`. They follow the
        coefficients in theta, and are free in every candidate.
    support
        The outcome's range, as `Outcome` takes it. By default it is one that holds the data, and on
        which the density has total mass one.
    mean
        `mean(eta)` or `mean(eta, extra)`, for effects. By default it is derived from `log_f`. If it
        returns a vector, such as each category's probability, each entry gets its effects.
    start_eta
        `start_eta(y)`, a rough index for one outcome, from which start values follow.
    nodes
        How many points an integral over the outcome uses.
    name
        How summaries refer to the family.
    indices
        With more than one, eta is a vector. Each entry has its own coefficients on the same design,
        one after another in theta, and a term enters them all together.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import jaxic
    >>> def log_f(y, eta):
    ...     return y * eta - jnp.logaddexp(0, eta)
    >>> frame = jaxic.datasets.lalonde()
    >>> options = {"treatment": "treat", "confounders": "age + educ", "criterion": "ipwic"}
    >>> model = jaxic.fit("re78 > 0 ~ treat", frame, family=jaxic.Family(log_f), **options)
    >>> print(f"{model.params['treat']:.3f}")
    0.527
    """

    _traits = Traits()

    def __init__(
        self,
        log_f: ScalarFunction,
        *,
        extra: PyTree = None,
        support: SupportLike | None = None,
        mean: Function | None = None,
        start_eta: Function | None = None,
        nodes: int = quadrature.DEFAULT_NODES,
        name: str | None = None,
        indices: int = 1,
    ) -> None:
        check_count("nodes", nodes, 8)
        check_count("indices", indices)
        self.log_f = checked_function(log_f, "log_f")
        self.support = None if support is None else checked_support(support)
        self.mean = None if mean is None else checked_function(mean, "mean")
        self.start_eta = None if start_eta is None else checked_function(start_eta, "start_eta")
        self.nodes, self.indices = int(nodes), int(indices)
        self.name = name or getattr(log_f, "__name__", "custom").replace("<lambda>", "custom")
        self._extra = Extra.of(as_floats(extra, "extra"))

    def __repr__(self) -> str:
        return f"<Family {self.name}>"

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.log_f)

    def _bound_to(self, unit: Units) -> IndexModel:
        if unit.offset is not None and self.indices > 1:
            raise InputError(f"The {self.name} family has several indices, so it takes no offset.")
        shape = () if self.indices == 1 else (self.indices,)
        eta = jax.ShapeDtypeStruct(shape, np.float64)
        extra = (self._extra.template,) if self._extra.init else ()
        keywords = {} if unit.trials is None else {"trials": unit.trials}
        log_f = shaped(self.log_f, "log_f", (), unit.y, eta, *extra, **keywords)
        mean = self.mean and real_valued(self.mean, "mean", eta, *extra)
        if mean and getattr(results_of(mean, eta, *extra), "ndim", 2) > 1:
            raise InputError(f"{describe(mean, 'mean')} must return a scalar or a vector.")
        start = self.start_eta and shaped(self.start_eta, "start_eta", shape, unit.y, **keywords)
        support = self.support and as_support(self.support)
        return IndexModel(
            (log_f, mean, start), self.indices, self._extra, support, self.nodes, self.name,
            self._traits,
        )  # fmt: skip
