"""The exception and warning classes, and the checks on option names."""

import contextlib
import contextvars
import functools
import inspect
import numbers
import re
import sys
import warnings
from collections import ChainMap, Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from types import FrameType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# Other tools' names for the very same thing.
_SYNONYMS = {
    "atc": "ATU", "logit": "binomial", "logistic": "binomial", "bernoulli": "binomial",
    "normal": "gaussian", "linear": "gaussian", "negbin": "negative_binomial", "t": "student_t",
}  # fmt: skip
_GATHERED = contextvars.ContextVar[list[str] | None]("gathered", default=None)
_PACKAGE = str(Path(__file__).parent.parent / "_")


class JaxicError(Exception):
    """The base of every error that jaxic raises."""


class InputError(JaxicError, ValueError):
    """The data, a function or an option cannot be used as given."""


class FitError(JaxicError, RuntimeError):
    """A model that the result depends on could not be fitted."""

    _status = 0  # that of the candidates, if a likelihood's own failure is the cause


class JaxicWarning(UserWarning):
    """The base of every warning that jaxic gives."""


def _callers_frame() -> tuple[FrameType | None, int]:
    """The nearest frame outside the package, and how far up it is."""
    level = 0
    frame: FrameType | None = sys._getframe(1)
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    if (gathered := _GATHERED.get()) is not None:
        gathered.append(message)
    else:
        warnings.warn(message, JaxicWarning, stacklevel=_callers_frame()[1] + 1)


def topic_of(message: str) -> str:
    """What messages with one cause have in common: their first words, without any figure."""
    return " ".join(re.sub(r"(?<![\w'])[-+]?\d[\d,.%e+-]*", "", message).split()[:9])


class Tally:
    """Warnings from `total` imputations, of which each is given once, with its count.

    With no total, the parts are families that share their data, and no count is given.
    """

    def __init__(self, total: int | None = None) -> None:
        self._total, self._found = total, dict[Any, tuple[str, set[Any]]]()

    @contextlib.contextmanager
    def of(self, label: object) -> Iterator[None]:
        """Gather one part's warnings. An error names the imputation `label`, if there is one."""
        if self._total == 1:
            yield
            return
        try:
            with self.muted() as gathered:
                yield
        except JaxicError as error:
            if label is None:
                raise
            error.args = (f"In imputation {label}: {error}",)
            raise
        part, seen = object() if label is None else label, Counter[str]()
        for message in gathered:
            topic = topic_of(message), seen[topic_of(message)]
            seen[topic[0]] += 1  # one part's messages are all distinct, however alike they start
            self._found.setdefault(topic, (message, set()))[1].add(part)

    def report(self) -> None:
        for message, parts in self._found.values():
            warn(message + f" (In {len(parts)} of {self._total} imputations.)" * bool(self._total))

    @staticmethod
    @contextlib.contextmanager
    def muted() -> Iterator[list[str]]:
        """jaxic's warnings in this thread go to the list, and no further."""
        token = _GATHERED.set(gathered := list[str]())
        try:
            yield gathered
        finally:
            _GATHERED.reset(token)


def callers_variables() -> Mapping[str, Any]:
    frame = _callers_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}


def first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]


def listing(names: Iterable[object], limit: int = 8) -> str:
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def rounded(time: object) -> object:
    """A time as a message names it. A period's midpoint may have sixteen digits."""
    return round(time, 4) or time if isinstance(time, float) else time


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the one that it misspells, if any."""
    known = list(known)
    synonym = _SYNONYMS.get(_letters(name))
    same = [option for option in known if _letters(option) == _letters(name) or option == synonym]
    near = same or [option for option in known if _is_a_slip(_letters(name), _letters(option))]
    hint = f" Did you mean {near[0]!r}?" if len(near) == 1 else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} The choices are {listing(known, 15)}.")


def _letters(name: object) -> str:
    return re.sub(r"[\s_.-]", "", str(name).lower())


def _is_a_slip(typed: str, meant: str) -> bool:
    """One letter wrong, missing, added or swapped. A prefix or a digit makes another name."""
    if min(len(typed), len(meant)) < 4 or typed[0] != meant[0]:
        return False
    start = next(k for k, (a, b) in enumerate(zip_longest(typed + "<", meant + ">")) if a != b)
    a, b = typed[start:], meant[start:]
    if any(char.isdigit() for char in a[:1] + b[:1]):
        return False
    return a[1:] in (b, b[1:]) or a == b[1:] or (a[:2] == b[:2][::-1] and a[2:] == b[2:])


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
