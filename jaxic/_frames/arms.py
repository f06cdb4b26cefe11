"""The treatment's labels, and the target and propensities that refer to them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._base.choices import TARGETS
from jaxic._base.errors import InputError, check_choice, listing, unknown
from jaxic._frames import columns
from jaxic._runtime.precision import as_float

MAX_ARMS = 20


class Arms(NamedTuple):
    column: str
    labels: tuple[Any, ...]
    treated: int | None
    base: int | None = None  # the reference that the formula sets

    def position(self, label: Any) -> int:
        if np.ndim(label) or label not in self.labels:
            raise unknown(f"arm of {self.column!r}:", label, self.labels)
        return self.labels.index(label)

    @property
    def reference(self) -> int:
        """The arm that others are compared with: the formula's, or the first untreated one."""
        return int(self.treated == 0) if self.base is None else self.base

    def needing_treated(self, purpose: str) -> int:
        if self.treated is None:
            raise InputError(
                f"{purpose} needs to know which arm of {self.column!r} is the treated one. Pass "
                f"treated= one of {listing(self.labels)}."
            )
        return self.treated


def read_arms(series: pd.Series, treated: Any, n_units: float = 0) -> tuple[Arms, np.ndarray]:
    values = columns.labels(series)
    labels = tuple(values.categories.tolist())
    if len(labels) < 2:
        raise InputError(
            f"The treatment {series.name!r} has one arm only, {listing(labels)}, in the rows used. "
            "A causal model needs two or more."
        )
    if len(labels) > min(MAX_ARMS, max(2, (n_units or len(series)) // 2)):
        raise InputError(
            f"The treatment {series.name!r} takes {len(labels):,} values, so it looks continuous. "
            f"The limit is {MAX_ARMS} arms. For a dose, pass propensity='normal'."
        )
    arms = Arms(str(series.name), labels, None)
    if treated is None and set(labels) == {0, 1}:
        treated = 1
    position = None if treated is None else arms.position(treated)
    return arms._replace(treated=position), values.codes.astype(np.int32)


def target_of(target: Any, arms: Arms) -> Any:
    """The target as the array interface takes it."""
    if isinstance(target, Mapping):
        return np.array(_by_arm(target, arms, "target"))
    if not isinstance(target, str):
        raise InputError(f"target must be one of {listing(TARGETS)}, or {{arm label: d}}.")
    check_choice("target", target, TARGETS)
    if target not in ("ATT", "ATU"):
        return target
    treated = np.eye(len(arms.labels))[arms.needing_treated(f"The {target}")]
    return treated if target == "ATT" else 1 - treated


def by_arm_values(
    given: Any, frame: pd.DataFrame, used: np.ndarray, n_given: int, arms: Arms, role: str
) -> np.ndarray:
    """From a column, an array or a mapping by arm, for the rows `used`, which `frame` holds."""

    def read(source: Any) -> np.ndarray:
        if isinstance(source, str):
            return columns.numbers(columns.column(frame, source))
        values = as_float(source, role)
        return values[used] if values.shape[:1] == (n_given,) else values

    if not isinstance(given, Mapping):
        return read(given)
    return np.stack(np.broadcast_arrays(*map(read, _by_arm(given, arms, role))), axis=-1)


def known_probabilities(
    given: Any, frame: pd.DataFrame, used: np.ndarray, n_given: int, arms: Arms
) -> Any:
    if callable(given):
        return given
    values = by_arm_values(given, frame, used, n_given, arms, "The known propensity")
    if isinstance(given, Mapping) or values.shape not in ((), (len(frame),)):
        return values
    if len(arms.labels) != 2:
        raise InputError("With more than two arms, give KnownPropensity({arm label: column}).")
    treated = arms.needing_treated("A single known probability")
    return np.stack([1 - values, values] if treated else [values, 1 - values], axis=-1)


def _by_arm(mapping: Mapping[Any, Any], arms: Arms, role: str) -> list[Any]:
    by_position = {arms.position(label): value for label, value in mapping.items()}
    absent = [label for h, label in enumerate(arms.labels) if h not in by_position]
    if absent:
        raise InputError(f"{role} must name every arm, but leaves out {listing(absent)}.")
    return [by_position[h] for h in range(len(arms.labels))]
