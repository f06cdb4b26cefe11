"""What the names in a formula mean: columns, transforms, and the caller's own variables."""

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
from jaxic._formulas.aliases import COLUMN, FUNCTION, VARIABLE, free_names
from jaxic._formulas.running import Running
from jaxic._formulas.value_labels import Codes, mark_codes

_QUOTED = re.compile(
    r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|(?<![\w.])([^\W\d]\w*(?:\.\w+)+)"""
)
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
    "Surv": "Surv(...) can only be the whole outcome, as in 'Surv(years, died) ~ drug'.",
    "cum": "cum() sums within a person, so it needs id= and time=.",
}
_IN_R_FOR_A_TIME = _IN_R | {
    "offset": "The time at risk is a hazard's only offset. Make it a term like any other.",
    "cbind": "Write each column as a term.",
    "strata": "For a baseline hazard in each level, write C(x) + C(x):C(time), with the exit time.",
    "tt": "For an effect that changes, write x:log(time), with the exit time.",
    "frailty": "Pass the column's name as cluster=.",
    "pspline": _IN_R["ns"],
}


class _Module(NamedTuple):
    """A module cannot be pickled, but its name can."""

    name: str


class Scope:
    """It remembers the caller's variables that formulas read, as they were, and no others.

    `running` gives `lag` and `cum` their meaning, in long data. `codes` holds those of the
    columns that have value labels. Where the outcome `is_timed`, some advice differs.
    """

    def __init__(
        self,
        columns: Collection[str] = (),
        caller: Mapping[str, Any] | None = None,
        running: Running | None = None,
        codes: Codes | None = None,
        is_timed: bool = False,
    ) -> None:
        self.columns, self.caller, self.running = list(columns), caller or {}, running
        self.codes, self._in_r = codes or {}, _IN_R_FOR_A_TIME if is_timed else _IN_R
        self.variables: dict[str, Any] = {}
        self._extends = False
        self._known = frozenset(self.columns)

    def close(self) -> None:
        self.caller = dict.fromkeys(self.variables)

    @property
    def remembered(self) -> dict[str, Any]:
        return {name: _value(held) for name, held in self.variables.items()}

    def for_other_tables(self) -> "Scope":
        """A copy in which `bs` goes on past the first table's range, with the same knots."""
        scope = copy.copy(self)
        scope._extends = True
        return scope

    def starting_from(self, untreated: pd.Series, counts_periods: bool) -> "Scope":
        """A copy in which `lag` and `cum` know the treatment before anybody's first row."""
        assert self.running is not None
        scope = copy.copy(self)
        scope.running = running = copy.copy(self.running)
        running.untreated, running.counts_periods = untreated, counts_periods
        return scope

    def with_aliases(self, text: str) -> str:
        """`text` with an identifier for each quoted or dotted column name."""

        def alias(match: re.Match[str]) -> str:
            name = match[3] if match[3] in self.columns else match[2]
            if name is None and match[3] in _IN_R:  # some are not even Python
                self._refuse_r_spelling(match[3])
            return match[0] if name is None else f"{COLUMN}{name.encode().hex()}_"

        return _QUOTED.sub(alias, text)

    def resolved(self, code: str) -> str:
        """`code` with aliases for the caller's variables, and for functions that a column hides."""
        tree = ast.parse(code, mode="eval")
        functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for function in functions:
            self._refuse_r_spelling(ast.unparse(function))
        for node in free_names(tree):
            name, is_called = node.id, node in functions
            is_known = name in TRANSFORMS or (self.running is not None and name == "cum")
            if (name in self._known and not is_called) or name.startswith(COLUMN):
                continue
            if name in self.caller and not (is_known and (is_called or name in ("np", "contr"))):
                node.id = VARIABLE + self._remembered(name)
            elif name in self.columns and (is_known or hasattr(builtins, name)):
                node.id = FUNCTION + name
            elif is_called and not (is_known or hasattr(builtins, name)):
                raise _no_function(name, f"Write np.{name}(...)." * hasattr(np, name))
            elif name in ("TRUE", "FALSE"):
                raise InputError(f"{name} is R's spelling. {_IN_R[name]}")
        mark_codes(tree, self.codes)
        if self.running is not None:
            self.running.mark(tree, self.variables)
        return ast.unparse(tree)

    def context(self, person: np.ndarray | None = None) -> dict[str, Any]:
        """What formulaic evaluates terms in, besides the columns and its own transforms.

        `person` says whose each row is, in long data.
        """
        variables = {VARIABLE + name: _value(held) for name, held in self.variables.items()}
        own = _CORRECTED | ({"bs": _extended} if self._extends else {}) | variables
        if self.running is not None and person is not None:
            own |= self.running.functions(person, ChainMap(own, TRANSFORMS))
        functions = ChainMap(own, TRANSFORMS, vars(builtins))
        return own | {
            FUNCTION + name: functions[name] for name in self.columns if name in functions
        }

    def _refuse_r_spelling(self, name: str) -> None:
        is_own = name.partition(".")[0] in self.caller and callable(
            self.caller.get(name, self.caller.get(name.partition(".")[0]))
        )
        if name in self._in_r and not (
            is_own or name in self.variables or (name == "cum" and self.running is not None)
        ):
            raise _no_function(name, self._in_r[name])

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


def _beside_an_intercept(spline: Any) -> Any:
    """An unconstrained cubic spline spans the intercept, which formulaic does not record."""

    @stateful_transform
    def transform(*args: Any, _state: Any = None, **kwargs: Any) -> Any:
        values = spline(*args, _state=_state, **kwargs)
        if kwargs.get("constraints") is not None:
            return values
        return FactorValues(values, spans_intercept=True, drop_field=1)

    return transform


@stateful_transform
def _extended(*args: Any, _state: Any = None, **kwargs: Any) -> Any:
    return TRANSFORMS["bs"](*args, _state=_state, **{"extrapolation": "extend"} | kwargs)


_CORRECTED = {
    "exp10": functools.partial(np.power, 10.0),  # formulaic's own is x**10
    **{name: _beside_an_intercept(TRANSFORMS[name]) for name in ("cc", "cr", "cs")},
}
