"""The exception and warning classes, and the checks on option names."""

import difflib
import functools
import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from types import FrameType
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_PACKAGE = str(Path(__file__).parent.parent / "_")


class JaxicError(Exception):
    """The base of every error that jaxic raises."""


class InputError(JaxicError, ValueError):
    """The data, a function or an option cannot be used as given."""


class FitError(JaxicError, RuntimeError):
    """A model that the result depends on could not be fitted."""


class JaxicWarning(UserWarning):
    """The base of every warning that jaxic gives."""


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxicWarning, stacklevel=level)


def first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]


def listing(names: Iterable[object], limit: int = 8) -> str:
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_spelling = {str(option).lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_spelling, n=1, cutoff=0.5)
    hint = f" Did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""
    choices = listing(by_spelling.values(), 12)
    return InputError(f"Unknown {kind} {name!r}.{hint} The choices are {choices}.")


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    known = tuple(known)
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, name, known)


def spell_checked(function: Callable[P, T]) -> Callable[P, T]:
    """Answer an unknown keyword with the nearest known one."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            check_choice("option", name, known)
        return function(*args, **kwargs)

    return wrapped


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_between(name: str, value: object, low: float, high: float) -> float:
    """`value` as a float, if it lies strictly between the bounds."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high:
            return number
    raise InputError(f"{name} must be a number above {low:g} and below {high:g}, not {value!r}.")
