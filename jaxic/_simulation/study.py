"""The results of a simulation study, and their Monte Carlo summaries."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxic._base.documentation import with_options
from jaxic._base.errors import InputError, check_between, listing, topic_of
from jaxic._base.options import OF_RESULTS, OF_STUDIES
from jaxic._base.status import Status, commonest
from jaxic._report.studies import across_grid
from jaxic._simulation.reported import FIGURES, true_effects
from jaxic._simulation.results import Results
from jaxic._simulation.truths import at_setting, truths_at

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_ESTIMATE_COLUMNS = ("parameter", "truth", "sd", "mean_se", "rmse", "coverage")
_FAILURE_COLUMNS = ("cause", "count", "first")


class Study:
    """R replications of a selection among M candidates, from `jaxic.simulate`.

    Each array comes in a dict, by criterion. With a grid, it has one more axis in front, over
    `settings`.

    Attributes
    ----------
    selected
        (R,), the candidate that was chosen, or -1 where every candidate failed.
    value
        (R, M), the criterion.
    penalty
        (R, M), which is NaN where a candidate failed.
    status
        (R, M), `Status` codes.
    settings
        The grid's points, in order.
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
        """(R, M), the loss on fresh data less that on the fitted data. The penalty estimates its
        mean.
        """
        return self._by_criterion(self._results["bias"])

    @functools.cached_property
    def excess_risk(self) -> dict[str, np.ndarray]:
        """(R, M), the loss a unit on fresh data, above that of the largest candidate's limit.

        In a prepared analysis, a unit is a person.
        """
        return self._by_criterion(self._results["excess_risk"])

    @functools.cached_property
    def theta(self) -> dict[str, np.ndarray]:
        """(R, p), the chosen model's estimates: zero for a term left out, and NaN if all failed."""
        return self._by_criterion(self._computed.estimates("theta"))

    @functools.cached_property
    def bse(self) -> dict[str, np.ndarray]:
        """(R, p), the standard errors of `theta`."""
        return self._by_criterion(self._computed.estimates("bse"))

    @functools.cached_property
    def statistic(self) -> dict[str, Any]:
        """What `statistic` returned for the chosen model, as floats: NaN where all failed."""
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
        """How each criterion did.

        Returns
        -------
        pandas.DataFrame
            A row for each setting and criterion, with the chosen model's excess risk, and the
            failures.
        """
        rows = []
        for labels, selected, arrays in self._cells():
            ok = np.flatnonzero(selected >= 0)
            counts = {"replications": len(selected), "failed": len(selected) - len(ok)}
            rows.append(
                labels | _mean("excess_risk", arrays["excess_risk"][ok, selected[ok]]) | counts
            )
        return _frame(rows)

    @with_options(OF_RESULTS, OF_STUDIES)
    def estimates(self, truth: Any, alpha: float = 0.05) -> pd.DataFrame:
        """How near the chosen model's estimates came to the truth.

        Failed replications are left out. A term that was not chosen has the estimate zero with no
        error, so its interval covers only a truth of zero.

        Returns
        -------
        pandas.DataFrame
            A row for each setting, criterion and parameter, with its `bias`, `sd`, `mean_se`,
            `rmse` and `coverage`. Bias and coverage have Monte Carlo standard errors.
        """
        critical = NormalDist().inv_cdf(1 - check_between("alpha", alpha, 0, 1) / 2)
        rows = []
        self._computed.estimates("theta")
        parameters = self._computed.parameters
        truths = truths_at(truth, self.settings, parameters)
        for k, (labels, selected, arrays) in enumerate(self._cells()):
            theta, bse = (arrays[name][selected >= 0] for name in ("theta", "bse"))
            for j, true in truths[k // len(self._criteria)].items():
                reach = critical * bse[:, j]
                found = (theta[:, j], bse[:, j], theta[:, j] - reach, theta[:, j] + reach)
                row = {"parameter": parameters[j].label} | _accuracy(true, *found)
                rows.append({_apart(name): value for name, value in labels.items()} | row)
        table = _frame(rows)
        if any(parameter.name for parameter in parameters):  # pandas may make plain text of them
            table["parameter"] = _frame([{"p": row["parameter"]} for row in rows], object)["p"]
        return table

    def effects(self, truth: Any = None) -> pd.DataFrame:
        """How near the chosen model's reported effects came to the truth.

        Parameters
        ----------
        truth
            It maps a `quantity`, or a `(time, quantity, arm)`, to its true value, with the
            subgroup first if there are any. If it varies, it is a function of the settings that
            gives such a mapping. Rows may be left out.

        Returns
        -------
        pandas.DataFrame
            A row for each setting, criterion and row of `report`, with the columns of `estimates`.
            It also has the mean `estimate`, and a contrast's `power`: how often its interval left
            out no effect. `failed` counts the replications with no estimate.
        """
        rows = []
        for k, (labels, _, arrays) in enumerate(self._cells()):
            setting, own = self.settings[g := k // len(self._criteria)], self._reported_rows(g)
            truths = true_effects(at_setting(truth, setting) if callable(truth) else truth, own)
            figures = arrays["reported"].reshape(-1, len(own), len(FIGURES))
            for j, row in enumerate(own.to_dict("records")):
                estimate, _, lower, upper = found = figures[np.isfinite(figures[:, j]).all(1), j].T
                null = 1 if "ratio" in row["quantity"] else 0
                power = ((lower > null) | (upper < null))[
                    : None if row["reference"] is not None else 0
                ]
                row |= {"estimate": _mean("", estimate)[""]} | _accuracy(truths[j], *found)
                row |= _mean("power", power) | {"failed": len(figures) - len(estimate)}
                rows.append({_apart(name, row): value for name, value in labels.items()} | row)
        return _frame(rows)

    @functools.cached_property
    def reported(self) -> pd.DataFrame:
        """Every `replication`'s rows of `report`, by setting and criterion. NaN if it failed."""
        import pandas as pd

        parts = []
        for k, (labels, selected, arrays) in enumerate(self._cells()):
            own, count = self._reported_rows(k // len(self._criteria)), len(selected)
            table = pd.concat([own] * count, ignore_index=True)
            table[[*FIGURES]] = arrays["reported"].reshape(-1, len(FIGURES))
            table.insert(0, "replication", np.arange(count).repeat(len(own)))
            front = {_apart(name, table): [value] * len(table) for name, value in labels.items()}
            parts.append(pd.concat([pd.DataFrame(front), table], axis=1))
        return pd.concat(parts, ignore_index=True)

    def _reported_rows(self, position: int) -> pd.DataFrame:
        if (rows := self._computed.reported[position]) is None:
            raise InputError(
                "This study reported no effects. Run a prepared analysis with report=."
            )
        return rows

    @functools.cached_property
    def failures(self) -> pd.DataFrame:
        """The `count` of replications that failed, for each setting, criterion and `cause`.

        Causes that differ only in their figures are counted together, under the `first` one's.
        """
        import pandas as pd

        rows, refusals = dict[Any, dict[str, Any]](), self._computed.texts["cause"]
        for k, (labels, selected, arrays) in enumerate(self._cells()):
            g, c = divmod(k, len(self._criteria))
            for r in np.flatnonzero(selected < 0).tolist():
                cause = refusals.get((g, r, c)) or commonest(arrays["status"][r]).message
                row = {_apart(name, _FAILURE_COLUMNS): value for name, value in labels.items()}
                row |= dict(zip(_FAILURE_COLUMNS, (cause, 0, r), strict=True))
                rows.setdefault((k, topic_of(cause)), row)["count"] += 1
        names = [_apart(name, _FAILURE_COLUMNS) for name in (*self.settings[0], "criterion")]
        return pd.DataFrame([*rows.values()], columns=[*names, *_FAILURE_COLUMNS])

    @with_options(OF_RESULTS, OF_STUDIES)
    def plot_selection(
        self, candidate: int | None = None, *, x: str | None = None, ax: Axes | None = None
    ) -> Any:
        """Draw how often each criterion chose a candidate.

        Returns
        -------
        numpy.ndarray
            The matplotlib axes, or the one of them if there is one panel. Bars are 95% Monte Carlo
            intervals.
        """
        table = self._of("candidate", candidate, self.table)
        return self._plot(table, "selection_rate", "Selection rate", x, ax, panels=["candidate"])

    @with_options(OF_RESULTS, OF_STUDIES)
    def plot_penalty(
        self, candidate: int | None = None, *, x: str | None = None, ax: Axes | None = None
    ) -> Any:
        """Draw the mean penalty, beside the true bias that it estimates.

        Returns
        -------
        numpy.ndarray
            The matplotlib axes, or the one of them if there is one panel. Bars are 95% Monte Carlo
            intervals.
        """
        table = self._of("candidate", candidate, self._measured(self.table, "bias"))
        return self._plot(
            table, "penalty", "Mean penalty", x, ax, panels=["candidate"], beside="bias"
        )

    @with_options(OF_RESULTS, OF_STUDIES)
    def plot_risk(self, *, x: str | None = None, ax: Axes | None = None) -> Any:
        """Draw the chosen model's excess risk.

        Returns
        -------
        numpy.ndarray
            The matplotlib axes, or the one of them if there is one panel. Bars are 95% Monte Carlo
            intervals.
        """
        table = self._measured(self.summary(), "excess_risk")
        return self._plot(table, "excess_risk", "Excess risk per unit", x, ax)

    @with_options(OF_RESULTS, OF_STUDIES)
    def plot_coverage(
        self,
        truth: Any,
        parameter: int | str | None = None,
        *,
        x: str | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Any:
        """Draw how often the chosen model's interval covers the truth.

        Returns
        -------
        numpy.ndarray
            The matplotlib axes, or the one of them if there is one panel. Bars are 95% Monte Carlo
            intervals.
        """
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
                f"This study did not measure {name}. Run it with test_samples=1 or more, and list "
                "the periods of any baseline of steps."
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


def _apart(setting: str, taken: Any = _ESTIMATE_COLUMNS) -> str:
    """A setting that has the name of one of a table's own columns."""
    return f"setting_{setting}" if setting in taken else setting


def _accuracy(true: float, estimate: Any, error: Any, lower: Any, upper: Any) -> dict[str, float]:
    known = slice(0 if np.isnan(true) else None)
    row = {"truth": true} | _mean("bias", (estimate - true)[known])
    row["sd"] = _mean("", estimate)["_se"] * np.sqrt(len(estimate))
    row |= {"mean_se": _mean("", error)[""], "rmse": _mean("", (estimate - true) ** 2)[""] ** 0.5}
    return row | _mean("coverage", ((lower <= true) & (true <= upper))[known])


def _mean(name: str, values: np.ndarray) -> dict[str, float]:
    n = len(values)
    error = values.std(ddof=1) / np.sqrt(n) if n > 1 and np.isfinite(values).all() else np.nan
    return {name: values.mean() if n else np.nan, f"{name}_se": error}


def _frame(rows: list[dict[str, Any]], dtype: Any = None) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, dtype=dtype)
