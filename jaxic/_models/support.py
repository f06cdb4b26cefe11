"""The set of values that an outcome can take."""

import functools
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import jax
import numpy as np

from jaxic._base.errors import InputError, check_choice
from jaxic._base.types import Function
from jaxic._runtime.compiling import program
from jaxic._runtime.functions import describe
from jaxic._runtime.precision import as_float
from jaxic._runtime.structure import is_quadratic

Support: TypeAlias = str | tuple[Any, ...]
SupportLike: TypeAlias = Literal["real", "positive", "count"] | Sequence[Any]
BINARY = (0.0, 1.0)


def checked_support(support: Any) -> Support:
    if isinstance(support, str):
        check_choice("support", support, ("real", "positive", "count"))
        return support
    values = as_float(support, "support")
    if values.ndim not in (1, 2) or not 2 <= len(values) == len(np.unique(values, axis=0)):
        raise InputError("A finite support must list two or more values, each of them once.")
    return tuple(tuple(value) if values.ndim == 2 else value for value in values.tolist())


def contains(support: Support, y: Any) -> Any:
    """Whether each unit's outcome lies in the support."""
    if isinstance(support, tuple):
        values = np.array(support)
        if values.shape[1:] != y.shape[1:]:
            raise InputError(f"The support's values must be shaped like one y, {y.shape[1:]}.")
        return (y[:, None] == values).reshape(len(y), len(values), -1).all(2).any(1)
    if y.ndim != 1:
        raise InputError(
            f"The support {support!r} is for an outcome with one part, but y has shape {y.shape}."
        )
    if support == "count":
        return (y >= 0) & (y == y.round())
    return y > 0 if support == "positive" else y == y


def in_words(support: Support) -> str:
    if isinstance(support, tuple):
        return "one of " + ", ".join(str(value).removesuffix(".0") for value in support)
    return {"real": "a number", "positive": "positive", "count": "a count (0, 1, 2, ...)"}[support]


def inferred_support(log_density: Function, family: Any) -> Support:
    """The first support on which `log_density(y)` has total probability one."""
    if is_quadratic(functools.partial(log_density, family), np.float64(0)):
        return "real"
    u, step = np.linspace(-30, 30, 6001, retstep=True)
    rules: dict[Support, tuple[Any, Any, float]] = {
        BINARY: (np.array(BINARY), 1.0, 1e-9),
        "count": (np.arange(6001.0), 1.0, 1e-7),
        "positive": (np.exp(u), np.exp(u) * step, 1e-4),
        "real": (np.sinh(u), np.cosh(u) * step, 1e-4),
    }
    points = [rule[0] for rule in rules.values()]
    logs = np.asarray(_at_points(log_density, family, np.concatenate(points)))
    parts = np.split(logs, np.cumsum([len(part) for part in points[:-1]]))
    with np.errstate(all="ignore"):
        for (support, (_, widths, tolerance)), part in zip(rules.items(), parts, strict=True):
            if abs(np.nansum(np.exp(part) * widths) - 1) < tolerance:
                return support
    raise InputError(
        f"{describe(family.log_f, 'log_f')} has total probability one on no usual support. "
        "Include its normalising constants, and name the support: Family(log_f, support=...)."
    )


@program(0)
def _at_points(log_density: Function, family: Any, points: Any) -> Any:
    return jax.vmap(log_density, (None, 0))(family, points)
