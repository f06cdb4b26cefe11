"""The results of a simulation study, and their Monte Carlo summaries."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxic._base.status import Status

if TYPE_CHECKING:
    import pandas as pd


class Study:
    """R replications of a selection among M candidates, from `jaxic.simulate`.

    Each array attribute is a dict by criterion. With a grid, its arrays have one more axis in
    front, over `settings`.

    Attributes:
        selected: (R,), the candidate chosen, or -1 where every candidate failed.
        value: (R, M), the criterion.
        penalty: (R, M); NaN where a candidate failed.
        status: (R, M), `Status` codes.
        bias: (R, M), the loss on fresh data less the loss on the fitted data. Its mean is what
            the penalty estimates.
        excess_risk: (R, M), the risk a unit above that of the largest candidate's limit.
        settings: The grid's points, in order.
    """

    def __init__(
        self,
        criteria: Sequence[str],
        settings: Sequence[dict[str, Any]] | None,
        results: dict[str, np.ndarray],
    ) -> None:
        self.settings = list(settings or [{}])
        self._criteria, self._results = list(criteria), results
        self._has_grid = bool(settings)
        self._selected = results["value"].argmin(-1)
        if results["status"].any():
            self._selected[(results["status"] != Status.OK).all(-1)] = -1
        self.selected = self._by_criterion(self._selected)
        self.value = self._by_criterion(results["value"])
        self.penalty = self._by_criterion(results["penalty"])
        self.status = self._by_criterion(results["status"])

    @functools.cached_property
    def bias(self) -> dict[str, np.ndarray]:
        return self._by_criterion(self._results["bias"])

    @functools.cached_property
    def excess_risk(self) -> dict[str, np.ndarray]:
        return self._by_criterion(self._results["excess_risk"])

    def _by_criterion(self, values: np.ndarray) -> dict[str, np.ndarray]:
        values = np.require(values, requirements="W")  # unmeasured values get memory only here
        rows = slice(None) if self._has_grid else 0
        return {name: values[:, :, c][rows] for c, name in enumerate(self._criteria)}

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """One row for each setting, criterion and candidate.

        `selection_rate`, `penalty` and `bias` each have a Monte Carlo standard error beside them.
        `failed` counts the replications in which the candidate failed: they are not in its means.
        """
        rows = []
        for labels, selected, arrays in self._cells():
            for m in range(arrays["status"].shape[1]):
                ok = arrays["status"][:, m] == Status.OK
                row = (
                    labels
                    | {"candidate": m}
                    | _mean("selection_rate", selected[selected >= 0] == m)
                )
                for name in ("penalty", "bias"):
                    row |= _mean(name, arrays[name][ok, m])
                rows.append(row | {"failed": int((~ok).sum())})
        return _frame(rows)

    def summary(self) -> pd.DataFrame:
        """One row for each setting and criterion: the chosen model's excess risk, and failures."""
        rows = []
        for labels, selected, arrays in self._cells():
            ok = np.flatnonzero(selected >= 0)
            counts = {"replications": len(selected), "failed": len(selected) - len(ok)}
            rows.append(
                labels | _mean("excess_risk", arrays["excess_risk"][ok, selected[ok]]) | counts
            )
        return _frame(rows)

    def __repr__(self) -> str:
        return "\n\n".join(
            t.to_string(index=False, max_rows=60) for t in (self.summary(), self.table)
        )

    def _repr_html_(self) -> str:
        return "".join(t.to_html(index=False, max_rows=60) for t in (self.summary(), self.table))

    def _cells(self) -> list[tuple[dict[str, Any], np.ndarray, dict[str, np.ndarray]]]:
        return [
            (
                setting | {"criterion": criterion},
                self._selected[g, :, c],
                {name: values[g, :, c] for name, values in self._results.items()},
            )
            for g, setting in enumerate(self.settings)
            for c, criterion in enumerate(self._criteria)
        ]


def _mean(name: str, values: np.ndarray) -> dict[str, float]:
    n = len(values)
    error = values.std(ddof=1) / np.sqrt(n) if n > 1 else np.nan
    return {name: values.mean() if n else np.nan, f"{name}_se": error}


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows)
