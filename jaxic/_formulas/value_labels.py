"""Columns whose codes have labels, as SPSS and Stata store them.

Such a column is a factor whose levels are its labels. In arithmetic it stands for its codes, so
that `I(health >= 4)` means what it would without the labels.
"""

import ast
import functools
import re
from collections.abc import Mapping
from typing import TypeAlias

import pandas as pd

from jaxic._formulas.aliases import CODES, called, column_of

Codes: TypeAlias = Mapping[str, Mapping[str, float]]  # for each column, each label's code

ATTRIBUTE = "jaxic_codes"  # the key of `DataFrame.attrs` under which a file's reader leaves them


def mark_codes(node: ast.AST, codes: Codes, as_labels: bool = True) -> None:
    """Rename each labelled column in `node` that is read for its codes."""
    if isinstance(node, ast.Name) and not as_labels and column_of(node.id) in codes:
        node.id = CODES + node.id
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        name = called(node)
        as_labels = name == "C" or (name == "lag" and as_labels) or _names_a_label(node)
        children = [child for child in children if child is not node.func]
        children += [node.func.value] if isinstance(node.func, ast.Attribute) else []
    elif not isinstance(node, ast.Expression):
        as_labels = isinstance(node, ast.Compare) and _names_a_label(node)
    for child in children:
        mark_codes(child, codes, as_labels)


def coded_columns(code: str, frame: Mapping[str, pd.Series], codes: Codes) -> dict[str, pd.Series]:
    """The values of each name that `mark_codes` wrote into `code`."""
    columns = {alias: str(column_of(alias)) for alias in re.findall(rf"{CODES}\w+", code)}
    return {
        alias: frame[name].astype(object).map(codes[name]).astype(float)
        for alias, name in columns.items()
    }


@functools.lru_cache(maxsize=1024)
def compared_with_text(code: str) -> tuple[tuple[str, str], ...]:
    """Each name that `code` compares with a label, and that label."""
    found = []
    for node in ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and called(node) in ("isin", "eq", "ne"):
            sides = [getattr(node.func, "value", node.func), *node.args]
        else:
            continue
        found += [(n.id, text) for n in sides if isinstance(n, ast.Name) for text in _texts(sides)]
    return (*found,)


def _names_a_label(node: ast.Call | ast.Compare) -> bool:
    return bool(_texts(node.args if isinstance(node, ast.Call) else [node.left, *node.comparators]))


def _texts(operands: list[ast.expr]) -> list[str]:
    items = (item for each in operands for item in getattr(each, "elts", [each]))
    return [i.value for i in items if isinstance(i, ast.Constant) and isinstance(i.value, str)]
