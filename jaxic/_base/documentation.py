"""Filling in the arguments that several docstrings share, so that each is written once."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_HEADING = "Parameters\n----------\n"
_SECTION = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)


def _entries(text: str) -> dict[str, str]:
    """Each name that starts a line, with the indented lines under it."""
    found = re.finditer(r"^(\w+)\n(?: +.*\n|\n(?= ))+", text.strip() + "\n", re.MULTILINE)
    return {match[1]: match[0] for match in found}


def with_options(*shared: str) -> Callable[[F], F]:
    """Complete a NumPy-style docstring from the entries in `shared`, in the signature's order.

    An entry in the docstring's own Parameters section takes precedence.
    """

    def decorate(function: F) -> F:
        summary, *sections = _SECTION.split(inspect.cleandoc(function.__doc__ or "") + "\n")
        own = [section for section in sections if section.startswith(_HEADING)]
        entries = _entries("\n".join([*(text.strip() for text in shared), *own]))
        names = inspect.signature(function).parameters
        listed = _HEADING + "".join(entries[name] for name in names if name in entries)
        parts = [summary, listed, *(section for section in sections if section not in own)]
        function.__doc__ = "\n\n".join(part.strip() for part in parts)
        return function

    return decorate
