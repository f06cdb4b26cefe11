"""The criteria and the grid of a study, checked."""

import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxic._base.choices import CRITERIA, SmallSample
from jaxic._base.errors import InputError, check_choice
from jaxic._base.method import Method
from jaxic._models.model import method_for
from jaxic._runtime.precision import as_float

_OPTIONS = ("criterion", "estimator", "risk", "small_sample")
_COLUMNS = frozenset({
    "criterion", "candidate", "selection_rate", "penalty", "bias", "excess_risk", "replications",
    "failed",
})  # fmt: skip


def checked_criteria(
    criteria: Any, model: Any, risk: str | None, small_sample: SmallSample | None
) -> dict[str, Method]:
    """Whatever is None is as `model` was prepared, if it was."""
    if criteria is None:
        own = method_for(model, None, None, risk, small_sample)
        return {own.criterion: own}
    if not isinstance(criteria, Mapping):
        names = [criteria] if isinstance(criteria, str) else list(criteria)
        criteria = {str(name): name for name in names}
    if not criteria:
        raise InputError("criteria must name at least one criterion.")
    methods = {}
    for label, options in criteria.items():
        if not isinstance(options, Mapping):
            check_choice("criterion", options, [*CRITERIA, "qicw_dr"])
            name, _, estimator = options.partition("_")
            options = {"criterion": name, "estimator": estimator or None}
        for name in options:
            check_choice("option of a criterion", name, _OPTIONS)
        defaults = dict[str, Any](zip(_OPTIONS, (label, None, risk, small_sample), strict=True))
        methods[label] = method_for(model, **defaults | dict(options))
    return methods


def checked_grid(grid: Any, static: Any) -> tuple[list[dict[str, Any]] | None, tuple[str, ...]]:
    """The grid's points, and the names of the settings that are passed as they are."""
    static = (static,) if isinstance(static, str) else tuple(static)
    if isinstance(grid, Mapping):
        if not all(
            isinstance(v, Iterable) and not isinstance(v, str | Mapping) for v in grid.values()
        ):
            raise InputError("Each entry of grid must be a list of values.")
        grid = [dict(zip(grid, point, strict=True)) for point in itertools.product(*grid.values())]
    if grid is None:
        if static:
            raise InputError("static names settings of the grid, so it needs grid=.")
        return None, static
    if not isinstance(grid, Sequence) or not grid or not all(isinstance(s, Mapping) for s in grid):
        raise InputError("grid must map each setting to its values, or be a list of settings.")
    for name in static:
        check_choice("setting in static:", name, grid[0])
    if any(point.keys() != grid[0].keys() for point in grid):
        raise InputError("Every point of grid must have the same settings.")
    if taken := _COLUMNS & grid[0].keys():
        raise InputError(f"The setting {min(taken)!r} has the name of a result. Rename it.")
    points = [dict(point) for point in grid]
    shapes = [{name: value.shape for name, value in traced_part(p, static).items()} for p in points]
    if any(shape != shapes[0] for shape in shapes):
        raise InputError(
            "A setting must have one shape at every point of grid, unless it is static."
        )
    return points, static


def traced_part(point: dict[str, Any], static: tuple[str, ...]) -> dict[str, np.ndarray]:
    """One dtype for every value, so that no setting needs a program of its own."""
    try:
        return {k: as_float(v, f"The setting {k!r}") for k, v in point.items() if k not in static}
    except InputError as error:
        raise InputError(f"{error}. For a label or any other value, list it in static=.") from error


def is_same(first: Any, second: Any) -> bool:
    """For static values, which may be of any type."""
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, tuple | list):
        return len(first) == len(second) and all(map(is_same, first, second))
    return isinstance(first, str | numbers.Number) and first == second


def as_recorded(value: Any) -> Any:
    """A static value as a checkpoint keeps it. What it does shows in the checkpoint's probe."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return [as_recorded(part) for part in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", type(value).__qualname__)
