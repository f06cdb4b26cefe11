"""What the names in a formula mean: columns, transforms, and the caller's own variables.

formulaic confuses a column with a function of its name, and one quoted name with another. So names
that it could mistake are given aliases, which no result shows.
"""

import ast
import builtins
import copy
import functools
import importlib
import re
from collections import ChainMap
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from jaxic._base.errors import InputError

_COLUMN, _FUNCTION, _VARIABLE = "_jaxic_c", "_jaxic_f_", "_jaxic_v_"
_QUOTED = re.compile(
    r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|(?<![\w.])([^\W\d]\w*(?:\.\w+)+)"""
)
_ALIAS = re.compile(rf"{_COLUMN}([0-9a-f]*)_|{_FUNCTION}|{_VARIABLE}")
_IN_R = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "strata"), "Write C(x) for a factor."),
    **dict.fromkeys(("ns", "rcs", "s", "nsk"), "Write cr(x, df=4) for a natural spline."),
    **dict.fromkeys(("TRUE", "FALSE"), "Write True or False."),
    **dict.fromkeys(("as.numeric", "as.integer"), "Write I(1 * x), or convert the column."),
    "offset": "Put the offset in a column, and pass its name as offset=.",
    "cbind": "Write the successes alone, and pass the column of totals as trials=.",
    "cluster": "Pass the column's name as cluster=.",
    "ifelse": "Write np.where(condition, a, b).",
    "is.na": "Write I(x.isna()).",
    "relevel": "Write C(x, Treatment('level')).",
    "interaction": "Write a:b.",
    "cut": "Write pd.cut(x, bins), with pandas imported as pd.",
    "c": "Write a list, as in [1, 2].",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "Surv": "Give a row for each person and period, with id= and time=, and family='binomial'.",
    "cum": "cum() sums within a person, so it needs id= and time=.",
}


class _Module(NamedTuple):
    """A module cannot be pickled, but its name can."""

    name: str


class Scope:
    """It remembers the caller's variables that formulas read, as they were, and no others."""

    def __init__(
        self,
        columns: Collection[str] = (),
        caller: Mapping[str, Any] | None = None,
        has_periods: bool = False,
    ) -> None:
        self.columns, self.caller, self.has_periods = list(columns), caller or {}, has_periods
        self.variables: dict[str, Any] = {}

    def close(self) -> None:
        self.caller = dict.fromkeys(self.variables)

    def with_aliases(self, text: str) -> str:
        """`text` with an identifier for each quoted or dotted column name."""

        def alias(match: re.Match[str]) -> str:
            name = match[3] if match[3] in self.columns else match[2]
            if name is None and match[3] in _IN_R:  # some are not even Python
                self._refuse_r_spelling(match[3])
            return match[0] if name is None else f"{_COLUMN}{name.encode().hex()}_"

        return _QUOTED.sub(alias, text)

    def resolved(self, code: str) -> str:
        """`code` with aliases for the caller's variables, and for functions that a column hides."""
        tree = ast.parse(code, mode="eval")
        calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for function in calls:
            self._refuse_r_spelling(ast.unparse(function))
        for node in free_names(tree):
            name, is_called = node.id, node in calls
            is_known = name in TRANSFORMS or (self.has_periods and name == "cum")
            if (name in self.columns and not is_called) or name.startswith(_COLUMN):
                continue
            if name in self.caller and not (is_known and (is_called or name in ("np", "contr"))):
                node.id = _VARIABLE + self._remembered(name)
            elif name in self.columns and (is_known or hasattr(builtins, name)):
                node.id = _FUNCTION + name
            elif is_called and not (is_known or hasattr(builtins, name)):
                raise _no_function(name, f"Write np.{name}(...)." * hasattr(np, name))
            elif name in ("TRUE", "FALSE"):
                raise InputError(f"{name} is R's spelling. {_IN_R[name]}")
        return ast.unparse(tree)

    def context(self, more: Mapping[str, Any]) -> dict[str, Any]:
        """What formulaic evaluates terms in, besides the columns and its own transforms."""
        own = _CORRECTED | dict(more)
        functions = ChainMap(own, TRANSFORMS, vars(builtins))
        hidden = {_FUNCTION + name: functions[name] for name in self.columns if name in functions}
        return own | hidden | {_VARIABLE + k: _value(held) for k, held in self.variables.items()}

    def _refuse_r_spelling(self, name: str) -> None:
        is_own = name.partition(".")[0] in self.caller and callable(
            self.caller.get(name, self.caller.get(name.partition(".")[0]))
        )
        if name in _IN_R and not (
            is_own or name in self.variables or (name == "cum" and self.has_periods)
        ):
            raise _no_function(name, _IN_R[name])

    def _remembered(self, name: str) -> str:
        if name in self.variables:
            return name
        value = self.caller[name]
        if isinstance(value, pd.DataFrame) or type(value).__module__.startswith("polars"):
            raise InputError(f"A formula names its columns directly: write x, not {name}['x'].")
        is_data = isinstance(value, list | dict | set | np.ndarray | pd.Series)
        held = _Module(value.__name__) if isinstance(value, ModuleType) else value
        self.variables[name] = copy.deepcopy(held) if is_data else held
        return name


def _value(held: Any) -> Any:
    return importlib.import_module(held.name) if isinstance(held, _Module) else held


def _no_function(name: str, advice: str) -> InputError:
    return InputError(
        f"A formula has no function {name}(). {advice or 'Define it before the call.'}"
    )


def free_names(tree: ast.AST) -> list[ast.Name]:
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    return [node for node in names if node.id not in bound]


def column_of(identifier: str) -> str | None:
    """The column that a name in resolved code stands for, or None if it is no column's."""
    if identifier.startswith((_FUNCTION, _VARIABLE)):
        return None
    match = _ALIAS.fullmatch(identifier)
    return bytes.fromhex(match[1]).decode() if match else identifier


def function_of(identifier: str) -> str:
    return identifier.removeprefix(_FUNCTION)


def aliased_columns(code: str) -> dict[str, str]:
    found = (match for match in _ALIAS.finditer(code) if match[1] is not None)
    return {match[0]: bytes.fromhex(match[1]).decode() for match in found}


def shown(text: str) -> str:
    """As the user wrote it."""
    return _ALIAS.sub(lambda m: "" if m[1] is None else f"`{bytes.fromhex(m[1]).decode()}`", text)


def _beside_an_intercept(spline: Any) -> Any:
    """An unconstrained cubic spline spans the intercept, which formulaic does not record."""

    @stateful_transform
    def transform(*args: Any, _state: Any = None, **kwargs: Any) -> Any:
        values = spline(*args, _state=_state, **kwargs)
        if kwargs.get("constraints") is not None:
            return values
        return FactorValues(values, spans_intercept=True, drop_field=1)

    return transform


_CORRECTED = {
    "exp10": functools.partial(np.power, 10.0),  # formulaic's own is x**10
    **{name: _beside_an_intercept(TRANSFORMS[name]) for name in ("cc", "cr", "cs")},
}
