"""The results of a simulation study, and their Monte Carlo summaries."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxic._base.errors import InputError, check_between, listing
from jaxic._base.status import Status
from jaxic._report.studies import across_grid
from jaxic._simulation.results import Results
from jaxic._simulation.truths import truths_at

if TYPE_CHECKING:
    import pandas as pd

_ESTIMATE_COLUMNS = ("parameter", "truth", "sd", "mean_se", "rmse", "coverage")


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
        theta: (R, p), the chosen model's estimates, flat: zero where it leaves a term out, and NaN
            where every candidate failed.
        bse: (R, p), their standard errors.
        statistic: What `statistic` returned for the chosen model, as floats, with R in front. It
            is NaN where every candidate failed.
        settings: The grid's points, in order.
    """

    def __init__(
        self,
        criteria: Sequence[str],
        settings: Sequence[dict[str, Any]] | None,
        computed: Results,
    ) -> None:
        self._computed, results = computed, computed.arrays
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

    @functools.cached_property
    def theta(self) -> dict[str, np.ndarray]:
        return self._by_criterion(self._computed.estimates("theta"))

    @functools.cached_property
    def bse(self) -> dict[str, np.ndarray]:
        return self._by_criterion(self._computed.estimates("bse"))

    @functools.cached_property
    def statistic(self) -> dict[str, Any]:
        failed = self._selected[..., None] < 0
        flat = self._by_criterion(np.where(failed, np.nan, self._computed.estimates("statistic")))
        return {name: self._computed.as_statistic(values) for name, values in flat.items()}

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

    def estimates(self, truth: Any, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each setting, criterion and parameter, without the failed replications.

        `truth` gives named parameters by name, as a dict or a series, and any others in their
        order. It may leave some out. If it varies, it is a function of the settings, or a dict
        with an entry for each value of one setting.

        `bias` and `coverage` have Monte Carlo standard errors. A term that is left out has the
        estimate zero with no error, so its interval covers only a truth of zero.
        """
        critical = NormalDist().inv_cdf(1 - check_between("alpha", alpha, 0, 1) / 2)
        rows = []
        self._computed.estimates("theta")
        parameters = self._computed.parameters
        truths = truths_at(truth, self.settings, parameters)
        for k, (labels, selected, arrays) in enumerate(self._cells()):
            theta, bse = (arrays[name][selected >= 0] for name in ("theta", "bse"))
            for j, true in truths[k // len(self._criteria)].items():
                errors = theta[:, j] - true
                row = {"parameter": parameters[j].label, "truth": true} | _mean("bias", errors)
                row["sd"] = row["bias_se"] * np.sqrt(len(errors))
                row["mean_se"], row["rmse"] = (
                    _mean("", bse[:, j])[""],
                    _mean("", errors**2)[""] ** 0.5,
                )
                row |= _mean("coverage", np.abs(errors) <= critical * bse[:, j])
                rows.append({_apart(name): value for name, value in labels.items()} | row)
        table = _frame(rows)
        if any(parameter.name for parameter in parameters):  # pandas may make plain text of them
            table["parameter"] = _frame([{"p": row["parameter"]} for row in rows], object)["p"]
        return table

    def plot_selection(
        self, candidate: int | None = None, *, x: str | None = None, ax: Any = None
    ) -> Any:
        """How often each criterion chose a candidate, by default each in a panel of its own.

        Every plot runs along the setting `x`, by default the first that varies, with a panel for
        each value of the others. The bars are 95% Monte Carlo intervals.
        """
        table = self._of("candidate", candidate, self.table)
        return self._plot(table, "selection_rate", "Selection rate", x, ax, panels=["candidate"])

    def plot_penalty(
        self, candidate: int | None = None, *, x: str | None = None, ax: Any = None
    ) -> Any:
        """The mean penalty beside the true bias that it estimates."""
        table = self._of("candidate", candidate, self._measured(self.table, "bias"))
        return self._plot(
            table, "penalty", "Mean penalty", x, ax, panels=["candidate"], beside="bias"
        )

    def plot_risk(self, *, x: str | None = None, ax: Any = None) -> Any:
        """The chosen model's excess risk."""
        table = self._measured(self.summary(), "excess_risk")
        return self._plot(table, "excess_risk", "Excess risk per unit", x, ax)

    def plot_coverage(
        self,
        truth: Any,
        parameter: int | str | None = None,
        *,
        x: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """How often the chosen model's interval covers the truth."""
        table = self._of("parameter", parameter, self.estimates(truth, alpha))
        label, names = (
            f"Coverage of the {100 * (1 - alpha):g}% interval",
            [*map(_apart, self.settings[0])],
        )
        options: dict[str, Any] = {"panels": ["parameter"], "line": 1 - alpha}
        return across_grid(table, "coverage", label, names, x and _apart(x), ax, **options)

    def _plot(
        self, table: pd.DataFrame, value: str, label: str, *where: Any, **options: Any
    ) -> Any:
        return across_grid(table, value, label, [*self.settings[0]], *where, **options)

    @staticmethod
    def _of(name: str, wanted: int | str | None, table: pd.DataFrame) -> pd.DataFrame:
        if wanted is not None and not (table[name] == wanted).any():
            raise InputError(
                f"{name} must be one of {listing(table[name].unique().tolist())}, not {wanted!r}."
            )
        return table if wanted is None else table[table[name] == wanted]

    @staticmethod
    def _measured(table: pd.DataFrame, name: str) -> pd.DataFrame:
        if table[name].isna().all():
            raise InputError(
                f"This study did not measure {name}. Run it with test_samples=1 or more."
            )
        return table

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


def _apart(setting: str) -> str:
    """A setting that has the name of one of the estimates' columns."""
    return f"setting_{setting}" if setting in _ESTIMATE_COLUMNS else setting


def _mean(name: str, values: np.ndarray) -> dict[str, float]:
    n = len(values)
    error = values.std(ddof=1) / np.sqrt(n) if n > 1 else np.nan
    return {name: values.mean() if n else np.nan, f"{name}_se": error}


def _frame(rows: list[dict[str, Any]], dtype: Any = None) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, dtype=dtype)
