"""Regimes: the outcome had everybody followed each of some rules. This project's own method."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._base.memory import check_fits
from jaxic._base.protocols import Treatments
from jaxic._designs.design import Exposed, Followed, Sample, Scenarios
from jaxic._designs.exposures.history import History
from jaxic._designs.histories import patterns, rules
from jaxic._designs.reading.features import read_features
from jaxic._designs.reading.reading import Reading
from jaxic._designs.reading.roles import REGIME
from jaxic._designs.scenarios import under
from jaxic._designs.weights import balance
from jaxic._designs.weights.ratio_models import RatioModels
from jaxic._designs.weights.tables import ByPeriod, Shown, Weighted
from jaxic._formulas.running import lagged
from jaxic._formulas.terms import variables
from jaxic._tables.arms import ArmLabels

MOST_ROWS = 20_000_000  # over all regimes
_LEAST_BYTES = 250  # that each takes in a fit of the smallest formula


@dataclasses.dataclass(frozen=True)
class Regimes:
    """Its weights have every row once, for the row's own history, and then those of `Followed`."""

    own_method: ClassVar[str | None] = "The criterion for regimes"

    history: History
    arms: ArmLabels
    # By label: the arm in every period or in each, as a code or NaN, or else None for a rule.
    regimes: dict[Any, np.ndarray | None]

    @staticmethod
    def suits(reading: Reading) -> bool:
        return reading.request.follows_regimes

    @classmethod
    def infer(cls, reading: Reading) -> Self:
        request, course = reading.request, reading.treatments[0].course
        if (arms := course.arms) is None:
            raise InputError("Regimes, and ADRIC for a history, are for arms and not for a dose.")
        if request.regimes is None and course.pattern != "fixed":
            raise InputError(
                f"{request.treatment!r} changes over time, so ADRIC needs the regimes to compare, "
                "such as regimes={'never': 0, 'always': 1}. Otherwise use criterion='ipwic'."
            )
        regimes = {
            label: None if label in reading.parsed.rules else rules.listed_arms(label, given, arms)
            for label, given in (request.regimes or {arm: arm for arm in arms.labels}).items()
        }
        terms = [term for side in reading.parsed.right_sides for term in side]
        is_static = all(own is not None and np.isfinite(own).all() for own in regimes.values())
        if request.treatment in variables(terms, reading.coding.scope.columns) and not is_static:
            raise InputError(
                f"Under these regimes, {request.treatment!r} differs between people, so it cannot "
                f"be in the formula. Write {REGIME!r}, which is each regime's label."
            )
        return cls(History(RatioModels.infer(reading, stabilize=False)), arms, regimes)

    def lower(self, reading: Reading) -> Exposed:
        periods, labels = reading.periods, [*self.regimes]
        if periods.starts_late.any() and not periods.is_dated:
            raise InputError(
                f"{periods.starts_late.sum():,} people start in a later period than others, first "
                f"{reading.first(periods.starts_late)}. A regime is followed from one start, so "
                "count time from each person's own."
            )
        exposed, parts, total = self.history.lower(reading), [], 0
        for k, label in enumerate(labels):
            rows, is_fixed = _following(reading, label, self._wanted(reading, k))
            parts.append((rows, np.full(len(rows), k), is_fixed))
            # After a few regimes, their average shows whether all of them would be too many.
            total += len(rows)
            check_size(len(labels), total * len(labels) // (2 * k + 2) if k >= 4 else total)
        check_size(len(labels), total)
        row, regime, is_fixed = map(np.concatenate, zip(*parts, strict=True))
        history = pd.factorize(regime * len(reading.frame) + periods.person[row])[0]
        wanted = functools.partial(self._wanted, reading)
        return exposed._replace(
            followed=Followed((*labels,), row, regime, is_fixed, history, wanted),
            features=read_features(reading.at_decisions) if reading.request.learners else None,
        )

    def _wanted(self, reading: Reading, k: int) -> np.ndarray:
        if (label := [*self.regimes][k]) not in reading.parsed.rules:
            return self._by_period(reading, label)[reading.periods.index]
        table = reading.at_decisions.table
        return rules.arms_of_rule(label, reading.parsed.rules[label], table, self.arms)

    def _by_period(self, reading: Reading, label: Hashable) -> np.ndarray:
        listed, length = np.asarray(self.regimes[label]), len(reading.periods.period_labels)
        if listed.ndim and len(listed) != length:
            raise InputError(
                f"The regime {label!r} has {len(listed)} values. Give one for each of the "
                f"{length} periods, or one for all."
            )
        return np.broadcast_to(listed, length)

    def scenarios(self, sample: Sample, columns: np.ndarray, at: Treatments) -> Scenarios:
        if at is not None:
            raise InputError("The fitted regimes are all reported, so omit at=.")
        reading, followed, labels = sample.reading, sample.exposed.followed, [*self.regimes]
        assert followed is not None
        are_given, (treatment,) = reading.request.regimes is not None, reading.treatments
        named = pd.Series(labels, dtype=object).to_numpy()[:, None]
        settings = (
            {REGIME: named.repeat(len(reading.periods.period_labels), 1)} if are_given else {}
        )
        if treatment.column in sample.regressors.dtypes:
            codes = np.array([self._by_period(reading, label) for label in labels])
            settings[treatment.column] = treatment.labelled(codes)

        def followers() -> dict[Any, tuple[np.ndarray, np.ndarray]]:
            each = {label: np.flatnonzero(followed.regime == k) for k, label in enumerate(labels)}
            return {k: (followed.row[own], len(reading.frame) + own) for k, own in each.items()}

        return under(sample, columns, labels, settings)._replace(
            reference=0 if are_given else self.arms.reference,
            axis=REGIME if are_given and rules.are_numbers(labels) else None,
            followers=followers,
        )

    def shown(self, sample: Sample, weighted: Weighted) -> Shown:
        reading, followed, n = sample.reading, sample.exposed.followed, len(sample.reading.frame)
        assert followed is not None
        dropout, labels, kept = reading.dropout, followed.labels, np.arange(len(followed.row))
        if dropout is not None and not dropout.after_the_outcome:
            kept = kept[~dropout.lost[followed.row]]
        row, regime = followed.row[kept], followed.regime[kept]
        sampled, ratios = (
            reading.per_row.get("weights", np.ones(n)),
            weighted.weighting.report.untruncated,
        )
        whole = used = Weighted.of(sampled[row], ratios[n + kept], regime, len(labels))
        if reading.request.truncate is not None:
            capped = (weighted.weighting.weights / weighted.units.weight)[n + kept]
            capped = np.where(capped > 0, capped, ratios[n + kept])
            used = Weighted.of(sampled[row], capped, regime, len(labels))

        def index() -> pd.Index:
            levels = reading.index[row].to_frame(index=False)
            levels[REGIME] = pd.Series(labels, dtype=object).to_numpy()[regime]
            return pd.MultiIndex.from_frame(levels)

        own = Weighted.of(sampled, ratios[:n])
        return Shown(
            used,
            index,
            reading.kept.positions[row],
            labels,
            lambda: balance.of_ratios(reading, sample.exposed.ratios, own),
            ByPeriod(reading.periods.period_labels, reading.periods.index[row], whole, labels),
            [f"{len(labels)} regimes", *self.history.shown(sample, weighted).facts],
        )


def check_size(n_regimes: int, n_rows: int) -> None:
    advice = "Use fewer regimes, or fewer periods."
    if n_rows > MOST_ROWS:
        raise InputError(
            f"The {n_regimes:,} regimes would need about {n_rows:,} rows or more, and the limit is "
            f"{MOST_ROWS:,}. {advice}"
        )
    check_fits(f"The {n_rows:,} rows of {n_regimes:,} regimes", n_rows * _LEAST_BYTES, advice)


def _following(
    reading: Reading, label: Hashable, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have kept to a regime, and whether it made the decision on each."""
    periods, (treatment,) = reading.periods, reading.treatments
    differs, pattern = (
        ~np.isnan(wanted) & (wanted != treatment.values),
        str(treatment.course.pattern),
    )
    left = periods.so_far(differs)
    if (impossible := differs & ~treatment.decided & ~lagged(periods.person, left)).any():
        verb = {"fixed": "changes", "started": "stops"}.get(pattern)
        verb = "starts with" if (impossible & periods.is_first).any() else verb
        raise InputError(
            f"The regime {label!r} {verb} a treatment that nobody {verb}, first for "
            f"{reading.first(impossible)}, so the data cannot say what follows. "
            f"{treatment.column!r} is {patterns.IN_WORDS[pattern]}. To start once a condition has "
            "held, and go on, write cum(condition) > 0."
        )
    if not (reading.observed & ~left).any():
        raise InputError(f"Nobody follows the regime {label!r} as far as an outcome.")
    return np.flatnonzero(~left), (treatment.decided & ~np.isnan(wanted))[~left]
