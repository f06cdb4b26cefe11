"""The names that stand in a parsed formula for what the user wrote. No result shows them.

formulaic confuses a column with a function of its name, and one quoted name with another. So a name
that it could mistake gets a prefix that says what it is.
"""

import ast
import re

COLUMN, FUNCTION, VARIABLE, RUNNING = "_jaxic_c", "_jaxic_f_", "_jaxic_v_", "_jaxic_r"
CODES = "_jaxic_n_"  # before a labelled column that is read for its codes
_ALIAS = re.compile(rf"{COLUMN}([0-9a-f]*)_|{FUNCTION}|{VARIABLE}|{CODES}|{RUNNING}[0-9a-z]*_")


def free_names(tree: ast.AST) -> list[ast.Name]:
    """The names that an expression reads, and does not define itself."""
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    return [node for node in names if node.id not in bound]


def column_of(identifier: str) -> str | None:
    """The column that a name in resolved code stands for, or None if it is no column's."""
    if identifier.startswith((FUNCTION, VARIABLE, RUNNING)):
        return None
    identifier = identifier.removeprefix(CODES)
    match = _ALIAS.fullmatch(identifier)
    return bytes.fromhex(match[1]).decode() if match else identifier


def called(call: ast.Call) -> str:
    """The name of the function or the method. The caller's own functions keep their prefix."""
    name = getattr(call.func, "id", "") or getattr(call.func, "attr", "")
    return shown(name) if name.startswith((FUNCTION, RUNNING)) else name


def aliased_columns(code: str) -> dict[str, str]:
    found = (match for match in _ALIAS.finditer(code) if match[1] is not None)
    return {match[0]: bytes.fromhex(match[1]).decode() for match in found}


def shown(text: str) -> str:
    """As the user wrote it."""
    return _ALIAS.sub(lambda m: "" if m[1] is None else f"`{bytes.fromhex(m[1]).decode()}`", text)
