"""The labels of a treatment's arms."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, listing, unknown
from jaxic._tables import columns

MAX_ARMS = 20


class ArmLabels(NamedTuple):
    """An arm's code is its position among `labels`."""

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

    @property
    def untreated(self) -> int | None:
        """The arm that a history starts from, if `treated` or a label of 0 shows which it is."""
        if len(self.labels) == 2 and self.treated is not None:
            return 1 - self.treated
        is_zero = [not isinstance(label, str) and label == 0 for label in self.labels]
        return is_zero.index(True) if any(is_zero) else None

    def needing_treated(self, purpose: str) -> int:
        if self.treated is None:
            raise InputError(
                f"{purpose} needs to know which arm of {self.column!r} is the treated one. Pass "
                f"treated= one of {listing(self.labels)}."
            )
        return self.treated


def read_arms(series: pd.Series, treated: Hashable | None, n_units: float = 0) -> ArmLabels:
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
    arms = ArmLabels(str(series.name), labels, None)
    if treated is None and set(labels) == {0, 1}:
        treated = 1
    position = None if treated is None else arms.position(treated)
    return arms._replace(treated=position)
