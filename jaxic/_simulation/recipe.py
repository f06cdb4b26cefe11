"""A study's functions as the user gave them, and as they stand now."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.method import Method
from jaxic._base.types import Function
from jaxic._criteria.candidate import Score
from jaxic._criteria.masks import flat_masks
from jaxic._data.data import Data, checked_units
from jaxic._data.units import Units
from jaxic._models.binding import BoundModel, traced_model, weighting_for, with_data
from jaxic._runtime.dataflow import reads
from jaxic._runtime.fingerprint import fingerprint
from jaxic._runtime.functions import Traced, describe, results_of, traced
from jaxic._runtime.settings import usual_promotion
from jaxic._runtime.trees import by_shapes, one_row, shapes_of, to_numpy
from jaxic._simulation.host_draws import FOR_TABLES, HostGenerator
from jaxic._simulation.replication import Experiment, key_of

_ADVICE = (
    "Use jax.random and jax.numpy, or pass rng='numpy'. Accept every setting of the grid, and list "
    "in static= any that sets a shape or is a label."
)
_REMEDY = "Draw only from the key with jax.random, or pass rng='numpy' and write generate(rng)."
_PURE: set[Any] = set()  # generators that have given the same trace twice


class Recipe(NamedTuple):
    generate: Function
    model: Any
    risk_propensity: Any
    statistic: Function | None
    masks: Any
    seed: int
    methods: tuple[Method, ...]
    test_samples: int
    on_host: bool

    def host(self, point: dict[str, Any]) -> HostGenerator | None:
        return HostGenerator(self.generate, point, self.seed) if self.on_host else None

    def experiment(
        self, point: dict[str, Any], setting: dict[str, Any]
    ) -> tuple[Experiment, Units]:
        """The study at the static part of `point`, and the shapes of one sample."""
        static = {name: value for name, value in point.items() if name not in setting}
        generate, host = None, self.host(point)
        if host is None:
            data = results_of(generate := traced_generator(self.generate, static, setting))
        else:
            data = shapes_of(host.checked_sample())
        unit = one_row(_unit_shapes(data))
        model, truth = jax.tree.map(_on_host, (self.model, self.risk_propensity))
        models = functools.partial(_traced_models, model, truth, unit, self.methods, **static)
        models = traced(_Named(models, self.model), "the model", advice=_ADVICE, **setting)
        model, units, theta = _bound_shapes(results_of(models)[0], data)
        masks, statistic = flat_masks(model, units, self.masks, batched=True), None
        if self.statistic is not None:
            number, p = np.float64(0), masks.shape[1]
            score = Score(number, number, number, theta, np.zeros((p, p)), np.int32(0))
            statistic = traced(self.statistic, "statistic", score, data)
        options = (self.methods, self.test_samples, self.risk_propensity is not None)
        return Experiment(generate, models, statistic, masks, np.int64(self.seed), *options), units


class _Named:
    """Messages name the user's function, not jaxic's wrapper of it."""

    def __init__(self, function: Function, source: Any) -> None:
        self.function, self.__name__ = function, getattr(source, "__name__", "<lambda>")

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def traced_generator(
    function: Function, static: dict[str, Any], setting: dict[str, Any], gives_tables: bool = False
) -> Traced:
    def trace() -> tuple[Traced, Any]:
        bound = functools.partial(function, **static)
        found = traced(bound, "generate", _key_shape(), advice=_ADVICE, **setting)
        return found, (found.trace.identifying_parts.digest, fingerprint(found.constants))

    (generate, identity), name = trace(), describe(function, "generate")
    if not isinstance(data := results_of(generate), dict if gives_tables else Data):
        wanted = "a dict of columns" if gives_tables else "a jaxic.Data"
        advice = f" {FOR_TABLES}" * isinstance(data, dict)
        raise InputError(f"{name} must return {wanted}, not {type(data).__name__}.{advice}")
    if identity not in _PURE:
        if not reads(generate.trace.jaxpr, 0):
            raise InputError(
                f"{name} ignores its key, so every replication would be the same. {_REMEDY}"
            )
        if trace()[1] != identity:
            raise InputError(
                f"{name} also draws from NumPy or another source, which runs only once, so every "
                f"replication would share those draws. {_REMEDY}"
            )
        _PURE.add(identity)
    return generate


def _traced_models(
    model: Any, true: Any, unit: Units, methods: tuple[Method, ...], /, **setting: Any
) -> Any:
    model, true = (part(**setting) if callable(part) else part for part in (model, true))
    bound = traced_model(model, unit, methods)
    if true is None:
        return bound, None
    return bound, weighting_for(dataclasses.replace(model, propensity=true, truncate=None), unit)


def _on_host(leaf: np.ndarray | jax.Array) -> Any:
    """A JAX array would be unpickled as float32 on a worker."""
    return to_numpy(leaf) if isinstance(leaf, jax.Array) else leaf


@functools.cache
def _key_shape() -> Any:
    return jax.eval_shape(key_of, np.int64(0))


@by_shapes
def _unit_shapes(data: Data) -> Units:
    with usual_promotion():
        return jax.eval_shape(checked_units, data)


@by_shapes
def _bound_shapes(model: BoundModel, data: Data) -> Any:
    def bound(model: BoundModel, data: Data) -> Any:
        model, units = with_data(model, checked_units(data))
        return model, units, model.likelihood.as_given(model.likelihood.typical(units)[0])

    with usual_promotion():
        return jax.eval_shape(bound, model, data)
