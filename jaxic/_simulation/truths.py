"""Matching a true theta to a study's parameters and settings."""

import inspect
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxic._base.errors import InputError, listing
from jaxic._base.types import Function
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.protocol import AbstractLikelihood
from jaxic._runtime.precision import as_float, is_number_list

_VARYING = "For a truth that varies, pass a function of the settings."


class _Name(str):
    """A parameter's name.

    It also equals its position, so that a table can be filtered by either.
    """

    position: int

    def __new__(cls, name: str, position: int = -1) -> Self:
        label = super().__new__(cls, name)
        label.position = position
        return label

    def __eq__(self, other: object) -> bool:
        return str.__eq__(self, other) if isinstance(other, str) else self.position == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


class Parameter(NamedTuple):
    """One entry of the flat theta."""

    position: int
    name: str = ""  # such as "slopes[1]", if it has one
    array: str = ""  # the name of the array that holds it, such as "slopes"
    shape: tuple[int, ...] = ()  # of that array
    is_ordered: bool = True  # JAX sorts a dict, so the order of its entries is not the user's

    @property
    def label(self) -> int | str:
        return _Name(self.name, self.position) if self.name else self.position


def parameters_of(likelihood: AbstractLikelihood, size: int) -> list[Parameter]:
    theta = likelihood.mask_template
    if isinstance(likelihood, IndexModel):
        shape = (likelihood.indices, (size - likelihood.n_extra) // likelihood.indices)
        theta = (np.zeros(shape), likelihood.extra.template if likelihood.n_extra else None)
    leaves = jax.tree.leaves_with_path(theta)
    in_a_dict = [any(hasattr(key, "key") for key in path) for path, _ in leaves]
    found: list[Parameter] = []
    for (path, leaf), is_sorted in zip(leaves, in_a_dict, strict=True):
        array, is_ordered = (
            _joined([_step(key) for key in path]),
            not is_sorted or sum(in_a_dict) == 1,
        )
        for k in range(int(np.prod(leaf.shape))):
            name = array and array + f"[{k}]" * bool(leaf.shape)
            found.append(Parameter(len(found), name, array, leaf.shape, is_ordered))
    return found


def _step(key: Any) -> str | int:
    return key.idx if hasattr(key, "idx") else str(key.key if hasattr(key, "key") else key.name)


def _joined(path: Sequence[str | int]) -> str:
    """From the first name on. A path with no name gives none."""
    start = next((k for k, step in enumerate(path) if isinstance(step, str)), len(path))
    return ".".join(map(str, path[start:]))


def truths_at(
    truth: Any, settings: Sequence[dict[str, Any]], parameters: list[Parameter]
) -> list[dict[int, float]]:
    """For each setting, the true value of some parameters, by their positions."""
    if callable(truth):
        return [_matched(at_setting(truth, setting), parameters) for setting in settings]
    each = _by_setting(truth, settings, parameters)
    return [_matched(own, parameters) for own in each or [truth] * len(settings)]


def at_setting(truth: Function, setting: dict[str, Any]) -> Any:
    try:
        inspect.signature(truth).bind(**setting)
    except TypeError as error:
        raise InputError(
            f"truth must take every setting of the grid by name ({listing(setting)}): {error}."
        ) from None
    return truth(**setting)


def _by_setting(
    truth: Any, settings: Sequence[dict[str, Any]], parameters: list[Parameter]
) -> list[Any] | None:
    """Each setting's own truth, if its keys are the values of one setting or of all."""
    values = {name: [each[name] for each in settings] for name in settings[0]}
    values = {
        name: own for name, own in values.items() if all(isinstance(v, Hashable) for v in own)
    }
    varying = {name: own for name, own in values.items() if len(set(own)) > 1}
    if not hasattr(truth, "items"):
        plain = (
            np.asarray(truth).tolist()
            if is_number_list(truth) or isinstance(truth, np.ndarray)
            else truth
        )
        for name, own in varying.items():
            if isinstance(plain, list | tuple) and list(plain) == list(dict.fromkeys(own)):
                raise InputError(
                    f"truth lists the values of the setting {name!r}, so it may not be theta. "
                    f"{_VARYING}"
                )
        return None
    given = dict(truth.items())
    ways = [
        *values.values(),
        list(zip(*values.values(), strict=True)),
        list(zip(*varying.values(), strict=True)),
    ]
    fitting = {tuple(keys) for keys in ways if keys and set(keys) == given.keys()}
    if not fitting:
        return None
    names = {label for each in parameters for label in (each.name, each.array)}
    are_positions = _is_plain_series(truth) and len(given) <= len(parameters)
    if len(fitting) > 1 or are_positions or given.keys() <= names:
        raise InputError(
            f"The keys of truth, {listing(given)}, could be read in several ways. {_VARYING}"
        )
    return [given[key] for key in fitting.pop()]


def _is_plain_series(truth: Any) -> bool:
    return (
        hasattr(truth, "index")
        and hasattr(truth, "items")
        and list(truth.index) == list(range(len(truth)))
    )


def _matched(truth: Any, parameters: list[Parameter]) -> dict[int, float]:
    found: dict[int, float] = {}
    for path, leaf in _leaves(truth, ()):
        values, name = as_float(leaf, "truth"), _joined(path)
        own = (
            [each for each in parameters if name in (each.name, each.array)]
            if name
            else parameters[len(found) :]
        )
        names = listing(dict.fromkeys(each.array for each in parameters if each.array))
        if name and not own:
            known = (
                f"Its names are {names}."
                if names
                else "Its entries have no names, so list them in order."
            )
            raise InputError(
                f"truth has {name!r}, and theta has no such parameter. {known} {_VARYING}"
            )
        if values.size > len(own):
            raise InputError(
                f"truth has {values.size} values for {len(own)} parameters. {_VARYING}"
            )
        if values.ndim > 1 and values.shape != own[0].shape:
            raise InputError(f"truth has the shape {values.shape}, which theta has not. {_VARYING}")
        if not (name or all(each.is_ordered for each in own[: values.size])):
            raise InputError(
                f"The parameters {names} have no order, so give their truth by name, as a dict."
            )
        found |= {each.position: value for each, value in zip(own, values.flat, strict=False)}
    if not found:
        raise InputError("truth holds no value.")
    return dict(sorted(found.items()))


def _leaves(truth: Any, path: tuple[str | int, ...]) -> Iterator[tuple[tuple[str | int, ...], Any]]:
    if hasattr(truth, "_asdict"):
        truth = truth._asdict()
    if isinstance(truth, Mapping) or (hasattr(truth, "items") and not _is_plain_series(truth)):
        for key, value in truth.items():
            yield from _leaves(value, (*path, str(key)))
    elif isinstance(truth, list | tuple) and not all(
        np.isscalar(v) or is_number_list(v) for v in truth
    ):
        for k, value in enumerate(truth):
            yield from _leaves(value, (*path, k))
    else:
        yield path, truth
