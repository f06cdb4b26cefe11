"""A study's functions as the user gave them, and as they stand now."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.method import Method
from jaxic._base.types import Function
from jaxic._criteria.masks import flat_masks
from jaxic._data.data import Data, checked_units
from jaxic._data.units import Units
from jaxic._models.binding import traced_model, weighting_for
from jaxic._runtime.functions import describe, results_of, traced
from jaxic._runtime.settings import usual_promotion
from jaxic._runtime.trees import by_shapes, one_row, to_numpy
from jaxic._simulation.replication import TRAINING, Experiment, root_key

_ADVICE = (
    "Use jax.random and jax.numpy, accept every setting of the grid, and take no shape from a "
    "setting."
)


class Recipe(NamedTuple):
    generate: Function
    model: Any
    risk_propensity: Any
    masks: Any
    seed: int
    methods: tuple[Method, ...]
    test_samples: int

    def experiment(self, setting: dict[str, Any]) -> tuple[Experiment, Units]:
        """The study with its functions traced, and the shapes of one sample."""
        generate = traced(self.generate, "generate", _key_shape(), advice=_ADVICE, **setting)
        if not isinstance(data := results_of(generate), Data):
            name = describe(generate, "generate")
            raise InputError(f"{name} must return a jaxic.Data, not {type(data).__name__}.")
        models = _Models(
            *jax.tree.map(_on_host, (self.model, self.risk_propensity)),
            one_row(_unit_shapes(data)),
            self.methods,
        )
        experiment = Experiment(
            generate,
            traced(models, "the model", advice=_ADVICE, **setting),
            None,
            np.int64(self.seed),
            self.methods,
            self.test_samples,
            self.risk_propensity is not None,
        )
        model, units = _bound_shapes(experiment, setting)
        masks = flat_masks(model, units, self.masks, batched=True)
        return experiment._replace(masks=masks), units


class _Models:
    """From the settings to the model and the risk's propensity, with their functions traced."""

    def __init__(self, model: Any, true: Any, unit: Units, methods: tuple[Method, ...]) -> None:
        self.model, self.true, self.unit, self.methods = model, true, unit, methods

    def __call__(self, **setting: Any) -> Any:
        model, true = (p(**setting) if callable(p) else p for p in (self.model, self.true))
        bound = traced_model(model, self.unit, self.methods)
        if true is None:
            return bound, None
        for_risk = dataclasses.replace(model, propensity=true, truncate=None)
        return bound, weighting_for(for_risk, self.unit)


def _on_host(leaf: Any) -> Any:
    """A JAX array would be unpickled as float32 on a worker."""
    return to_numpy(leaf) if isinstance(leaf, jax.Array) else leaf


@functools.cache
def _key_shape() -> Any:
    return jax.eval_shape(root_key, np.int64(0))


@by_shapes
def _unit_shapes(data: Data) -> Units:
    with usual_promotion():
        return jax.eval_shape(checked_units, data)


@by_shapes
def _bound_shapes(experiment: Experiment, setting: dict[str, Any]) -> Any:
    def bound(experiment: Experiment, setting: dict[str, Any]) -> Any:
        with usual_promotion():
            return experiment.bound(experiment.data(TRAINING, experiment.seed, setting), setting)

    return jax.eval_shape(bound, experiment, setting)
