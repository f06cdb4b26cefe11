"""The criteria and the grid of a study, checked."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxic._base.choices import CRITERIA
from jaxic._base.errors import InputError, check_choice
from jaxic._base.method import Method, checked_method
from jaxic._runtime.precision import as_float

_OPTIONS = ("criterion", "estimator", "risk", "small_sample")
_COLUMNS = frozenset({
    "criterion", "candidate", "selection_rate", "penalty", "bias", "excess_risk", "replications",
    "failed",
})  # fmt: skip


def checked_criteria(criteria: Any, risk: str, small_sample: bool) -> dict[str, Method]:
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
        defaults: dict[str, Any] = {"criterion": label, "risk": risk, "small_sample": small_sample}
        methods[label] = checked_method(**defaults | dict(options))
    return methods


def checked_grid(grid: Any) -> list[dict[str, Any]] | None:
    if grid is None:
        return None
    if isinstance(grid, Mapping):
        if not all(np.ndim(values) for values in grid.values()):
            raise InputError("Each entry of grid must be a list of values.")
        grid = [dict(zip(grid, point, strict=True)) for point in itertools.product(*grid.values())]
    if not isinstance(grid, Sequence) or not grid or not all(isinstance(s, Mapping) for s in grid):
        raise InputError("grid must map each setting to its values, or be a list of settings.")
    shapes = [{name: np.shape(value) for name, value in point.items()} for point in grid]
    if any(shape != shapes[0] for shape in shapes):
        raise InputError("Every point of grid must have the same settings, of the same shapes.")
    if taken := _COLUMNS & shapes[0].keys():
        raise InputError(f"The setting {min(taken)!r} has the name of a result. Rename it.")
    return [dict(point) for point in grid]


def as_arrays(setting: dict[str, Any]) -> dict[str, np.ndarray]:
    """One dtype for every value, so that no setting needs a program of its own."""
    return {name: as_float(value, f"The setting {name!r}") for name, value in setting.items()}
