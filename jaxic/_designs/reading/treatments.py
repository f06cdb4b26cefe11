"""One treatment column: its arms or doses, and the values that a regime may give it."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, warn
from jaxic._designs.request import Request
from jaxic._tables import columns
from jaxic._tables.arms import ArmLabels, read_arms
from jaxic._weighting.factors import Density

_DECILES = np.arange(1, 10) / 10


class Course(NamedTuple):
    """What a treatment column means and, where there are periods, how it changes."""

    column: str
    arms: ArmLabels | None  # None for a dose
    pattern: str | None = None  # "fixed", "started" or "switching"
    started: int | None = None  # the arm that nobody leaves
    untreated: int | None = None  # the arm that histories start from, if the data show it
    # With `Surv`, first rows have an intercept of their "own" or, if all are alike, are "none" of
    # the decisions.
    first_rows: str | None = None

    def values(self, series: pd.Series) -> np.ndarray:
        """Each row's dose, or the code of its arm."""
        if self.arms is None:
            return columns.numbers(series)
        return columns.codes(series, self.arms.labels).astype(np.float64)


class Treatment(NamedTuple):
    """A course, and what each row of one table received."""

    course: Course
    values: np.ndarray
    decided: np.ndarray  # the rows on which it was chosen

    @property
    def column(self) -> str:
        return self.course.column

    @property
    def arms(self) -> ArmLabels | None:
        return self.course.arms

    def only(self, rows: np.ndarray) -> "Treatment":
        return Treatment(self.course, self.values[rows], self.decided[rows])

    @property
    def n_arms(self) -> int | None:
        return None if self.arms is None else len(self.arms.labels)

    def regressors(self, name: str, values: np.ndarray) -> dict[str, np.ndarray]:
        """Columns by which a model may depend on those doses or codes."""
        if self.arms is None:
            return {name: values}
        labels = self.arms.labels
        return {
            name + f"[{labels[h]}]" * (len(labels) > 2): values == h for h in range(1, len(labels))
        }

    def coded(self, value: Any) -> float:
        """An arm's code from its label, or a dose as it is."""
        if self.arms is not None:
            return self.arms.position(value)
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise InputError(f"A dose must be a number, not {value!r}.")
        return float(value)

    def axis(self, at: Any) -> str | None:
        """Its name, if the scenarios of `at` are doses that lie on a scale."""
        return self.column if self.arms is None and not isinstance(at, Mapping) else None

    def labelled(self, codes: np.ndarray) -> np.ndarray:
        return codes if self.arms is None else np.array(self.arms.labels, object)[codes.astype(int)]


def is_dose(request: Request, series: pd.Series) -> bool:
    """A `Density` models a dose, unless the treatment has labels or only two values."""
    if isinstance(request.propensity, Density):
        return columns.holds_numbers(series) and series.nunique() > 2
    return request.is_normal


def infer_course(request: Request, series: pd.Series, n_units: float) -> Course:
    name = str(series.name)
    if not is_dose(request, series):
        return Course(name, read_arms(series, request.treated, n_units))
    if request.treated is not None:
        raise InputError("A dose has no arms, so it has no treated one.")
    values = columns.numbers(series)
    if len(distinct := np.unique(values)) <= 2:
        raise InputError(
            f"The treatment {name!r} takes only {len(distinct)} values, so a normal model does not "
            "suit it. Omit propensity='normal'."
        )
    return Course(name, None)


def read_at(
    at: Any, decisions: Sequence[Treatment], frequency: np.ndarray | None
) -> dict[Any, np.ndarray]:
    """Each regime of `at`, as its dose or its arm's code at each of the `decisions` in turn."""
    first = decisions[0]
    if at is None and first.arms is None:
        at = np.quantile(first.values, _DECILES, method="inverted_cdf", weights=frequency)
    elif at is None and first.arms is not None:
        at = list(first.arms.labels)
        if first.arms.treated is not None and len(at) == 2:
            at = {"never": at[1 - first.arms.treated], "always": at[first.arms.treated]}
    if not isinstance(at, Mapping):
        values = [at] if np.isscalar(at) else list(at)
        if not all(map(np.isscalar, values)):
            raise InputError("Name each regime, as in at={'never': 0, 'late': [0, 0, 1]}.")
        at = {np.asarray(value).item(): value for value in values}
    if not at:
        raise InputError("at must hold at least one dose or regime.")
    regimes = {}
    for label, regime in at.items():
        values = list(regime) if np.ndim(regime) else [regime] * len(decisions)
        if len(values) != len(decisions):
            raise InputError(
                f"The regime {label!r} has {len(values)} values. Give one for each of the "
                f"{len(decisions)} periods, or one for all."
            )
        regimes[label] = np.array(list(map(Treatment.coded, decisions, values)), np.float64)
    return regimes


def warn_of_an_extreme_dose(label: Hashable, wanted: Any, treatment: Treatment) -> None:
    if np.min(wanted) < treatment.values.min() or np.max(wanted) > treatment.values.max():
        warn(f"Nobody had a dose as extreme as that of {label!r}, so it is extrapolated.")


def warn_that_nobody_followed(label: Hashable, until: str = "") -> None:
    warn(
        f"Nobody followed the regime {label!r}{until}, so its estimate rests on the formula alone."
    )
