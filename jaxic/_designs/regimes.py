"""Regimes: the outcome had everybody followed each of some rules. This project's own method."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._base.protocols import Treatments
from jaxic._data.data import Data
from jaxic._designs import guards, ratio_checks
from jaxic._designs.design import Scenarios, Shown, Spells, Weighted
from jaxic._designs.histories import patterns, rules
from jaxic._designs.histories.rules import REGIME
from jaxic._designs.long import LongData
from jaxic._designs.ratio_models import RatioModels
from jaxic._designs.reading import Reading
from jaxic._designs.times import TimedHistory
from jaxic._designs.treatments import Treatment
from jaxic._designs.weight_tables import PERIOD_COLUMNS, period_figures
from jaxic._formulas.running import lagged
from jaxic._formulas.table import Table
from jaxic._formulas.terms import variables
from jaxic._models.model import Model
from jaxic._weighting.factors import Decisions
from jaxic._weighting.histories import Histories

MOST_ROWS = 20_000_000  # over all regimes
_FEW_FOLLOW = 15


class Followed(NamedTuple):
    """An entry for each row and each regime that its person has followed up to and including it."""

    row: np.ndarray
    regime: np.ndarray
    is_fixed: np.ndarray  # whether the regime made that row's decision


class Regimes(LongData):
    """For IPWIC.

    The data hold every row once, for the models of the weights, and then `followed`.
    """

    def weigh(self, reading: Reading, table: Table, treatment: Treatment) -> None:
        self.own_methods = (*self.own_methods, "The criterion for regimes")
        self._read_regimes(reading, table, treatment)
        self._sampled = reading.per_row.get("weights", np.ones(len(self.frame)))
        models = self.weight_models(reading, table, treatment)
        self.ratios = models.ratios
        self.followed = self._followed(reading, table, treatment)
        row, regime = self.followed[:2]
        history = pd.factorize(regime * len(self.frame) + self.periods.person[row])[0]
        own = table.rows(row)._replace(person=history)
        if REGIME in own.frame:
            is_number = rules.are_numbers(self.labels) and own.frame[REGIME].dtype.kind == "f"
            own.frame[REGIME] = (
                np.array(self.labels, float)[regime]
                if is_number
                else pd.Categorical.from_codes(regime, pd.Index(self.labels, tupleize_cols=False))
            )
        x = self.read_formula(reading, own, row)
        self._formula_rows = table.frame[self.regressors.fitted.frame.columns]
        self.caution(guards.few_clusters(reading))
        if not self.regressors.dtypes.keys() & {*self.set_columns}:
            self.caution(
                f"The formula does not read {self.set_columns[0]!r}, so every effect is zero."
            )
        self.set_data(reading, table, models, x, history)

    def _read_regimes(self, reading: Reading, table: Table, treatment: Treatment) -> None:
        """Set `labels`, and `_lists`: the arm in each period, for the regimes that are no rules."""
        request, periods, arms = reading.request, self.periods, treatment.arms
        if arms is None:
            raise InputError("Regimes, and ADRIC for a history, are for arms and not for a dose.")
        if periods.starts_late.any() and not periods.is_dated:
            raise InputError(
                f"{periods.starts_late.sum():,} people start in a later period than others, first "
                f"{reading.first(periods.starts_late)}. A regime is followed from one start, so "
                "count time from each person's own."
            )
        if request.regimes is None and self.pattern.name != "fixed":
            raise InputError(
                f"{request.treatment!r} changes over time, so ADRIC needs the regimes to compare, "
                "such as regimes={'never': 0, 'always': 1}. Otherwise use criterion='ipwic'."
            )
        regimes, length = request.regimes or {a: a for a in arms.labels}, len(periods.period_labels)
        self.labels, self._lists = tuple(regimes), {}
        self._reference = 0 if request.regimes else arms.reference
        for label in (label for label in regimes if label not in reading.parsed.rules):
            if callable(given := regimes[label]):
                raise InputError(f"Write the regime {label!r} as text, such as 'cum(x > 1) > 0'.")
            values = list(given) if np.ndim(given) else [given] * length
            if len(values) != length:
                raise InputError(
                    f"The regime {label!r} has {len(values)} values. Give one for each of the "
                    f"{length} periods, or one for all."
                )
            self._lists[label] = rules.arms_of(label, values, arms)
        terms = [term for side in reading.parsed.right_sides for term in side]
        is_static = not reading.parsed.rules and np.isfinite([*self._lists.values()]).all()
        if request.treatment in variables(terms, table.frame.columns) and not is_static:
            raise InputError(
                f"Under these regimes, {request.treatment!r} differs between people, so it cannot "
                f"be in the formula. Write {REGIME!r}, which is each regime's label."
            )

    def wanted(self, label: Hashable, reading: Reading, table: Table) -> np.ndarray:
        """The code of the arm that a regime gives each row, or NaN where the person decides."""
        if label in self._lists:
            return self._lists[label][self.periods.index]
        arms = self.treatments[0].arms
        assert arms is not None
        return rules.arms_of_rule(label, reading.parsed.rules[label], table, arms)

    def _followed(self, reading: Reading, table: Table, treatment: Treatment) -> Followed:
        periods, decided, parts, total = self.periods, self.pattern.decided, [], 0
        for k, label in enumerate(self.labels):
            wanted = self.wanted(label, reading, table)
            differs = ~np.isnan(wanted) & (wanted != treatment.values)
            left = periods.so_far(differs)
            if (impossible := differs & ~decided & ~lagged(periods.person, left)).any():
                verb = {"fixed": "changes", "started": "stops"}.get(self.pattern.name)
                verb = "starts with" if (impossible & periods.is_first).any() else verb
                raise InputError(
                    f"The regime {label!r} {verb} a treatment that nobody {verb}, first for "
                    f"{reading.first(impossible)}, so the data cannot say what follows. "
                    f"{treatment.column!r} is {patterns.IN_WORDS[self.pattern.name]}. To start "
                    "once a condition has held, and go on, write cum(condition) > 0."
                )
            if not (reading.observed & ~left).any():
                raise InputError(f"Nobody follows the regime {label!r} as far as an outcome.")
            rows = np.flatnonzero(~left)
            self.check_size(total := total + len(rows))
            parts.append((rows, np.full(len(rows), k), (decided & ~np.isnan(wanted))[rows]))
        return Followed(*map(np.concatenate, zip(*parts, strict=True)))

    def check_size(self, count: int) -> None:
        if count > MOST_ROWS:
            raise InputError(
                f"The {len(self.labels):,} regimes would need {count:,} rows or more, and the "
                f"limit is {MOST_ROWS:,}. Use fewer regimes, or fewer periods."
            )

    def set_data(
        self,
        reading: Reading,
        table: Table,
        models: RatioModels,
        x: np.ndarray,
        history: np.ndarray,
    ) -> None:
        """`x` and `history` have an entry for each of `followed`."""
        n, person = len(self.frame), self.periods.person
        self.source = source = np.append(np.arange(n), self.followed.row)
        self._members, self._read_rows = np.flatnonzero(self.periods.is_first), source
        is_copy = np.arange(len(source)) >= n
        factors, decisions, self.nuisance_models = models.blocks()

        def on_copies(name: str, rows: Decisions) -> Decisions:
            rows = jax.tree.map(lambda leaf: leaf[source], rows)
            counts = np.append(rows.counts[:n], self.followed.is_fixed)
            fitted = rows.counts * ~is_copy
            return rows._replace(
                counts=counts if name == "propensity" else rows.counts, fitted=fitted
            )

        decisions = {name: on_copies(name, rows) for name, rows in decisions.items()}
        weighting = Histories(factors, decisions, self.request.truncate)
        self.model = Model(self.response.family, weighting, optimizer=self.request.optimizer)
        per_row = {
            name: values[source] for name, values in {"cluster": person, **reading.per_row}.items()
        }
        self.data = Data(
            self.response.y[source],
            self.treatments[0].values[source],
            np.concatenate([np.zeros((n, x.shape[1])), x]),
            id=np.append(person, person[-1] + 1 + history),
            observed=reading.observed[source] & is_copy,
            **per_row,
        )

    def ratios_of(self, weighted: Weighted) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the rows for their own histories, and those of `followed`."""
        ratios, n = weighted.weighting.report.untruncated, len(self.periods.person)
        return ratios[:n], ratios[n:]

    @property
    def set_columns(self) -> tuple[str, ...]:
        return (*[REGIME] * (self.request.regimes is not None), self.request.treatment)

    @property
    def formula_rows(self) -> pd.DataFrame:
        return self._formula_rows

    def under_regimes(self, mask: np.ndarray, first_rows: np.ndarray) -> np.ndarray:
        length, (treatment,) = len(self.periods.period_labels), self.treatments
        labels = pd.Series(self.labels, dtype=object).to_numpy()
        settings = {REGIME: labels[:, None].repeat(length, 1)} if self.request.regimes else {}
        if treatment.column in self.regressors.dtypes or not settings:
            settings[treatment.column] = treatment.labelled(np.array([*self._lists.values()]))
        return self.rows_under(settings, mask, first_rows)

    def _under_regimes(self, mask: np.ndarray, members: np.ndarray) -> np.ndarray:
        return self.under_regimes(mask, self._read_rows[members])

    def scenarios(self, mask: np.ndarray, at: Treatments) -> Scenarios:
        if at is not None:
            raise InputError("The fitted regimes are all reported, so omit at=.")
        x_of, first = functools.partial(self._under_regimes, mask), self.periods.is_first
        found = self.population(
            np.flatnonzero(first), self.labels, x_of, at, len(self.periods.period_labels)
        )
        axis = REGIME if self.request.regimes and rules.are_numbers(self.labels) else None
        return found._replace(members=self._members, reference=self._reference, axis=axis)

    def check_subgroups(self, name: str, codes: np.ndarray) -> None:
        super().check_subgroups(name, pd.factorize(self.read_column(name))[0])

    def read_column(self, name: str) -> pd.Series:
        """A column of the user's table, for each of the rows that were read."""
        return self.frame[name]

    def row_index(self) -> pd.Index:
        return self.frame.index

    def shown(self, weighted: Weighted) -> Shown:
        kept = self._still_there
        row, regime = self.followed.row[kept], self.followed.regime[kept]
        ratios = self.ratios_of(weighted)[1][kept]
        if self.request.truncate is not None:
            used = weighted.weighting.weights[len(self.periods.person) :][kept]
            scale = weighted.units.weight[len(self.periods.person) :][kept]
            ratios = np.where(used > 0, used / scale, ratios)
        levels = self.row_index()[row].to_frame(index=False)
        levels[REGIME] = pd.Series(self.labels, dtype=object).to_numpy()[regime]
        own = Weighted.of(self._sampled[row], ratios, regime, len(self.labels))
        return Shown(own, pd.MultiIndex.from_frame(levels), self.positions[row], self.labels)

    @property
    def _still_there(self) -> np.ndarray:
        """Of `followed`, all but the rows on which a person left before the outcome."""
        if self.dropout is None or self.dropout.after_the_outcome:
            return np.ones(len(self.followed.row), bool)
        return ~self.dropout.lost[self.followed.row]

    def balance(self, weighted: Weighted) -> pd.DataFrame:
        return super().balance(Weighted.of(self._sampled, self.ratios_of(weighted)[0]))

    def _of_followers(self, weighted: Weighted) -> pd.DataFrame:
        row, regime, _ = self.followed
        ratio = self.ratios_of(weighted)[1]
        rows = {"regime": regime, "period": self.periods.index[row], "ratio": ratio}
        return pd.DataFrame(rows | {"sampled": self._sampled[row]})[self._still_there]

    def period_table(self, weighted: Weighted) -> pd.DataFrame:
        length = len(self.periods.period_labels)
        table = np.full((len(self.labels), length, 5), [0, np.nan, np.nan, np.nan, 0])
        for (k, t), own in self._of_followers(weighted).groupby(["regime", "period"]):
            ratio, sampled = own["ratio"].to_numpy(), own["sampled"].to_numpy()
            table[k, t] = period_figures(ratio, sampled, np.ones(len(own)))
        index = pd.MultiIndex.from_product(
            [self.labels, self.periods.period_labels], names=[REGIME, "time"]
        )
        return pd.DataFrame(table.reshape(-1, 5), index, PERIOD_COLUMNS).astype({"n": int})

    def weights_by_period(self, weighted: Weighted) -> dict[Any, np.ndarray]:
        groups = self._of_followers(weighted).groupby("period")["ratio"]
        return {self.periods.period_labels[t]: ratios.to_numpy() for t, ratios in groups}

    def concerns(
        self, weighted: Weighted, mask: np.ndarray, residuals: Callable[[], np.ndarray]
    ) -> list[str | None]:
        return [self.few_follow(weighted) or ratio_checks.heavy_tail(weighted, has_regimes=True)]

    def few_follow(self, weighted: Weighted) -> str | None:
        present, table = np.bincount(self.periods.index), self.period_table(weighted)
        # Late in follow-up, few are left to follow anything.
        is_judged = present >= min(present[0], max(50, present[0] / 10))
        needed = np.tile(is_judged * np.maximum(_FEW_FOLLOW, present / 100), len(self.labels))
        if not len(few := table[table["effective_n"] < needed]):
            return None
        (label, time), others = few.index[0], few.index.get_level_values(0).nunique() - 1
        label = self.labels[self.labels.index(label)]  # as it was given, and not as pandas has it
        return (
            f"Few follow the regime {label!r}: at {self.time} {time}, {few['n'].iloc[0]:,} people, "
            f"who count as {few['effective_n'].iloc[0]:.0f} after weighting. Its estimate leans on "
            "the formula, and its intervals are too narrow."
            f"{f' So it is with {others} more.' * bool(others)} See diagnostics().periods."
        )

    def weight_facts(self, weighted: Weighted) -> list[str]:
        return [f"{len(self.labels)} regimes", *super().weight_facts(weighted)]


class TimedRegimes(Regimes, TimedHistory):
    """Regimes for a time to an event."""

    def read_column(self, name: str) -> pd.Series:
        return self.frame[name].iloc[self.follow_up.source]

    def row_index(self) -> pd.Index:
        return TimedHistory.row_index(self)

    def spells(self, weighted: Weighted, at: Treatments) -> dict[Any, Spells]:
        row, regime, _ = self.followed
        weights = self._sampled[row] * self.ratios_of(weighted)[1]
        return {
            label: self.spells_of(row[regime == k], weights[regime == k])
            for k, label in enumerate(self.labels)
        }
